//! The one page on which a new secret is shown.

use askama::Template;

#[derive(Template)]
#[template(path = "secret.html")]
pub struct Secret<'a> {
    pub title: &'a str,
    pub secret: &'a str,
    pub warning: Option<&'a str>,
    /// Each with the name of its client.
    pub snippets: Vec<(&'static str, String)>,
    pub onward: &'a str,
}

/// No argument may need quoting in a shell, in Python or in TOML.
pub fn snippets(url: &str, key: &str, model: &str) -> Vec<(&'static str, String)> {
    let curl = format!(
        r#"curl {url}/v1/chat/completions \
  -H 'Authorization: Bearer {key}' \
  -H 'Content-Type: application/json' \
  -d '{{"model": "{model}", "messages": [{{"role": "user", "content": "Hello"}}]}}'"#
    );
    let python = format!(
        r#"from openai import OpenAI

client = OpenAI(base_url="{url}/v1", api_key="{key}")
answer = client.chat.completions.create(
    model="{model}", messages=[{{"role": "user", "content": "Hello"}}]
)
print(answer.choices[0].message.content)"#
    );
    let claude_code = format!(
        "export ANTHROPIC_BASE_URL={url}\nexport ANTHROPIC_AUTH_TOKEN={key}\nclaude --model {model}"
    );
    let codex = format!(
        r#"export LLM_GATEWAY_KEY={key}
codex -m {model} -c model_provider=gateway \
  -c 'model_providers.gateway={{name="llm-gateway", base_url="{url}/v1", env_key="LLM_GATEWAY_KEY", wire_api="responses"}}'"#
    );
    vec![
        ("curl", curl),
        ("OpenAI SDK", python),
        ("Claude Code", claude_code),
        ("Codex", codex),
    ]
}

pub fn needs_no_quoting(text: &str) -> bool {
    !text.starts_with('-')
        && text
            .bytes()
            .all(|b| b.is_ascii_alphanumeric() || b"-_.:/@".contains(&b))
}
