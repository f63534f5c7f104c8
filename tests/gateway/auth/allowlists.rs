//! How a key's `allowed_models` and `denied_models` match model names.

use crate::support::*;

/// Asserts which models a key with `rules` may call, and that no rejected request reaches the
/// provider.
#[track_caller]
fn assert_access(rules: &str, allowed: &[&str], rejected: &[&str]) {
    let provider = Provider::plain();
    let entry = provider.entry("");
    let providers = format!(
        "providers: {{open_ai: {entry}, groq: {entry}, openrouter: {entry}, local: {entry}}}\n"
    );
    let gateway = Gateway::start(providers + &api_keys_section(rules));
    for model in allowed {
        assert_eq!(gateway.chat(model).send().status, 200, "{rules}: {model}");
    }
    for model in rejected {
        let response = gateway.chat(model).send();
        assert_eq!(response.status, 403, "{rules}: {model}");
        assert_eq!(response.json()["error"]["type"], "permission_error");
        assert_has(&response.expect_error(403, "model_not_allowed"), model);
    }
    assert_eq!(provider.requests().len(), allowed.len());
}

#[test]
fn a_glob_matches_the_whole_name_and_is_case_sensitive() {
    assert_access(
        "allowed_models: [gpt-4o, 'o[13]-*']",
        &["gpt-4o", "o3-mini"],
        &["gpt-4o-mini", "GPT-4o", "xgpt-4o", "o4-mini"],
    );
}

#[test]
fn a_star_crosses_slashes_and_colons() {
    assert_access(
        "allowed_models: ['meta*b']",
        &["meta-llama/llama3:8b"],
        &["meta-llama/llama3:8b-q4"],
    );
}

#[test]
fn an_absent_list_or_a_star_is_unrestricted() {
    for rules in ["", "allowed_models: ['*']"] {
        assert_access(rules, &["gpt-4o", "groq/llama3", "anything"], &[]);
    }
}

#[test]
fn an_empty_list_allows_nothing() {
    assert_access("allowed_models: []", &[], &["gpt-4o", "anything"]);
}

#[test]
fn a_pattern_with_a_slash_matches_provider_and_model() {
    for rules in [
        "allowed_models: ['openai/*']",
        "allowed_models: ['open_ai/*']",
    ] {
        assert_access(
            rules,
            &["gpt-4o", "openai/gpt-4o", "open_ai/x"],
            &["llama3", "openrouter/openai/gpt-4o", "groq/gpt-4o"],
        );
    }
}

#[test]
fn a_bare_pattern_allows_a_model_only_at_its_default_provider() {
    assert_access(
        "allowed_models: [llama3, 'gpt-*', 'g*']",
        &["llama3", "local/llama3", "openai/gpt-4o"],
        &["groq/llama3", "groq/gpt-4o", "openai/llama3"],
    );
}

#[test]
fn a_deny_pattern_ignores_case_and_matches_each_suffix_after_a_slash() {
    assert_access(
        "allowed_models: ['*'], denied_models: [o3, '*-PRO', 'groq/*', llama3]",
        &["o3-mini", "openrouter/openai/o3-mini", "foo3"],
        &[
            "o3",
            "O3",
            "openai/o3",
            "openrouter/openai/o3",
            "gpt-5-pro",
            "groq/x",
            "llama3:latest",
        ],
    );
}

#[test]
fn the_model_of_a_hosted_tool_is_checked_against_the_same_lists() {
    let provider = Provider::plain();
    let gateway = Gateway::start(Gateway::config_for(
        &provider,
        "allowed_models: ['claude-haiku-*']",
    ));
    let send = |advisor| {
        let request =
            json!({"model": "claude-haiku-4-5", "tools": [{"type": "advisor", "model": advisor}]});
        gateway.post("/v1/messages", &request).send()
    };
    send("claude-opus-5").expect_error(403, "model_not_allowed");
    assert!(provider.requests().is_empty());
    send("claude-haiku-5").expect(200);
}
