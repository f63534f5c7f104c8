use crate::api::model_credentials::{CREDENTIALS, system_credential};
use crate::pipeline::streams::streaming;
use crate::support::*;

const LIMITED: &str = "rate_limit_exceeded";

fn at_noon(provider: &Provider) -> Gateway {
    Sandbox::at("2030-01-10T12:00:00Z").start(Gateway::priced_config(provider, ""))
}

#[test]
fn requests_are_counted_down_in_headers_and_then_rejected_with_retry_after() {
    let provider = Provider::plain();
    let gateway = Gateway::with_prices(&provider);
    let key = gateway.mint(json!({"limits": {"requestsPerMinute": 2}}));
    for remaining in ["1", "0"] {
        let response = gateway.call(&key).expect(200);
        let header = |name| response.header(&format!("x-ratelimit-{name}-requests"));
        assert_eq!(
            ["limit", "remaining", "reset"].map(header),
            [Some("2"), Some(remaining), Some("1m0s")]
        );
    }
    let rejected = gateway.call(&key);
    let wait: u64 = rejected.header("retry-after").unwrap().parse().unwrap();
    assert!((1..=60).contains(&wait));
    assert_eq!(rejected.header("x-should-retry"), None);
    assert_eq!(rejected.header("x-ratelimit-remaining-requests"), Some("0"));
    assert_has(&rejected.expect_error(429, LIMITED), "2 requests a minute");
    assert_eq!(provider.requests().len(), 2);

    let messages = gateway.post("/v1/messages", &chat("claude-test"));
    let rejected = messages.key(&key.secret).send().expect(429);
    assert_eq!(rejected.json()["error"]["type"], "rate_limit_error");
    let unlimited = gateway.chat(MODEL).send().expect(200);
    assert_eq!(unlimited.header("x-ratelimit-limit-requests"), None);
}

#[test]
fn a_windows_edge_lets_no_double_burst_through() {
    let provider = Provider::plain();
    let gateway = at_noon(&provider);
    let key = gateway.mint(json!({"limits": {"requestsPerMinute": 3}}));
    let admitted_at = |time: &str| {
        gateway.sandbox.set_clock(&format!("2030-01-10T{time}Z"));
        (0..5).filter(|_| gateway.call(&key).status == 200).count()
    };
    gateway.sandbox.set_clock("2030-01-10T12:01:20Z");
    gateway.call(&key).expect(200);
    assert_eq!(admitted_at("12:01:55"), 2);
    assert_eq!(admitted_at("12:02:01"), 0);
    assert_eq!(admitted_at("12:02:35"), 1);
    assert_eq!(admitted_at("12:03:10"), 2);
}

#[test]
fn tokens_are_reserved_by_size_and_settled_to_what_was_used() {
    let provider = Provider::plain();
    let gateway = Gateway::with_prices(&provider);
    let key = gateway.mint(json!({"limits": {"tokensPerMinute": 1000}}));
    let padded = |bytes: usize| {
        let padding = bytes - with(chat(MODEL), json!({"user": ""})).to_string().len();
        gateway.wait_until_idle();
        gateway
            .chat_as(&key, json!({"user": "x".repeat(padding)}))
            .send()
    };
    let remaining = |response: Response| {
        let response = response.expect(200);
        response
            .header("x-ratelimit-remaining-tokens")
            .unwrap()
            .to_owned()
    };
    assert_eq!(remaining(padded(2000)), "500");
    assert_eq!(remaining(padded(2000)), (500 - 18).to_string());

    let too_soon = padded(4000);
    assert!(too_soon.header("retry-after").is_some());
    assert_has(&too_soon.expect_error(429, LIMITED), "1000 tokens a minute");
    let too_large = padded(4004);
    assert_eq!(too_large.header("retry-after"), None);
    assert_eq!(too_large.header("x-should-retry"), Some("false"));
    assert_has(
        &too_large.expect_error(429, LIMITED),
        "too large ever to fit",
    );
}

#[test]
fn a_wait_of_over_a_minute_is_a_final_rejection_that_gives_the_time() {
    let provider = Provider::plain();
    let gateway = at_noon(&provider);
    let key = gateway.mint(json!({"limits": {"tokensPerDay": 30}}));
    gateway.call(&key).expect(200);
    gateway.wait_until_idle();
    let rejected = gateway.call(&key);
    assert_eq!(rejected.header("retry-after"), None);
    assert_eq!(rejected.header("x-should-retry"), Some("false"));
    assert_has(&rejected.expect_error(429, LIMITED), "2030-01-11T12:0");
    gateway.sandbox.set_clock("2030-01-11T12:10:00Z");
    gateway.call(&key).expect(200);
}

#[test]
fn a_stream_holds_its_concurrency_slot_until_its_client_hangs_up() {
    let provider = streaming(ProviderConnection::wait_for_hang_up);
    let gateway = Gateway::with_prices(&provider);
    let key = gateway.mint(json!({"limits": {"maxConcurrent": 1}}));
    let stream = gateway.chat_as(&key, json!({"stream": true}));
    let open = stream.open().expect(200);
    let rejected = stream.send();
    assert!(rejected.header("retry-after").is_some());
    assert_has(&rejected.expect_error(429, LIMITED), "1 concurrent");
    drop(open);
    gateway.wait_until_idle();
    stream.open().expect(200);
}

#[test]
fn a_rejected_request_consumes_nothing() {
    let provider = Provider::plain();
    let gateway = Gateway::with_prices(&provider);
    let limits =
        json!({"limits": {"requestsPerMinute": 1}, "remaining": 5, "deniedModels": ["o3"]});
    let key = gateway.mint(with(budget(0.0, json!({"models": ["gpt-other"]})), limits));
    for (model, status) in [
        ("o3", 403),
        ("gpt-other", 429),
        ("", 400),
        (MODEL, 200),
        (MODEL, 429),
    ] {
        gateway
            .chat_as(&key, json!({"model": model}))
            .send()
            .expect(status);
    }
    assert_eq!(gateway.key_info(&key)["remaining"], 4);
}

#[test]
fn listing_models_and_counting_tokens_reserve_nothing() {
    let provider = Provider::new(|_, connection| connection.json(200, &json!({"input_tokens": 9})));
    let gateway = Gateway::with_prices(&provider);
    let key = gateway.mint(with(budget(0.0, json!({})), json!({"remaining": 0})));
    let count = gateway.post("/v1/messages/count_tokens", &chat("claude-test"));
    for request in [count, gateway.request("GET", "/v1/models")] {
        request.key(&key.secret).send().expect(200);
    }
    assert_eq!(gateway.spent(&key), 0);
}

#[test]
fn used_up_credits_return_only_when_they_are_set_again() {
    let provider = Provider::plain();
    let gateway = Gateway::with_prices(&provider);
    let key = gateway.mint(json!({"remaining": 1}));
    gateway.call(&key).expect(200);
    gateway
        .admin()
        .put(&key.path, json!({"name": "renamed"}))
        .expect(200);
    let gateway = gateway.restart();
    let rejected = gateway.call(&key);
    assert_eq!(rejected.header("x-should-retry"), Some("false"));
    assert_has(&rejected.expect_error(429, "insufficient_quota"), "credits");

    gateway
        .admin()
        .put(&key.path, json!({"remaining": 1}))
        .expect(200);
    let gateway = gateway.restart();
    gateway.call(&key).expect(200);
    gateway.call(&key).expect(429);
}

#[test]
fn of_the_named_limits_only_the_default_holds_for_proxied_requests() {
    let provider = Provider::plain();
    let gateway = Gateway::with_prices(&provider);
    let key = gateway.mint(json!({
        "ratelimit": {"limit": 2, "duration": 600_000},
        "ratelimits": [{"name": "exports", "limit": 1, "duration": 600_000}],
    }));
    assert_eq!([(); 3].map(|()| gateway.call(&key).status), [200, 200, 429]);
}

#[test]
fn an_organizations_keys_share_its_limits() {
    let provider = Provider::plain();
    let gateway = Gateway::with_prices(&provider);
    let settings = json!({"name": "research", "useSystemCredentials": true,
        "limits": {"requestsPerMinute": 2}});
    let organization = gateway.admin().create("/api/v1/organizations", settings);
    let [first, second] =
        [(); 2].map(|()| gateway.mint(json!({"organizationId": organization.id})));
    gateway.call(&first).expect(200);
    gateway.call(&second).expect(200);
    assert_has(
        &gateway.call(&first).expect_error(429, LIMITED),
        "organization's",
    );
    gateway.chat(MODEL).send().expect(200);
}

#[test]
fn a_credential_at_its_limit_is_skipped_until_all_are() {
    let provider = Provider::plain();
    let keyless = format!("providers: {{openai: {{base_url: '{}'}}}}\n", provider.url);
    let gateway = Gateway::start(keyless + &admin_section() + &api_keys_section(""));
    for (name, limit) in [("first", 1), ("second", 3)] {
        let more = json!({"name": name, "apiKey": format!("sk-{name}-0123456789"), "requestsPerMinute": limit});
        gateway
            .admin()
            .create(CREDENTIALS, system_credential("openai", more));
    }
    let key = gateway.mint(json!({"remaining": 10}));
    for _ in 0..4 {
        gateway.call(&key).expect(200);
    }
    assert_has(
        &gateway.call(&key).expect_error(429, LIMITED),
        "credential's",
    );
    let is_firsts =
        |received: &&RecordedRequest| received.header("authorization").unwrap().contains("first");
    assert_eq!(provider.requests().iter().filter(is_firsts).count(), 1);
    assert_eq!(gateway.key_info(&key)["remaining"], 6);
}

#[test]
fn a_reload_resets_no_counter() {
    let provider = Provider::plain();
    let config = |limit, usd| {
        let rules = format!(
            "limits: {{requests_per_minute: {limit}}}, budgets: [{{usd: {usd}, period: total}}]"
        );
        Gateway::priced_config(&provider, &rules)
    };
    let gateway = Gateway::start(config(1, 5));
    gateway.chat(MODEL).send().expect(200);
    gateway.reload(&config(2, 6));
    assert_eq!(
        [(); 2].map(|()| gateway.chat(MODEL).send().status),
        [200, 429]
    );
    gateway.wait_until_idle();
    let key_info = gateway.get("/v1/key").json();
    assert_eq!(key_info["limits"]["requests_per_minute"], 2);
    assert_includes(
        &key_info["budgets"][0],
        json!({"usd": 6.0, "spent": 0.000162, "reserved": 0.0, "remaining": 5.999838}),
    );
}
