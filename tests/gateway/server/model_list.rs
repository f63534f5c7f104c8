//! `GET /v1/models` and `GET /v1/models/{id}`.

use crate::support::*;

fn ids(gateway: &Gateway) -> Vec<String> {
    let list = gateway.get("/v1/models").expect(200).json();
    let models = list["data"].as_array().unwrap().iter();
    models
        .map(|model| model["id"].as_str().unwrap().into())
        .collect()
}

#[test]
fn the_list_has_the_models_that_the_key_may_call_under_names_that_work() {
    let openai = Provider::plain().with_models(&["gpt-4o", "gpt-5-pro", "davinci-002"]);
    let groq = Provider::plain().with_models(&["llama3", "openai/gpt-oss-20b"]);
    let local = Provider::plain().with_models(&["llama3"]);
    let down = Provider::serve(None, |_, connection| connection.wait_for_hang_up());
    let [a, b, c, d] = [&openai, &groq, &local, &down].map(|provider| provider.entry(""));
    let providers =
        format!("providers: {{openai: {a}, groq: {b}, local: {c}, xai: {d}, echo: {{}}}}\n");
    let gateway = Gateway::start(providers + &api_keys_section("denied_models: '*-pro'"));
    let expected = [
        "gpt-4o",
        "openai/davinci-002",
        "groq/llama3",
        "groq/openai/gpt-oss-20b",
        "llama3",
        "echo",
    ];
    assert_eq!(ids(&gateway), expected);
    for id in expected {
        gateway.chat(id).send().expect(200);
        for spelling in [id.to_owned(), id.replace('/', "%2F")] {
            assert_eq!(
                gateway.get(&format!("/v1/models/{spelling}")).json()["id"],
                id
            );
        }
    }
    gateway
        .get("/v1/models/gpt-5-pro")
        .expect_error(404, "model_not_found");
    gateway
        .get("/v1/models/nothing")
        .expect_error(404, "model_not_found");
}

#[test]
fn lists_are_cached_and_fetched_with_the_providers_key() {
    let provider = Provider::serve(None, |_, connection| {
        let model =
            json!({"id": "claude-x", "display_name": "X", "created_at": "2026-01-01T00:00:00Z"});
        connection.json(200, &json!({"data": [model]}));
    });
    let gateway = Gateway::start(format!("providers: {{anthropic: {}}}", provider.entry("")));
    let model = json!({"id": "claude-x", "object": "model", "created": 1767225600, "owned_by": "anthropic"});
    assert_eq!(
        gateway.get("/v1/models").json(),
        json!({"object": "list", "data": [model]})
    );

    let request = gateway
        .request("GET", "/v1/models")
        .header("anthropic-version", "2023-06-01");
    let model = json!({"id": "claude-x", "type": "model", "display_name": "X", "created_at": "2026-01-01T00:00:00Z"});
    let list =
        json!({"data": [model], "has_more": false, "first_id": "claude-x", "last_id": "claude-x"});
    assert_eq!(request.send().json(), list);

    assert_eq!(provider.requests().len(), 1);
    assert_eq!(provider.last().header("x-api-key"), Some(PROVIDER_KEY));
}

#[test]
fn a_qualified_name_finds_the_model_and_not_a_group_that_targets_it() {
    let group = "models: [{name: fast, targets: [{provider: openai, model: gpt-4o}]}]";
    let provider = Provider::plain().with_models(&["gpt-4o"]);
    let gateway = Gateway::start(Gateway::config_for(&provider, "") + group);
    assert_eq!(
        gateway.get("/v1/models/openai/gpt-4o").json()["id"],
        "gpt-4o"
    );
}
