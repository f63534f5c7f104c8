//! Which host the config that `init` writes sends each provider key to.

use crate::support::*;

/// The `providers` section that `init` writes, and the command's stderr.
fn init(sandbox: &Sandbox) -> (Value, String) {
    let stderr = sandbox.run(&["init"]).expect(0).stderr;
    sandbox.run(&["check"]).expect(0);
    let mut config: Value = serde_yaml::from_str(&sandbox.read("config.yaml")).unwrap();
    (config["providers"].take(), stderr)
}

#[test]
fn a_key_is_written_together_with_its_base_url() {
    for (id, key, url) in [
        ("openai", "OPENAI_API_KEY", "OPENAI_BASE_URL"),
        ("openai", "OPENAI_API_KEY", "OPENAI_API_BASE"),
        ("anthropic", "ANTHROPIC_API_KEY", "ANTHROPIC_BASE_URL"),
        ("gemini", "GEMINI_API_KEY", "GOOGLE_GEMINI_BASE_URL"),
        ("groq", "GROQ_API_KEY", "GROQ_BASE_URL"),
    ] {
        let sandbox = Sandbox::new()
            .env(key, PROVIDER_KEY)
            .env(url, "http://127.0.0.1:1/v1");
        let expected = json!({"api_key": format!("${{{key}}}"), "base_url": format!("${{{url}}}")});
        assert_eq!(init(&sandbox).0[id], expected);
    }
    let blank = Sandbox::new()
        .env("OPENAI_API_KEY", PROVIDER_KEY)
        .env("OPENAI_BASE_URL", " ");
    assert_eq!(
        init(&blank).0["openai"],
        json!({"api_key": "${OPENAI_API_KEY}"})
    );
}

#[test]
fn a_key_whose_base_url_is_unusable_is_omitted_with_a_warning() {
    for (url, problem) in [
        ("127.0.0.1:1/v1", "must"),
        ("http://dana:hunter2@127.0.0.1:1", "can't hold a user"),
        ("http://localhost:8080/v1", "is the gateway's own address"),
        ("http://127.0.0.1:8080", "is the gateway's own address"),
    ] {
        let sandbox = Sandbox::new()
            .env("OPENAI_API_KEY", PROVIDER_KEY)
            .env("OPENAI_BASE_URL", url);
        let (providers, stderr) = init(&sandbox);
        assert_eq!(providers.get("openai"), None, "{url}");
        assert_has(
            &stderr,
            &format!("omits `openai`, because OPENAI_BASE_URL {problem}"),
        );
        assert_lacks(&stderr, "hunter2");
    }
}
