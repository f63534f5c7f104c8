//! A denial, a budget and a price each apply to every name of their model.

use crate::support::*;

fn gateway_with(provider: &Provider, prices: &str) -> Gateway {
    let entry = provider.entry("");
    let bedrock = provider.entry("type: openai-compat");
    Gateway::start(format!(
        "providers: {{openai: {entry}, openrouter: {entry}, groq: {entry}, bedrock: {bedrock}, local: {entry}}}
prices: [{prices}]
{}{}",
        api_keys_section(""),
        admin_section(),
    ))
}

/// A pattern, the names that it covers, and names of other models.
const CASES: &[(&str, &[&str], &[&str])] = &[
    (
        "*-pro",
        &[
            "gpt-5-pro-2025-10-06",
            "openrouter/openai/gpt-5-pro:online",
            "openrouter/google/gemini-2.5-pro-preview-05-06",
            "gemini-1.5-pro-002",
            "bedrock/us.amazon.nova-pro-v1:0",
        ],
        &["gpt-5-2025-08-07", "prover-7b"],
    ),
    (
        "o3",
        &[
            "o3-2025-04-16",
            "openrouter/openai/o3:nitro",
            "openrouter/openai/O3-2025-04-16:nitro:online",
            "openrouter/openai/o3@preset/mine",
        ],
        &[
            "o3-mini",
            "o3-mini-2025-01-31",
            "openrouter/openai/o3-mini:nitro",
        ],
    ),
    (
        "claude-opus-*",
        &[
            "bedrock/us.anthropic.claude-opus-4-5-20251101-v1:0",
            "bedrock/arn:aws:bedrock:us-east-1:1:inference-profile/us-gov.anthropic.claude-opus-5",
        ],
        &["bedrock/us.anthropic.claude-haiku-4-5-20251001-v1:0"],
    ),
    (
        "claude-opus-4-5",
        &[
            "bedrock/global.anthropic.claude-opus-4-5-20251101-v1:0:200k",
            "claude-opus-4-5@20251101",
            "claude-opus-4-5-latest",
            "openrouter/anthropic/claude-opus-4.5",
        ],
        &["claude-opus-4-6", "claude-opus-4"],
    ),
    (
        "claude-opus-4.5",
        &["claude-opus-4-5-20251101"],
        &["claude-opus-4-1"],
    ),
    (
        "bedrock/claude-*",
        &["bedrock/eu.anthropic.claude-opus-5"],
        &["claude-opus-5"],
    ),
    ("groq/g*", &["groq/gemma"], &["groq/llama3"]),
    ("gpt-4", &["gpt-4-0613"], &["gpt-4.1", "gpt-4o"]),
    (
        "deepseek-r1",
        &["bedrock/us.deepseek.r1-v1:0", "deepseek-r1:8b"],
        &["deepseek-v3"],
    ),
    ("deepseek", &["deepseek:latest"], &["deepseek-v3"]),
];

#[test]
fn a_denial_covers_a_name_without_its_date_variant_region_and_vendor() {
    let provider = Provider::plain();
    let gateway = gateway_with(&provider, "");
    for (pattern, covered, others) in CASES {
        let key = gateway.mint(json!({"deniedModels": [pattern]}));
        for (models, status) in [(covered, 403), (others, 200)] {
            for model in *models {
                let response = gateway.chat_as(&key, json!({"model": model})).send();
                assert_eq!(response.status, status, "{pattern}: {model}");
            }
        }
    }
}

#[test]
fn a_budget_covers_the_same_names_as_a_denial() {
    let provider = Provider::plain();
    let gateway = gateway_with(&provider, "{model: '*', input: 1, output: 10}");
    for (pattern, covered, others) in CASES {
        let key = gateway.mint(budget(0.0, json!({"models": [pattern]})));
        for (models, status) in [(covered, 429), (others, 200)] {
            for model in *models {
                let response = gateway.chat_as(&key, json!({"model": model})).send();
                assert_eq!(response.status, status, "{pattern}: {model}");
            }
        }
    }
}

#[test]
fn a_price_ignores_case_and_the_latest_tag() {
    let provider = Provider::plain();
    let prices = [
        "llama3",
        "mistral:latest",
        "local/Phi4",
        "qwen3:*",
        "gpt-*:latest",
    ]
    .map(|model| format!("{{model: '{model}', input: 1, output: 10}}"));
    let gateway = gateway_with(&provider, &prices.join(","));
    let cost = |model: &str| {
        let key = gateway.mint(json!({}));
        gateway
            .chat_as(&key, json!({"model": model}))
            .send()
            .expect(200);
        gateway.spent(&key)
    };
    let no_money = gateway.mint(budget(0.0, json!({})));
    for model in [
        "llama3:latest",
        "LLAMA3",
        "Llama3:Latest",
        "mistral",
        "phi4:latest",
        "qwen3",
    ] {
        assert_eq!(cost(model), COMPLETION_COST, "{model}");
        let response = gateway.chat_as(&no_money, json!({"model": model})).send();
        response.expect_error(429, "insufficient_quota");
    }
    assert_eq!(cost("llama3:70b"), 0);
    // The built-in price of 11 input and 7 output tokens.
    assert_eq!([cost("gpt-4o"), cost("openai/GPT-4o")], [97_500; 2]);
}
