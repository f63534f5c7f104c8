//! Authentication of clients, and a key's rules on API kinds and addresses.

use crate::support::*;

const ECHO: &str = "providers: {echo: {}}\n";

fn with_rules(rules: &str) -> Gateway {
    Gateway::start(format!("{ECHO}{}", api_keys_section(rules)))
}

#[test]
fn the_key_comes_from_a_bearer_token_in_any_case_or_else_from_x_api_key() {
    let gateway = with_rules("");
    let bare = gateway.chat("echo").without("authorization");
    for scheme in ["Bearer", "bearer", "BEARER  "] {
        let request = bare
            .clone()
            .header("authorization", &format!("{scheme} {KEY}"));
        request.send().expect(200);
    }
    let by_header = bare.header("x-api-key", KEY);
    by_header.send().expect(200);
    by_header
        .clone()
        .header("authorization", "Basic eA==")
        .send()
        .expect(200);
    (by_header.header("x-api-key", "wrong").key("wrong").send())
        .expect_error(401, "invalid_api_key");
}

#[test]
fn a_clients_own_login_beside_the_virtual_key_is_ignored_and_not_forwarded() {
    let provider = Provider::plain();
    let gateway = Gateway::with_provider(&provider, "");
    let chat = || gateway.chat("gpt-4o");
    for request in [
        chat().key("sk-ant-oat01-own").header("x-api-key", KEY),
        chat().header("x-api-key", "sk-ant-oat01-own"),
    ] {
        request.send().expect(200);
        let sent = provider.last();
        assert_eq!(sent.header("x-api-key"), None);
        assert_has(sent.header("authorization").unwrap(), PROVIDER_KEY);
    }
}

#[test]
fn under_open_access_a_page_from_another_origin_is_rejected() {
    let gateway =
        Gateway::start("providers: {echo: {}}\nserver: {cors_origins: 'https://app.example'}");
    let keyless =
        || (gateway.chat("echo").without("authorization")).header("content-type", "text/plain");
    for origin in ["https://evil.example", "null"] {
        let request = keyless().header("origin", origin);
        request.send().expect_error(403, "forbidden");
        request.key("made-up").send().expect_error(403, "forbidden");
    }
    keyless().send().expect(200);
    keyless()
        .header("origin", "https://app.example")
        .send()
        .expect(200);
    let own = keyless()
        .header("host", "llm.example")
        .header("origin", "http://llm.example");
    own.send().expect(200);
}

#[test]
fn a_missing_or_unknown_key_gets_a_non_retryable_401_that_does_not_quote_it() {
    let gateway = with_rules("");
    let missing = gateway.chat("echo").without("authorization").send();
    assert_eq!(missing.header("x-should-retry"), Some("false"));
    let error = &missing.json()["error"];
    assert_eq!(error["type"], "authentication_error");
    assert_eq!(error.get("param"), Some(&Value::Null));
    assert_has(
        &missing.expect_error(401, "missing_api_key"),
        "Authorization: Bearer",
    );
    gateway
        .chat("echo")
        .key("")
        .send()
        .expect_error(401, "missing_api_key");

    for wrong in [
        &KEY[..KEY.len() - 1],
        &KEY.to_uppercase(),
        &format!("{KEY}0"),
    ] {
        let message = gateway
            .chat("echo")
            .key(wrong)
            .send()
            .expect_error(401, "invalid_api_key");
        assert_lacks(&message, wrong);
    }
    let two = gateway
        .chat("echo")
        .also_header("authorization", "Bearer other");
    two.send().expect_error(401, "invalid_api_key");
}

#[test]
fn messages_requests_are_rejected_in_anthropics_error_format() {
    let gateway = with_rules("allowed_models: []");
    let request = gateway.post("/v1/messages", &chat("echo"));
    for (request, kind) in [
        (request.clone().key("wrong"), "authentication_error"),
        (request, "permission_error"),
    ] {
        let response = request.send().json();
        assert_eq!(response["type"], "error");
        assert_eq!(response["error"]["type"], kind);
    }
}

#[test]
fn the_key_is_checked_before_any_of_the_body_is_read() {
    let gateway = with_rules("");
    let request = gateway.request("POST", "/v1/chat/completions").key("wrong");
    let request = request.header("content-length", "1000");
    let response = request.header("expect", "100-continue").send();
    assert_eq!(response.header("connection"), Some("close"));
    response.expect_error(401, "invalid_api_key");
}

#[test]
fn a_key_can_be_configured_by_its_hash_and_the_hash_does_not_authenticate() {
    let hash = "BA7816BF8F01CFEA414140DE5DAE2223B00361A396177A9CB410FF61F20015AD";
    let gateway = Gateway::start(format!(
        "{ECHO}api_keys: {{keys: [{{name: a, key_sha256: {hash}}}]}}"
    ));
    gateway.chat("echo").key("abc").send().expect(200);
    gateway.chat("echo").key(hash).send().expect(401);
}

#[test]
fn disabled_and_expired_keys_get_their_own_error_codes() {
    with_rules("enabled: false")
        .get("/v1/key")
        .expect_error(401, "key_disabled");
    with_rules("expires_at: 2999-01-01")
        .get("/v1/key")
        .expect(200);
    let expired = with_rules("expires_at: 2020-01-02T03:00:00+01:00").get("/v1/key");
    assert_has(
        &expired.expect_error(401, "key_expired"),
        "2020-01-02T02:00:00Z",
    );
}

#[test]
fn allowed_endpoints_cover_every_route_of_their_api_kind() {
    let gateway = with_rules("allowed_endpoints: [messages]");
    for path in ["/v1/messages", "/messages/count_tokens"] {
        gateway.post(path, &chat("echo")).send().expect(200);
    }
    for path in ["/v1/chat/completions", "/v1/v1/responses", "/audio/speech"] {
        gateway
            .post(path, &chat("echo"))
            .send()
            .expect_error(403, "endpoint_not_allowed");
    }
    gateway
        .get("/v1/models")
        .expect_error(403, "endpoint_not_allowed");
    gateway
        .get("/v1/models/echo")
        .expect_error(403, "endpoint_not_allowed");
    gateway.get("/v1/key").expect(200);
}

#[test]
fn x_forwarded_for_counts_only_from_a_trusted_proxy() {
    let rules = api_keys_section("allowed_ips: [10.1.0.0/16, '2001:db8::1']");
    let from = |gateway: &Gateway, hops| {
        let request = gateway.request("GET", "/v1/key");
        request.header("x-forwarded-for", hops).send()
    };
    from(&Gateway::start(&rules), "10.1.0.1").expect_error(403, "forbidden");
    with_rules("allowed_ips: 127.0.0.1")
        .get("/v1/key")
        .expect(200);

    let gateway = Gateway::start(rules + "server: {trusted_proxies: [127.0.0.0/8, 192.168.0.1]}");
    for allowed in [
        "10.1.0.1",
        "8.8.8.8, 10.1.0.1:443, 192.168.0.1",
        "::ffff:10.1.0.1",
        "2001:db8::1",
    ] {
        from(&gateway, allowed).expect(200);
    }
    for rejected in ["10.2.0.1", "10.1.0.1, 8.8.8.8", "10.1.0.1, unknown", ""] {
        from(&gateway, rejected).expect_error(403, "forbidden");
    }
}

#[test]
fn open_access_warns_and_still_applies_a_known_keys_rules() {
    let key = format!("{{name: alice, key: {KEY}, allowed_models: []}}");
    let gateway = Gateway::start(format!("{ECHO}api_keys: {{enabled: false, keys: [{key}]}}"));
    gateway.logged("open access");
    gateway
        .chat("echo")
        .without("authorization")
        .send()
        .expect(200);
    gateway.chat("echo").key("anything").send().expect(200);
    gateway
        .chat("echo")
        .send()
        .expect_error(403, "model_not_allowed");
    assert_eq!(gateway.metric("requests_total", &[r#"key="""#]), 2.0);

    Gateway::start(ECHO).chat("echo").send().expect(200);
}

#[test]
fn an_api_keys_section_without_keys_rejects_every_request() {
    for section in [
        "api_keys: {enabled: true}",
        "api_keys:\n  keys:",
        "api_keys:",
    ] {
        let gateway = Gateway::start(format!("{ECHO}{section}"));
        gateway
            .chat("echo")
            .send()
            .expect_error(401, "invalid_api_key");
    }
}

#[test]
fn the_key_route_shows_the_requesting_keys_rules() {
    let gateway = with_rules(
        "allowed_models: 'gpt-*', denied_models: [o3], allowed_ips: 127.0.0.0/8, expires_at: 2999-01-01",
    );
    let response = gateway.get("/v1/key").expect(200);
    assert_lacks(&response.text(), KEY);
    let key = response.json();
    assert_eq!(key["name"], "alice");
    assert_eq!(key["allowed_models"], json!(["gpt-*"]));
    assert_eq!(key["denied_models"], json!(["o3"]));
    assert_eq!(key["allowed_ips"], json!(["127.0.0.0/8"]));
    assert_eq!(key.get("allowed_endpoints"), Some(&Value::Null));
    assert_eq!(key["expires_at"], "2999-01-01T00:00:00Z");
}
