//! Which headers, parameters and bytes pass between the client and the provider.

use crate::support::*;

#[test]
fn only_allowlisted_request_headers_and_query_parameters_are_forwarded() {
    let provider = Provider::plain();
    let entry = provider.entry("headers: {X-Team: ml}");
    let gateway =
        Gateway::start(format!("providers: {{openai: {entry}}}\n") + &api_keys_section(""));
    let forwarded = [
        "accept",
        "user-agent",
        "anthropic-version",
        "anthropic-beta",
        "openai-beta",
        "idempotency-key",
        "traceparent",
        "tracestate",
        "session-id",
        "thread-id",
        "originator",
        "x-codex-turn",
        "x-openai-internal-x",
    ];
    let stripped = [
        "cookie",
        "openai-organization",
        "openai-project",
        "x-api-key",
        "x-forwarded-for",
        "proxy-authorization",
        "x-other",
    ];
    let mut request = gateway.post("/v1/responses?key=1&beta=true&model=o3", &chat("gpt-4o"));
    for name in forwarded
        .iter()
        .chain(&stripped)
        .chain(&["x-team", "accept-encoding"])
    {
        request = request.header(name, "theirs");
    }
    request.send().expect(200);

    let received = provider.last();
    assert_eq!(received.path(), "/v1/responses?beta=true");
    assert_eq!(
        forwarded.map(|name| received.header(name)),
        forwarded.map(|_| Some("theirs"))
    );
    assert_eq!(
        stripped.map(|name| received.header(name)),
        stripped.map(|_| None)
    );
    assert_eq!(
        received.header("authorization").unwrap(),
        format!("Bearer {PROVIDER_KEY}")
    );
    assert_eq!(
        received.header("host").unwrap(),
        provider.address.to_string()
    );
    assert_eq!(received.header("x-team"), Some("ml"));
    assert_eq!(received.header("accept-encoding"), Some("identity"));
    assert_lacks(&format!("{:?}", received.head), KEY);
}

#[test]
fn each_provider_gets_its_key_in_its_own_header() {
    let provider = Provider::plain();
    let (entry, url) = (provider.entry(""), &provider.url);
    let gateway = Gateway::start(format!(
        "providers: {{anthropic: {entry}, azure: {entry}, vllm: {{base_url: '{url}'}}}}"
    ));
    let keys = || {
        ["authorization", "x-api-key", "api-key"].map(|name| provider.last().header(name).is_some())
    };

    gateway
        .post("/v1/messages", &chat("claude-x"))
        .send()
        .expect(200);
    assert_eq!(keys(), [false, true, false]);
    assert_eq!(
        provider.last().header("anthropic-version"),
        Some("2023-06-01")
    );
    gateway.chat("azure/mini").send().expect(200);
    assert_eq!(keys(), [false, false, true]);
    gateway.chat("vllm/m").send().expect(200);
    assert_eq!(keys(), [false, false, false]);
}

#[test]
fn cookies_and_the_provider_accounts_identity_never_reach_the_client() {
    const STRIPPED: [&str; 6] = [
        "set-cookie",
        "openai-organization",
        "openai-project",
        "anthropic-organization-id",
        "x-ratelimit-limit-requests",
        "x-other",
    ];
    let provider = Provider::new(|_, connection| {
        let names = STRIPPED
            .iter()
            .chain(&["x-codex-state", "x-request-id", "x-gateway-model"]);
        let headers: Vec<_> = names.map(|name| (*name, "theirs")).collect();
        connection.respond(200, &headers, "{ \"odd\" :1.0 }");
    });
    let response = Gateway::with_provider(&provider, "")
        .chat("gpt-4o")
        .send()
        .expect(200);
    assert_eq!(response.text(), "{ \"odd\" :1.0 }");
    assert_eq!(
        STRIPPED.map(|name| response.header(name)),
        STRIPPED.map(|_| None)
    );
    assert_eq!(response.header("x-codex-state"), Some("theirs"));
    assert_eq!(response.header("x-gateway-model"), Some("gpt-4o"));
    assert!(response.header("x-request-id").unwrap().starts_with("req_"));
}

#[test]
fn audio_is_relayed_as_it_arrives_and_truncation_breaks_the_connection() {
    let provider = Provider::new(
        |received, connection| match received.json()["input"].as_str() {
            Some("whole") => {
                connection.respond(200, &[("content-type", "audio/mpeg")], b"\xff\xfb")
            }
            _ => {
                connection.start_chunks(200, "audio/mpeg");
                connection.chunk("first");
                std::thread::sleep(std::time::Duration::from_millis(200));
                connection.hang_up();
            }
        },
    );
    let gateway = Gateway::with_provider(&provider, "");
    let speech = |input| {
        gateway.post(
            "/v1/audio/speech",
            &json!({"model": "tts-1", "input": input}),
        )
    };
    for _ in 0..2 {
        let complete = speech("whole").send();
        assert_eq!(complete.header("content-type"), Some("audio/mpeg"));
        assert_eq!(complete.body, b"\xff\xfb");
    }
    let mut truncated = speech("cut").open();
    truncated.read_until("first");
    assert!(truncated.read_to_end().is_err());

    assert_eq!(gateway.tokens()[1], 0);
    assert_eq!(gateway.metric("requests_total", &[r#"status="200""#]), 2.0);
    assert_eq!(gateway.metric("requests_total", &[r#"status="502""#]), 1.0);
    assert_eq!(provider.connections(), 1);
}
