//! Which paths and methods the gateway serves, which need a key, and CORS.

use crate::support::*;

const MODEL_ROUTES: [&str; 13] = [
    "/chat/completions",
    "/completions",
    "/responses",
    "/messages",
    "/messages/count_tokens",
    "/embeddings",
    "/rerank",
    "/moderations",
    "/images/generations",
    "/images/edits",
    "/audio/speech",
    "/audio/transcriptions",
    "/audio/translations",
];

#[test]
fn every_model_route_checks_the_key_and_works_with_v1_once_twice_or_not_at_all() {
    let provider = Provider::plain();
    let entry = provider.entry("dialects: [chat, responses, messages]");
    let gateway = Gateway::start(
        format!("providers: {{openai: {entry}}}\n") + &api_keys_section("allowed_models: gpt-4o"),
    );
    for route in MODEL_ROUTES {
        for prefix in ["/v1", "", "/v1/v1"] {
            let post = |model| gateway.post(&format!("{prefix}{route}"), &chat(model));
            post("gpt-4o")
                .key("wrong")
                .send()
                .expect_error(401, "invalid_api_key");
            post("gpt-5").send().expect_error(403, "model_not_allowed");
            post("gpt-4o").send().expect(200);
            assert_eq!(provider.last().path(), format!("/v1{route}"));
        }
    }
    assert_eq!(provider.requests().len(), MODEL_ROUTES.len() * 3);
}

#[test]
fn any_other_path_is_401_without_a_key_and_404_with_one() {
    let provider = Provider::plain();
    let gateway = Gateway::with_provider(&provider, "");
    for path in [
        "/",
        "/v1/files",
        "/v1/batches",
        "/v1/responses/resp_1",
        "/v1/v1/v1/chat/completions",
        "/v1/chat/completions/../../files",
        "/v1/chat%2Fcompletions",
        "/v1chat/completions",
        "/health/../v1/chat/completions",
    ] {
        let request = gateway.post(path, &chat("gpt-4o"));
        request.send().expect_error(404, "unknown_route");
        request.without("authorization").send().expect(401);
    }
    let wrong_method = gateway.get("/v1/chat/completions").expect(405);
    assert_eq!(wrong_method.header("allow"), Some("POST"));
    assert!(provider.requests().is_empty());
}

#[test]
fn health_ready_and_metrics_need_no_key_and_every_response_has_its_own_id() {
    let gateway = Gateway::start(api_keys_section(""));
    let mut ids = std::collections::HashSet::new();
    for (path, status) in [
        ("/health", 200),
        ("/ready", 200),
        ("/metrics", 200),
        ("/x", 401),
    ] {
        let request = Request::new(gateway.address, "GET", path).header("x-request-id", "mine");
        let response = request.send().expect(status);
        let id = response.header("x-request-id").unwrap().to_owned();
        assert!(id.starts_with("req_") && ids.insert(id));
    }
    assert_eq!(gateway.get("/health").text(), r#"{"status":"ok"}"#);
}

#[test]
fn a_websocket_upgrade_gets_426() {
    let gateway = Gateway::start(api_keys_section(""));
    let request = gateway
        .request("GET", "/v1/responses")
        .header("connection", "Upgrade");
    request.header("upgrade", "WebSocket").send().expect(426);
}

#[test]
fn only_listed_origins_get_cors_headers() {
    let gateway =
        Gateway::start(api_keys_section("") + "server: {cors_origins: 'https://App.example/'}");
    let preflight = Request::new(gateway.address, "OPTIONS", "/v1/chat/completions")
        .header("access-control-request-method", "POST")
        .header("access-control-request-headers", "authorization");
    let allowed = preflight
        .clone()
        .header("origin", "https://app.example")
        .send()
        .expect(204);
    assert_eq!(
        allowed.header("access-control-allow-origin"),
        Some("https://app.example")
    );
    assert_eq!(
        allowed.header("access-control-allow-headers"),
        Some("authorization")
    );
    let other = preflight
        .header("origin", "https://app.example.org")
        .send()
        .expect(401);
    assert_eq!(other.header("access-control-allow-origin"), None);

    let rejection = gateway
        .chat("x")
        .key("wrong")
        .header("origin", "https://app.example")
        .send();
    assert!(rejection.header("access-control-allow-origin").is_some());
}
