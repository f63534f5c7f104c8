//! Under a budget, a request's output cap is one that the provider reads and accepts.

use crate::support::*;

/// `limits` are more fields of every model's price.
fn gateway_with(provider: &Provider, limits: &str) -> Gateway {
    let entry = provider.entry("");
    Gateway::start(format!(
        "providers: {{openai: {entry}, deepseek: {entry}, vllm: {entry}, local: {entry}}}
prices: [{{model: '*', input: 1, output: 10, {limits}}}]
{}{}",
        api_keys_section(""),
        admin_section(),
    ))
}

#[test]
fn a_provider_that_reads_only_max_tokens_cannot_exceed_a_budget() {
    let provider = Provider::new(|received, connection| {
        let output = received.json()["max_tokens"].as_u64().unwrap_or(8000);
        let usage = json!({"prompt_tokens": 10, "completion_tokens": output});
        connection.json(200, &json!({"choices": [], "usage": usage}));
    });
    let gateway = gateway_with(&provider, "");
    for model in ["deepseek/deepseek-chat", "llama3"] {
        let key = gateway.mint(budget(0.05, json!({})));
        let request = gateway.chat_as(&key, json!({"model": model, "max_completion_tokens": 100}));
        for _ in 0..20 {
            request.send().expect(200);
        }
        assert_eq!(gateway.spent(&key), 20 * 1_010_000);

        for cap in [100_000, -1] {
            let more = json!({"model": model, "max_completion_tokens": cap, "max_tokens": null});
            let response = gateway.chat_as(&key, more).send().expect(200);
            let lowered = response.header("x-gateway-max-tokens").unwrap();
            assert_eq!(provider.last().json()["max_tokens"].to_string(), lowered);
        }
    }
}

#[test]
fn a_cap_is_not_repeated_for_openai_or_without_a_budget() {
    let provider = Provider::plain();
    let gateway = gateway_with(&provider, "");
    for (settings, model) in [(budget(1.0, json!({})), "gpt-4o"), (json!({}), "llama3")] {
        let more = json!({"model": model, "max_completion_tokens": 100});
        gateway
            .chat_as(&gateway.mint(settings), more.clone())
            .send()
            .expect(200);
        assert_eq!(provider.last().json(), with(chat(model), more));
    }
}

/// The cap that a large budget adds to a request of `bytes` bytes.
#[track_caller]
fn added_cap(gateway: &Gateway, provider: &Provider, model: &str, bytes: usize) -> u64 {
    let body =
        |text: &str| json!({"model": model, "messages": [{"role": "user", "content": text}]});
    let body = body(&"x".repeat(bytes - body("").to_string().len()));
    let key = gateway.mint(budget(100.0, json!({})));
    gateway.chat_as(&key, body).send().expect(200);
    provider.last().json()["max_tokens"].as_u64().unwrap()
}

#[test]
fn an_added_cap_fits_in_the_configured_window_beside_the_prompt() {
    let provider = Provider::plain();
    let gateway = gateway_with(&provider, "context_window: 8192");
    for (bytes, cap) in [(100, 7092), (4000, 3192), (14_000, 798), (28_000, 256)] {
        assert_eq!(added_cap(&gateway, &provider, "llama3", bytes), cap);
    }
}

#[test]
fn an_added_cap_fits_in_the_listed_window_or_else_is_4096() {
    let provider = Provider::serve(None, |received, connection| match received.path() {
        "/v1/models" => {
            let models = json!([{"id": "small", "max_model_len": 2048}, {"id": "plain"}]);
            connection.json(200, &json!({"data": models}));
        }
        _ => connection.completion(),
    });
    let gateway = gateway_with(&provider, "");
    for (model, cap) in [
        ("small", 948),
        ("vllm/small", 948),
        ("plain", 4096),
        ("deepseek/x", 4096),
    ] {
        assert_eq!(added_cap(&gateway, &provider, model, 100), cap, "{model}");
    }
}
