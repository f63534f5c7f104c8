//! The page that shows a new secret, which is the only time it is shown.

use askama::Template;

#[derive(Template)]
#[template(path = "secret.html")]
pub struct SecretPage<'a> {
    pub title: &'a str,
    pub secret: &'a str,
    pub warning: Option<&'a str>,
    /// Each client's name, and code that uses the secret with it.
    pub snippets: Vec<(&'static str, String)>,
    pub next_url: &'a str,
}

/// The arguments are not escaped, so they must be safe unquoted in a shell, in Python and in TOML.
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
response = client.chat.completions.create(
    model="{model}", messages=[{{"role": "user", "content": "Hello"}}]
)
print(response.choices[0].message.content)"#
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

pub fn is_safe_unquoted(text: &str) -> bool {
    !text.starts_with('-')
        && text
            .bytes()
            .all(|b| b.is_ascii_alphanumeric() || b"-_.:/@".contains(&b))
}
