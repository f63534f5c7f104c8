use crate::support::*;

/// Checks what a key with `rules` may call, and that the provider saw nothing of the rest.
#[track_caller]
fn judge(rules: &str, admitted: &[&str], refused: &[&str]) {
    let provider = Provider::plain();
    let entry = provider.entry("");
    let providers = format!(
        "providers: {{open_ai: {entry}, groq: {entry}, openrouter: {entry}, local: {entry}}}\n"
    );
    let gateway = Gateway::start(providers + &alice(rules));
    for model in admitted {
        assert_eq!(gateway.chat(model).send().status, 200, "{rules}: {model}");
    }
    for model in refused {
        let answer = gateway.chat(model).send();
        assert_eq!(answer.status, 403, "{rules}: {model}");
        assert_eq!(answer.json()["error"]["type"], "permission_error");
        assert_has(&answer.refusal(403, "model_not_allowed"), model);
    }
    assert_eq!(provider.seen().len(), admitted.len());
}

#[test]
fn a_glob_matches_the_whole_name_in_its_case() {
    judge(
        "allowed_models: [gpt-4o, 'o[13]-*']",
        &["gpt-4o", "o3-mini"],
        &["gpt-4o-mini", "GPT-4o", "xgpt-4o", "o4-mini"],
    );
}

#[test]
fn a_star_crosses_slashes_and_colons() {
    judge(
        "allowed_models: ['meta*b']",
        &["meta-llama/llama3:8b"],
        &["meta-llama/llama3:8b-q4"],
    );
}

#[test]
fn an_absent_list_or_a_star_is_unrestricted() {
    for rules in ["", "allowed_models: ['*']"] {
        judge(rules, &["gpt-4o", "groq/llama3", "anything"], &[]);
    }
}

#[test]
fn an_empty_list_allows_nothing() {
    judge("allowed_models: []", &[], &["gpt-4o", "anything"]);
}

#[test]
fn a_pattern_with_a_slash_is_tried_on_provider_and_model() {
    for rules in [
        "allowed_models: ['openai/*']",
        "allowed_models: ['open_ai/*']",
    ] {
        judge(
            rules,
            &["gpt-4o", "openai/gpt-4o", "open_ai/x"],
            &["llama3", "openrouter/openai/gpt-4o", "groq/gpt-4o"],
        );
    }
}

#[test]
fn a_bare_pattern_admits_a_qualified_name_only_where_the_bare_name_leads() {
    judge(
        "allowed_models: [llama3, 'gpt-*', 'g*']",
        &["llama3", "local/llama3", "openai/gpt-4o"],
        &["groq/llama3", "groq/gpt-4o", "openai/llama3"],
    );
}

#[test]
fn a_denial_covers_any_case_and_each_suffix_after_a_slash() {
    judge(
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
fn the_model_of_a_hosted_tool_is_held_to_the_same_lists() {
    let provider = Provider::plain();
    let gateway = Gateway::start(Gateway::config_for(
        &provider,
        "allowed_models: ['claude-haiku-*']",
    ));
    let ask = |advisor| {
        let request =
            json!({"model": "claude-haiku-4-5", "tools": [{"type": "advisor", "model": advisor}]});
        gateway.post("/v1/messages", &request).send()
    };
    ask("claude-opus-5").refusal(403, "model_not_allowed");
    assert!(provider.seen().is_empty());
    ask("claude-haiku-5").expect(200);
}
