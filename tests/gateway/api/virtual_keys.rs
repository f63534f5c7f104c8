//! Virtual keys.

use sha2::{Digest, Sha256};

use crate::pipeline::streams::streaming;
use crate::store::lifecycle::DATABASE;
use crate::support::*;

#[test]
fn a_key_is_minted_used_changed_and_revoked() {
    let provider = Provider::plain();
    let gateway = Gateway::with_prices(&provider);
    let admin = gateway.admin();
    let key = admin.mint(json!({"name": "bob", "allowedModels": ["gpt-test"]}));
    assert!(key.id.starts_with("key_") && key.secret.starts_with("sk-gw-"));
    assert_includes(
        &key.data,
        json!({"source": "store", "enabled": true, "apiId": "api_gateway", "lastUsedAt": null,
            "spend": {"day": 0.0, "week": 0.0, "month": 0.0, "total": 0.0}}),
    );

    gateway.call(&key).expect(200);
    let other = gateway.chat_as(&key, json!({"model": "gpt-other"}));
    other.send().expect_error(403, "model_not_allowed");
    assert_eq!(gateway.spent(&key), COMPLETION_COST);
    let read = admin.get(&key.path).data();
    assert!(read["lastUsedAt"].is_string() && read.get("key").is_none());
    assert_eq!(nanos(&read["spend"]["day"]), COMPLETION_COST);

    let changed = admin.put(&key.path, json!({"allowedModels": null})).data();
    assert_eq!(changed["name"], "bob");
    other.send().expect(200);
    admin.put(&key.path, json!({"enabled": false})).expect(200);
    gateway.call(&key).expect(401);
    admin.put(&key.path, json!({"enabled": true})).expect(200);
    gateway.call(&key).expect(200);

    admin.delete(&key.path).expect(204);
    gateway.call(&key).expect_error(401, "invalid_api_key");
    admin.get(&key.path).expect(404);
    gateway.restart().call(&key).expect(401);
}

#[test]
fn every_field_comes_back_as_it_was_given_also_after_a_restart() {
    let gateway = Gateway::start(admin_section());
    let settings = json!({
        "name": "all", "enabled": true, "expires": 4102444800000_u64,
        "allowedModels": ["gpt-*"], "deniedModels": ["o3"], "allowedRoutes": ["fast"],
        "allowedEndpoints": ["chat"], "allowedIps": ["127.0.0.0/8"],
        "limits": {"requestsPerMinute": 1, "tokensPerMinute": 2, "tokensPerDay": 3, "maxConcurrent": 4},
        "budgets": [
            {"usd": 5.25, "period": "month", "mode": "hard"},
            {"usd": 0.000000001, "period": "day", "models": ["gpt-*"], "per": "user", "mode": "soft"},
        ],
        "remaining": 7, "refill": {"interval": "month", "amount": 9},
        "ratelimit": {"limit": 10, "duration": 1000},
        "ratelimits": [{"name": "exports", "limit": 2, "duration": 60000}],
        "apiId": "api_billing", "permissions": ["read"], "ownerId": "u1", "environment": "test",
        "meta": {"plan": {"seats": 3}},
    });
    let key = gateway.mint(settings.clone());
    assert_includes(&key.data, settings.clone());
    let gateway = gateway.restart();
    let read = gateway.admin().get(&key.path).data();
    assert_includes(&read, settings.clone());
    let renamed = gateway.admin().put(&key.path, json!({"name": "renamed"}));
    assert_includes(&renamed.data(), with(settings, json!({"name": "renamed"})));
}

#[test]
fn the_secret_appears_only_in_the_response_that_created_it() {
    let provider = Provider::plain();
    let mut gateway = Sandbox::new()
        .sqlite()
        .start(Gateway::priced_config(&provider, ""));
    let key = gateway.mint(json!({}));
    gateway
        .chat_as(&key, json!({"user": key.secret}))
        .send()
        .expect(200);
    gateway
        .chat_as(&key, json!({"model": key.secret}))
        .send()
        .expect(404);
    let verify = json!({"key": key.secret, "tags": [key.secret]});
    gateway
        .post("/v1/keys.verifyKey", &verify)
        .send()
        .expect(200);
    gateway.wait_until_idle();

    let random_part = &key.secret[10..key.secret.len() - 4];
    for path in [
        VIRTUAL_KEYS,
        "/api/v1/audit",
        "/api/v1/ai/requests",
        "/api/v1/ai/usage?groupBy=key,model,user",
        "/api/v1/ai/verifications?groupBy=tag",
        "/metrics",
    ] {
        assert_lacks(&gateway.admin().get(path).expect(200).text(), random_part);
    }
    gateway.stop();
    assert_lacks(&gateway.log(), random_part);
    assert!(!gateway.sandbox.read(DATABASE).contains(random_part));
}

#[test]
fn a_bad_setting_names_its_field_and_makes_no_key() {
    let gateway = Gateway::start(admin_section());
    let admin = gateway.admin();
    let key = admin.mint(with(budget(5.0, json!({})), json!({"name": "kept"})));
    let before = admin.get(&key.path).data();
    for (settings, field) in [
        (
            json!({"limits": {"requestPerMinute": 1}}),
            "requestPerMinute",
        ),
        (
            json!({"limits": {"requests_per_minute": 1}}),
            "requests_per_minute",
        ),
        (json!({"limit": {"requestsPerMinute": 1}}), "limit"),
        (json!({"budget": [{"usd": 1, "period": "day"}]}), "budget"),
        (
            json!({"limits": {"requestsPerMinute": 0}}),
            "requestsPerMinute",
        ),
        (json!({"limits": {"maxConcurrent": -1}}), "maxConcurrent"),
        (json!({"limits": {"tokensPerDay": 1e30}}), "tokensPerDay"),
        (json!({"limits": {"tokensPerDay": "5"}}), "tokensPerDay"),
        (budget(-1.0, json!({})), "usd"),
        (budget(1e300, json!({})), "usd"),
        (budget(1.0, json!({"usd": "NaN"})), "usd"),
        (budget(1.0, json!({"usd": null})), "usd"),
        (budget(1.0, json!({"period": "year"})), "period"),
        (budget(1.0, json!({"mode": "strict"})), "mode"),
        (budget(1.0, json!({"model": ["gpt-*"]})), "model"),
        (budget(1.0, json!({"models": []})), "models"),
        (budget(1.0, json!({"per": "user"})), "overall budget"),
        (json!({"budgets": [{"usd": 1}]}), "period"),
        (json!({"remaining": -1}), "remaining"),
        (json!({"remaining": u64::MAX}), "remaining"),
        (
            json!({"refill": {"interval": "hour", "amount": 1}}),
            "interval",
        ),
        (
            json!({"ratelimit": {"limit": 1, "duration": u64::MAX}}),
            "ratelimit",
        ),
        (json!({"expires": i64::MAX}), "expires"),
        (json!({"allowedModels": ["gpt-["]}), "allowedModels[0]"),
        (json!({"allowedIps": ["localhost"]}), "allowedIps[0]"),
        (json!({"keySha256": "abc"}), "keySha256"),
        (json!({"name": " "}), "name"),
    ] {
        let new = with(json!({"name": "new"}), settings.clone());
        assert_has(&admin.post(VIRTUAL_KEYS, new).expect(400).text(), field);
        assert_has(&admin.put(&key.path, settings).expect(400).text(), field);
    }
    assert_eq!(admin.get(VIRTUAL_KEYS).data(), json!([before]));
}

#[test]
fn rotating_keeps_the_spend_and_accepts_the_old_secret_for_the_grace_period() {
    let provider = Provider::plain();
    let sandbox = Sandbox::at("2030-01-10T12:00:00Z");
    let gateway = sandbox.start(Gateway::priced_config(&provider, ""));
    let old = gateway.mint(json!({"remaining": 10}));
    gateway.call(&old).expect(200);
    let rotate = |gateway: &Gateway, body| {
        let data = (gateway.admin().post(&format!("{}/rotate", old.path), body)).data();
        assert_eq!(data["id"], old.id);
        Key {
            secret: data["key"].as_str().unwrap().into(),
            ..old.clone()
        }
    };

    let new = rotate(&gateway, json!({"graceSeconds": 3600}));
    let gateway = gateway.restart();
    gateway.call(&old).expect(200);
    gateway.call(&new).expect(200);
    sandbox.set_clock("2030-01-10T13:10:00Z");
    gateway.call(&old).expect(401);

    let newest = rotate(&gateway, json!({}));
    gateway.call(&new).expect(401);
    assert_eq!(gateway.spent(&newest), 3 * COMPLETION_COST);
    assert_eq!(gateway.key_info(&newest)["remaining"], 7);
}

#[test]
fn only_a_system_token_imports_a_key_and_never_a_secret_in_use() {
    let provider = Provider::plain();
    let gateway = Gateway::with_prices(&provider);
    let import = |name: &str, secret: &str| json!({"name": name, "keySha256": hex::encode(Sha256::digest(secret))});
    let (admin, secret) = (gateway.admin(), "a-key-from-another-gateway");
    let (_, organization_admin) = admin.new_organization("research");
    organization_admin
        .post(VIRTUAL_KEYS, import("a", secret))
        .expect(403);

    let imported = admin.create(VIRTUAL_KEYS, import("a", secret));
    assert!(imported.data.get("key").is_none());
    gateway.chat(MODEL).key(secret).send().expect(200);
    for in_use in [secret, KEY, TOKEN] {
        admin.post(VIRTUAL_KEYS, import("b", in_use)).expect(409);
    }
}

#[test]
fn config_keys_are_listed_but_cannot_be_changed_through_the_api() {
    let gateway =
        Gateway::start(admin_section() + &api_keys_section("limits: {max_concurrent: 2}"));
    let admin = gateway.admin();
    let listed = admin.get(VIRTUAL_KEYS).data()[0].take();
    assert_includes(
        &listed,
        json!({"name": "alice", "source": "config", "limits": {"maxConcurrent": 2}}),
    );
    let path = format!("{VIRTUAL_KEYS}/{}", listed["id"].as_str().unwrap());
    admin.put(&path, json!({"enabled": false})).expect(409);
    admin.post(&format!("{path}/rotate"), json!({})).expect(409);
    admin.delete(&path).expect(409);
    admin
        .post(VIRTUAL_KEYS, json!({"name": "alice"}))
        .expect(409);
    gateway.restart().admin().get(&path).expect(200);
}

#[test]
fn an_organization_has_its_own_names_and_sees_only_its_own_keys() {
    let gateway = Gateway::start(admin_section() + &api_keys_section(""));
    let (_, first) = gateway.admin().new_organization("first");
    let (second_id, second) = gateway.admin().new_organization("second");
    let key = first.mint(json!({"name": "ci"}));
    first.post(VIRTUAL_KEYS, json!({"name": "ci"})).expect(409);
    second.mint(json!({"name": "ci"}));
    second.mint(json!({"name": "alice"}));

    assert_eq!(first.names(VIRTUAL_KEYS), ["ci"]);
    assert_eq!(gateway.admin().names(VIRTUAL_KEYS).len(), 4);
    second.get(&key.path).expect(404);
    let elsewhere = json!({"name": "x", "organizationId": second_id});
    first.post(VIRTUAL_KEYS, elsewhere.clone()).expect(404);
    gateway.admin().put(&key.path, elsewhere).expect(400);
}

#[test]
fn a_key_of_another_api_cannot_use_the_proxy() {
    let provider = Provider::plain();
    let gateway = Gateway::with_prices(&provider);
    let key = gateway.mint(json!({"apiId": "api_billing"}));
    gateway.call(&key).expect(403);
    let models = gateway.request("GET", "/v1/models").key(&key.secret);
    models.send().expect(403);
    assert!(provider.requests().is_empty());
}

#[test]
fn revoking_disabling_or_rotating_a_key_ends_its_streams() {
    let provider = streaming(ProviderConnection::wait_for_hang_up);
    let gateway = Gateway::with_prices(&provider);
    let endings: [fn(&Admin, &Key) -> Response; 3] = [
        |admin, key| admin.delete(&key.path),
        |admin, key| admin.put(&key.path, json!({"enabled": false})),
        |admin, key| admin.post(&format!("{}/rotate", key.path), json!({})),
    ];
    for end in endings {
        let key = gateway.mint(json!({}));
        let mut stream = gateway.chat_as(&key, json!({"stream": true})).open();
        stream.read_until("first");
        // A change that follows another change must end the stream too.
        let harmless = json!({"ownerId": "u1"});
        gateway.admin().put(&key.path, harmless).expect(200);
        assert!(end(&gateway.admin(), &key).status < 300);
        stream.read_to_end().unwrap();
        assert!(stream.events().last().unwrap()["error"].is_object());
        assert_lacks(&stream.text(), "[DONE]");
    }
}

#[test]
fn minting_under_open_access_warns_that_no_key_is_needed() {
    let open = Gateway::start(admin_section()).mint(json!({}));
    assert_has(open.data["warning"].as_str().unwrap(), "api_keys.enabled");
    let closed = Gateway::start(admin_section() + &api_keys_section("")).mint(json!({}));
    assert_eq!(closed.data.get("warning"), None);
}
