//! The `explain` API and command, compared with what real requests get.

use crate::routing::layers::{CLASSIFIER, COOKING, RoutingProvider, SEMANTIC};
use crate::routing::rules::auto_chat;
use crate::support::*;

const EXPLAIN: &str = "/api/v1/ai/explain";
const MODELS: &str = "models:
  - {name: fast, targets: [{provider: a, model: big}, {provider: b, model: small}], fallbacks: [c/old]}
";

#[track_caller]
fn explain(gateway: &Gateway, key: &Key, request: Value) -> Value {
    gateway
        .admin()
        .post(EXPLAIN, json!({"key": key.id, "request": request}))
        .data()
}

#[test]
fn explain_lists_targets_patterns_limits_and_the_worst_case_and_consumes_nothing() {
    let mocks = ProviderSet::new(3);
    let gateway = mocks.start(MODELS);
    let rules = json!({"allowedModels": ["f*", "c/*"], "deniedModels": ["big"], "limits": {"requestsPerMinute": 1}, "remaining": 1});
    let key = gateway.mint(with(budget(1.0, json!({})), rules));
    let request = with(chat("fast"), json!({"max_tokens": 100}));
    let explanation = explain(&gateway, &key, request.clone());
    assert_includes(
        &explanation,
        json!({"allowed": true, "status": 200, "code": null, "route": null, "method": "explicit", "model": "fast", "admittedBy": "f*"}),
    );
    assert_includes(
        &explanation["targets"][0],
        json!({"provider": "b", "model": "small", "admittedBy": "f*"}),
    );
    assert_includes(
        &explanation["targets"][1],
        json!({"provider": "c", "model": "old", "admittedBy": "c/*"}),
    );
    assert_eq!(
        explanation["skipped"][0]["refusedBy"],
        json!({"list": "denied_models", "patterns": ["big"]})
    );
    let input = request.to_string().len() as u64 + 1000;
    assert_eq!(
        nanos(&explanation["worstCaseUsd"]),
        input * 1000 + 100 * 10_000
    );
    assert_includes(
        &explanation["limits"][0],
        json!({"description": "This key's limit of 1 requests a minute", "remaining": 1.0, "fits": true}),
    );
    assert_eq!(explanation["limits"].as_array().unwrap().len(), 3);

    assert_eq!(explain(&gateway, &key, request), explanation);
    assert!(mocks.take_calls().is_empty() && gateway.report("requests").is_empty());
    assert_eq!(
        gateway.admin().get(&key.path).data()["lastUsedAt"],
        Value::Null
    );
    gateway.chat("fast").key(&key.secret).send().expect(200);
}

#[test]
fn explain_predicts_each_rejection_that_the_real_request_gets() {
    let gateway = ProviderSet::new(3).start(&format!(
        "{MODELS}routing: {{routes: [{{name: general, model: fast}}]}}"
    ));
    for (settings, request, list) in [
        (json!({"enabled": false}), chat("fast"), None),
        (
            json!({"expires": 1_800_000_000_000_u64}),
            chat("fast"),
            None,
        ),
        (json!({"apiId": "other"}), chat("fast"), None),
        (
            json!({"allowedIps": ["10.0.0.0/8"]}),
            chat("fast"),
            Some("allowed_ips"),
        ),
        (
            json!({"allowedEndpoints": ["embeddings"]}),
            chat("fast"),
            Some("allowed_endpoints"),
        ),
        (
            json!({"allowedModels": ["c/*"]}),
            chat("fast"),
            Some("allowed_models"),
        ),
        (
            json!({"deniedModels": ["fast"]}),
            chat("auto"),
            Some("denied_models"),
        ),
        (
            json!({"allowedRoutes": ["other"]}),
            chat("auto"),
            Some("allowed_routes"),
        ),
        (json!({}), chat("unknown"), None),
        (
            json!({}),
            with(chat("fast"), json!({"MODEL": "other"})),
            None,
        ),
        (json!({"remaining": 0}), chat("auto"), None),
        (
            json!({"limits": {"tokensPerMinute": 1}}),
            chat("fast"),
            None,
        ),
        (budget(0.000_001, json!({})), chat("auto"), None),
    ] {
        let key = gateway.mint(settings.clone());
        let body = json!({"key": key.data["name"], "request": request, "ip": "127.0.0.1"});
        let explanation = gateway.admin().post(EXPLAIN, body).data();
        let response = gateway
            .post("/v1/chat/completions", &request)
            .key(&key.secret)
            .send();
        let error = response.json()["error"].take();
        assert_includes(
            &explanation,
            json!({"allowed": false, "status": response.status, "code": error["code"], "message": error["message"], "targets": []}),
        );
        assert_eq!(explanation["refusedBy"]["list"], json!(list), "{settings}");
    }
}

#[test]
fn explain_predicts_a_lowered_cap_accepts_an_endpoint_and_assumes_an_allowed_address() {
    let gateway = ProviderSet::new(3).start(MODELS);
    let key = gateway.mint(with(
        budget(0.02, json!({})),
        json!({"allowedIps": ["127.0.0.0/8"]}),
    ));
    let explanation = explain(&gateway, &key, chat("fast"));
    let response = gateway.chat("fast").key(&key.secret).send().expect(200);
    assert_eq!(
        explanation["loweredMaxTokens"].to_string(),
        response.header("x-gateway-max-tokens").unwrap()
    );

    let key = gateway.mint(json!({"allowedEndpoints": ["responses"]}));
    let explain_for = |endpoint| {
        gateway.admin().post(
            EXPLAIN,
            json!({"key": key.id, "request": {"model": "fast"}, "endpoint": endpoint}),
        )
    };
    for (endpoint, is_allowed) in [
        ("responses", true),
        ("/v1/responses", true),
        ("chat", false),
    ] {
        assert_eq!(explain_for(endpoint).data()["allowed"], is_allowed);
    }
    explain_for("models").expect(400);
}

#[test]
fn explain_runs_the_routing_cascade_without_billing_any_key() {
    let mock = RoutingProvider::new();
    let gateway = Gateway::start(mock.config(&[SEMANTIC, CLASSIFIER]));
    let key = gateway.mint(json!({}));
    let explanation = explain(&gateway, &key, auto_chat(&format!("code noise {COOKING}")));
    let cascade = ["semantic:coding:0.71:ambiguous", "classifier:cooking:0.90"];
    assert_includes(
        &explanation,
        json!({"route": "cooking", "method": "classifier", "confidence": 0.9, "cascade": cascade, "model": "a/chef"}),
    );
    assert_eq!((gateway.spent(&key), gateway.tokens()), (0, [0; 3]));
    assert_eq!(gateway.metric("routing_decisions_total", &[]), 0.0);

    let low_budget = gateway.mint(budget(0.000_001, json!({"models": ["embedder"]})));
    assert_eq!(
        explain(&gateway, &low_budget, auto_chat("food"))["cascade"][0],
        "semantic:refused"
    );
}

#[test]
fn a_token_explains_only_its_own_organizations_keys() {
    let gateway = ProviderSet::new(3).start(MODELS);
    let (root, (_, other)) = (gateway.admin(), gateway.admin().new_organization("other"));
    let ours = root.mint(json!({"name": "bob"}));
    other.mint(json!({"name": "bob"}));
    let explain_for = |admin: &Admin, key: &str| {
        admin.post(EXPLAIN, json!({"key": key, "request": chat("fast")}))
    };
    for (admin, key, code) in [
        (&root, "bob", None),
        (&root, "other/bob", Some("no_credential")),
        (&other, "bob", Some("no_credential")),
    ] {
        assert_eq!(explain_for(admin, key).data()["code"], json!(code), "{key}");
    }
    for key in [&ours.id, "alice", "nobody", KEY] {
        assert_lacks(&explain_for(&other, key).expect(404).text(), KEY);
    }
    root.post(EXPLAIN, json!({"key": "bob", "request": "text"}))
        .expect(400);
}

#[test]
fn the_command_reads_a_running_gateways_store_and_creates_none() {
    let mocks = ProviderSet::new(3);
    let config = mocks.config("").replace(
        &api_keys_section(""),
        &api_keys_section("budgets: [{usd: 2, period: total}]"),
    ) + MODELS;
    let sandbox = Sandbox::new().sqlite().file("config.yaml", &config);
    let text = sandbox
        .run(&["explain", "--key", "alice", "--model", "fast"])
        .expect(0)
        .stdout;
    for part in [
        "Outcome     allowed",
        "Target 1    a/big",
        "Target 3    c/old",
        "2 left",
    ] {
        assert_has(&text, part);
    }
    assert!(!sandbox.path("llm-gateway-data").exists());
    assert_lacks(
        &sandbox.run(&["explain", "--key", KEY]).expect(1).stderr,
        KEY,
    );

    let mut gateway = sandbox.start_again();
    let key = gateway.mint(with(
        budget(1.0, json!({})),
        json!({"name": "bob", "allowedModels": ["a/*"]}),
    ));
    gateway.chat("fast").key(&key.secret).send().expect(200);
    gateway.report("usage");
    let explain_for = |model| {
        let arguments = [
            "explain",
            "config.yaml",
            "--key",
            "bob",
            "--model",
            model,
            "--prompt",
            "Hello there",
            "--json",
        ];
        serde_json::from_str::<Value>(&sandbox.run(&arguments).expect(0).stdout).unwrap()
    };
    let expected = explain(&gateway, &key, chat("fast"));
    assert_eq!(
        nanos(&expected["limits"][0]["remaining"]),
        1_000_000_000 - COMPLETION_COST
    );
    assert_eq!(explain_for("fast"), expected);
    gateway.stop();
    assert_eq!(explain_for("fast"), expected);
    assert_eq!(
        explain_for("b/small")["refusedBy"]["patterns"],
        json!(["a/*"])
    );
}
