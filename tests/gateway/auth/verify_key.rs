//! `POST /v1/keys.verifyKey`, which is compatible with Unkey's.

use crate::support::*;

const ROUTE: &str = "/v1/keys.verifyKey";

fn gateway() -> Gateway {
    Gateway::start(admin_section() + &api_keys_section(""))
}

#[track_caller]
fn verify(gateway: &Gateway, key: &Key, more: Value) -> Value {
    let request = gateway.post(ROUTE, &with(json!({"key": key.secret}), more));
    let response = request.without("authorization").send().expect(200).json();
    assert_eq!(response["valid"], response["code"] == "VALID");
    response
}

#[track_caller]
fn code(gateway: &Gateway, key: &Key, more: Value) -> Value {
    verify(gateway, key, more)["code"].take()
}

fn requiring(query: Value) -> Value {
    json!({"authorization": {"permissions": query}})
}

fn rate_limit(name: &str, limit: u64) -> Value {
    json!({"name": name, "limit": limit, "duration": 600_000})
}

#[test]
fn the_nine_codes_are_checked_in_order() {
    let gateway = gateway();
    let admin = gateway.admin();
    let organization = admin.create("/api/v1/organizations", json!({"name": "o"}));
    let key = admin.mint(json!({
        "organizationId": organization.id, "enabled": false, "apiId": "api_other", "expires": 1000,
        "allowedIps": ["192.0.2.0/24"], "ratelimit": {"limit": 1, "duration": 600_000}, "remaining": 0,
    }));
    admin
        .put(&organization.path, json!({"enabled": false}))
        .expect(200);
    let request = with(
        requiring(json!("read")),
        json!({"apiId": "api_mine", "ratelimit": {"cost": 2}}),
    );
    for (expected, path, fix) in [
        ("DISABLED", &key.path, json!({"enabled": true})),
        ("UNAUTHORIZED", &organization.path, json!({"enabled": true})),
        ("FORBIDDEN", &key.path, json!({"apiId": "api_mine"})),
        ("FORBIDDEN", &key.path, json!({"allowedIps": ["127.0.0.1"]})),
        ("EXPIRED", &key.path, json!({"expires": null})),
        (
            "INSUFFICIENT_PERMISSIONS",
            &key.path,
            json!({"permissions": ["read"]}),
        ),
        (
            "RATE_LIMITED",
            &key.path,
            json!({"ratelimit": {"limit": 2, "duration": 600_000}}),
        ),
        ("USAGE_EXCEEDED", &key.path, json!({"remaining": 1})),
        ("VALID", &key.path, json!({})),
    ] {
        assert_includes(
            &verify(&gateway, &key, request.clone()),
            json!({"code": expected, "keyId": key.id}),
        );
        admin.put(path, fix).expect(200);
    }
    admin.delete(&key.path).expect(204);
    let mut response = verify(&gateway, &key, request);
    assert!(response["requestId"].take().is_string());
    assert_eq!(
        response,
        json!({"valid": false, "code": "NOT_FOUND", "requestId": null})
    );
}

#[test]
fn a_known_key_is_described() {
    let gateway = gateway();
    let profile = json!({
        "name": "bob", "ownerId": "u1", "meta": {"plan": "pro"}, "expires": 4102444800000_u64,
        "enabled": true, "environment": "live", "permissions": ["read"],
    });
    let key = gateway.mint(with(
        profile.clone(),
        json!({
            "remaining": 10, "ratelimit": {"limit": 5, "duration": 600_000},
            "identity": {"externalId": "acme", "meta": {"tier": 2}},
        }),
    ));
    let before = jiff::Timestamp::now().as_millisecond();
    let response = verify(&gateway, &key, json!({"remaining": {"cost": 3}}));
    assert_includes(&response, with(profile, json!({"remaining": 7})));
    assert_includes(&response["ratelimit"], json!({"limit": 5, "remaining": 4}));
    assert!(response["ratelimit"]["reset"].as_i64().unwrap() >= before + 600_000);
    let identity =
        json!({"id": key.data["identity"]["id"], "externalId": "acme", "meta": {"tier": 2}});
    assert_eq!(response["identity"], identity);

    let config_key = gateway.post(ROUTE, &json!({"key": KEY})).send().json();
    assert_includes(&config_key, json!({"code": "VALID", "name": "alice"}));
}

#[test]
fn permission_queries_nest_and_are_literal() {
    let gateway = gateway();
    let key = gateway.mint(json!({"permissions": ["a", "b", "c.*"]}));
    let nested = |depth| (0..depth).fold(json!("a"), |query, _| json!({"and": [query]}));
    for (query, is_met) in [
        (json!({"and": ["a", {"or": ["x", "b"]}]}), true),
        (json!({"or": [{"and": ["a", "x"]}, "y"]}), false),
        (json!("c.*"), true),
        (json!("c.read"), false),
        (json!("*"), false),
        (nested(16), true),
    ] {
        assert_eq!(
            verify(&gateway, &key, requiring(query.clone()))["valid"],
            is_met,
            "{query}"
        );
    }
    for query in [
        nested(17),
        json!({"and": []}),
        json!({"not": ["x"]}),
        json!({"or": ["a", 1]}),
    ] {
        let body = with(requiring(query), json!({"key": key.secret}));
        gateway
            .post(ROUTE, &body)
            .send()
            .expect_error(400, "BAD_REQUEST");
    }
}

#[test]
fn only_a_valid_call_consumes_and_it_consumes_from_every_limit() {
    let gateway = gateway();
    let key = gateway
        .mint(json!({"remaining": 5, "ratelimits": [rate_limit("a", 10), rate_limit("b", 3)]}));
    let verify_with_costs = |a, b, credits| {
        let limits = json!([{"name": "a", "cost": a}, {"name": "b", "cost": b}]);
        let response = verify(
            &gateway,
            &key,
            json!({"ratelimits": limits, "remaining": {"cost": credits}}),
        );
        let limit = &response["ratelimit"];
        json!([
            response["code"],
            response["remaining"],
            limit["limit"],
            limit["remaining"]
        ])
    };
    assert_eq!(
        verify_with_costs(11, 1, 1),
        json!(["RATE_LIMITED", 5, 10, 10])
    );
    assert_eq!(
        verify_with_costs(1, 1, 6),
        json!(["USAGE_EXCEEDED", 5, 3, 3])
    );
    assert_eq!(
        verify_with_costs(u64::MAX, 1, u64::MAX),
        json!(["RATE_LIMITED", 5, 10, 10])
    );
    assert_eq!(verify_with_costs(10, 2, 5), json!(["VALID", 0, 10, 0]));
    assert_eq!(verify_with_costs(0, 1, 0)[0], "VALID");
    assert_eq!(verify_with_costs(0, 1, 0), json!(["RATE_LIMITED", 0, 3, 0]));
}

#[test]
fn an_ad_hoc_limit_is_keyed_by_name_and_duration_and_can_not_raise_a_stored_one() {
    let gateway = gateway();
    let key = gateway.mint(json!({"ratelimits": [rate_limit("stored", 1)]}));
    let verify_with_limit = |limit: Value| code(&gateway, &key, json!({"ratelimits": [limit]}));
    for limit in [rate_limit("stored", 100), rate_limit("made-up", 1)] {
        assert_eq!(
            [verify_with_limit(limit.clone()), verify_with_limit(limit)],
            ["VALID", "RATE_LIMITED"]
        );
    }
    assert_eq!(
        verify_with_limit(with(rate_limit("made-up", 1), json!({"duration": 700_000}))),
        "VALID"
    );

    let admitted =
        (0..70).filter(|index| verify_with_limit(rate_limit(&format!("n{index}"), 1)) == "VALID");
    assert_eq!(admitted.count(), 64 - 3);
}

#[test]
fn keys_of_one_identity_share_its_limits_within_their_organization() {
    let gateway = gateway();
    let identity =
        json!({"identity": {"externalId": "acme", "ratelimits": [rate_limit("seats", 2)]}});
    let first = gateway.mint(identity.clone());
    let second = gateway.mint(json!({"identity": {"externalId": "acme"}}));
    let other_organization = gateway.admin().new_organization("other").1.mint(identity);
    let gateway = gateway.restart();
    let use_seat = |key| code(&gateway, key, json!({"ratelimits": [{"name": "seats"}]}));
    assert_eq!(
        [&first, &second, &first, &other_organization].map(use_seat),
        ["VALID", "VALID", "RATE_LIMITED", "VALID"]
    );
}

#[test]
fn proxied_requests_and_verify_key_share_their_counters() {
    let provider = Provider::plain();
    let gateway = Gateway::with_prices(&provider);
    let key = gateway.mint(json!({"remaining": 2}));
    assert_eq!(code(&gateway, &key, json!({})), "VALID");
    assert_eq!([(); 2].map(|()| gateway.call(&key).status), [200, 429]);

    for (more, expected) in [
        (json!({}), "USAGE_EXCEEDED"),
        (json!({"models": [MODEL]}), "VALID"),
    ] {
        let key = gateway.mint(budget(0.00005, with(more, json!({"mode": "soft"}))));
        gateway.call(&key).expect(200);
        gateway.wait_until_idle();
        assert_eq!(code(&gateway, &key, json!({})), expected);
    }
}

#[test]
fn a_malformed_request_is_400_in_unkeys_shape_and_consumes_nothing() {
    let gateway = gateway();
    let key = gateway.mint(json!({"remaining": 1}));
    for (more, field) in [
        (json!({"key": ""}), "key"),
        (json!({"key": null}), "key"),
        (json!({"remaining": {"cost": -1}}), "cost"),
        (json!({"remaining": {"cost": 0.5}}), "cost"),
        (json!({"ratelimit": {"cost": 1e30}}), "cost"),
        (json!({"ratelimits": [{"name": "unknown"}]}), "ratelimits"),
        (
            json!({"ratelimits": [{"name": "half", "limit": 1}]}),
            "duration",
        ),
        (json!({"tags": vec!["t"; 11]}), "tags"),
        (json!({"tags": [""]}), "tags"),
        (
            json!({"authorisation": {"permissions": "admin"}}),
            "authorisation",
        ),
    ] {
        let response = gateway
            .post(ROUTE, &with(json!({"key": key.secret}), more))
            .send();
        let error = response.json()["error"].take();
        assert!(error["docs"].is_string() && error["requestId"].is_string());
        assert_has(&response.expect_error(400, "BAD_REQUEST"), field);
    }
    let request = gateway.request("POST", ROUTE);
    request
        .clone()
        .body("{")
        .send()
        .expect_error(400, "BAD_REQUEST");
    let oversized = request.json(&json!({"key": "k".repeat(64 << 10)}));
    oversized.send().expect_error(413, "BAD_REQUEST");
    assert_eq!(code(&gateway, &key, json!({})), "VALID");
}

#[test]
fn outcomes_are_counted_by_code_tag_key_and_day() {
    let gateway = Sandbox::at("2030-01-10T12:00:00Z").start(admin_section());
    let key = gateway.mint(json!({"name": "bob", "remaining": 2}));
    for tags in [json!(["a", "b"]), json!(["a", "a"]), json!([])] {
        verify(&gateway, &key, json!({"tags": tags}));
    }
    gateway
        .post(ROUTE, &json!({"key": "unknown"}))
        .send()
        .expect(200);
    let gateway = gateway.restart();
    for (group, expected) in [
        (
            "code",
            json!({"VALID": 2, "USAGE_EXCEEDED": 1, "NOT_FOUND": 1}),
        ),
        ("tag", json!({"a": 2, "b": 1})),
        ("key", json!({"bob": 3, "": 1})),
        ("day", json!({"2030-01-10": 4})),
    ] {
        let rows = gateway.report(&format!("verifications?groupBy={group}"));
        let entry = |row: &Value| {
            (
                row[group].as_str().unwrap_or("").to_owned(),
                row["count"].clone(),
            )
        };
        assert_eq!(rows.iter().map(entry).collect::<Value>(), expected);
    }
}

#[test]
fn after_a_thousand_tags_a_keys_new_tags_count_as_other() {
    let gateway = gateway();
    let key = gateway.mint(json!({}));
    for call in 0..101 {
        let tags: Vec<_> = (0..10).map(|tag| format!("{call}-{tag}")).collect();
        assert_eq!(code(&gateway, &key, json!({"tags": tags})), "VALID");
    }
    let gateway = gateway.restart();
    verify(&gateway, &key, json!({"tags": ["new"]}));
    let rows = gateway.report("verifications?groupBy=tag");
    assert_eq!(rows.len(), 1001);
    assert_eq!(
        rows.iter().find(|row| row["tag"] == "other").unwrap()["count"],
        11
    );
}

#[test]
fn a_token_can_be_required_and_verifies_only_its_own_organizations_keys() {
    let gateway =
        Gateway::start(admin_section() + &api_keys_section("") + "verify: {require_token: true}");
    let admin = gateway.admin();
    let (_, restricted) = admin.new_organization("research");
    let writer = admin.new_token(json!({"name": "w", "scopes": ["ai-gateway:write"]}));
    let request = gateway.post(ROUTE, &json!({"key": KEY}));
    request.send().expect_error(401, "UNAUTHORIZED");
    request
        .clone()
        .key(&writer.token)
        .send()
        .expect_error(403, "FORBIDDEN");
    let with_token = |token: &str| request.clone().key(token).send().json()["code"].take();
    assert_eq!(
        [TOKEN, &restricted.token].map(with_token),
        ["VALID", "NOT_FOUND"]
    );
}
