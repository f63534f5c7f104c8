//! The semantic and classifier layers, against a mock provider. `suites/real` tests real models.

use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use crate::pipeline::failover::dead_url;
use crate::routing::rules::{ROUTES, auto_request, route_of};
use crate::support::*;

/// A mock embedding and chat model. It embeds a text as its counts of `other`, `code`, `food` and
/// `noise`. As the classifier, it replies with whatever follows `say:` in the user's message.
pub struct RoutingProvider {
    pub provider: Provider,
    fault: Arc<Mutex<Option<Fault>>>,
}

type Fault = fn(&mut ProviderConnection);

impl RoutingProvider {
    pub fn new() -> Self {
        let fault = Arc::new(Mutex::new(None::<Fault>));
        let shared = fault.clone();
        let provider = Provider::new(move |received, connection| {
            let (request, fault) = (received.json(), *shared.lock().unwrap());
            let usage = json!({"prompt_tokens": 11, "completion_tokens": 7});
            match (fault, request["input"].as_array()) {
                (Some(fault), _) => fault(connection),
                (None, Some(texts)) => {
                    let entry = |(index, text): (usize, &Value)| {
                        let count = |word| text.as_str().unwrap().matches(word).count();
                        json!({"index": index, "embedding": (["other", "code", "food", "noise"].map(count))})
                    };
                    let data: Value = texts.iter().enumerate().rev().map(entry).collect();
                    connection.json(200, &json!({"data": data, "usage": usage}));
                }
                (None, None) => {
                    let reply = request["messages"][1]["content"]
                        .as_str()
                        .unwrap()
                        .split("say:")
                        .nth(1);
                    connection.json(
                        200,
                        &json!({"choices": [{"message": {"content": reply}}], "usage": usage}),
                    );
                }
            }
        });
        Self { provider, fault }
    }

    pub fn set_fault(&self, fault: Option<Fault>) {
        *self.fault.lock().unwrap() = fault;
    }

    /// A config in which provider `a` serves the routes' models, and this mock is provider `b`.
    pub fn config(&self, layers: &[&str]) -> String {
        let mocks = ProviderSet::new(2);
        let layers: String = layers.iter().map(|layer| format!("  {layer}\n")).collect();
        mocks
            .config("")
            .replace(&mocks.providers[1].url, &self.provider.url)
            + "routing:\n"
            + &layers
            + ROUTES
    }

    pub fn calls(&self) -> usize {
        self.provider.requests().len()
    }
}

pub const SEMANTIC: &str = "semantic: {provider: b, model: embedder}";
pub const CLASSIFIER: &str = "classifier: {provider: b, model: judge}";
pub const COOKING: &str = r#"say:{"category": "cooking", "confidence": 0.9}"#;

#[test]
fn a_high_score_decides_and_only_an_ambiguous_one_calls_the_classifier() {
    let mock = RoutingProvider::new();
    let rule = "heuristics: {rules: [{match: {keywords: [urgent]}, route: general}]}";
    let gateway = Gateway::start(mock.config(&[rule, SEMANTIC, CLASSIFIER]));
    for (text, route, calls, cascade) in [
        ("urgent code", "general/heuristic", 0, "heuristic:general"),
        (
            "code code noise",
            "coding/semantic",
            1,
            "heuristic:no_match,semantic:coding:0.89",
        ),
        (
            "code noise",
            "cooking/classifier",
            2,
            "heuristic:no_match,semantic:coding:0.71:ambiguous,classifier:cooking:0.90",
        ),
        (
            "code noise noise",
            "general/default",
            1,
            "heuristic:no_match,semantic:coding:0.45:too_low,default:general",
        ),
    ] {
        let before = mock.calls();
        assert_eq!(
            route_of(auto_request(&gateway, &format!("{text} {COOKING}"))),
            route
        );
        assert_eq!(mock.calls() - before, calls, "{text}");
        gateway.logged(&format!("cascade=[{cascade}]"));
    }
    assert_has(&gateway.logged("method=semantic"), "confidence=0.89");
}

#[test]
fn each_comparison_has_its_own_best_route() {
    let mock = RoutingProvider::new();
    let routes = "  routes:
    - {name: nearest, model: a/m, examples: [code, noise, noise]}
    - {name: around, model: a/m, examples: [code food, code other]}
    - {name: steady, model: a/m, examples: [code code code food food noise noise]}
    - {name: without, model: a/m}
";
    for (comparison, route) in [
        ("max", "nearest"),
        ("centroid", "around"),
        ("average", "steady"),
    ] {
        let layer = format!(
            "semantic: {{provider: b, model: e, comparison: {comparison}, threshold: 0.1}}"
        );
        let gateway = Gateway::start(mock.config(&[&layer]).replace(ROUTES, routes));
        assert_eq!(
            route_of(auto_request(&gateway, "code")),
            format!("{route}/semantic")
        );
    }
}

#[test]
fn the_layers_read_the_start_of_the_last_user_message_that_has_text() {
    let mock = RoutingProvider::new();
    let gateway = Gateway::start(mock.config(&[SEMANTIC]));
    let image =
        json!({"role": "user", "content": [{"type": "image_url", "image_url": {"url": "data:,"}}]});
    let user = |text: &str| json!({"role": "user", "content": text});
    let route_for = |messages: Value| {
        route_of(gateway.post("/v1/chat/completions", &json!({"messages": messages})))
    };
    let reply = json!({"role": "assistant", "content": "code"});
    assert_eq!(
        route_for(json!([user("code"), user("food"), reply, image, user(" ")])),
        "cooking/semantic"
    );

    let start = "код".repeat(681) + " code";
    assert_eq!(
        route_for(json!([user(&(start.clone() + &"food ".repeat(400_000)))])),
        "coding/semantic"
    );
    assert_eq!(mock.provider.last().json()["input"], json!([start]));

    let before = mock.calls();
    for without_text in [
        json!([]),
        json!([image]),
        json!([user("")]),
        json!(null),
        json!([7, [], "x"]),
    ] {
        assert_eq!(route_for(without_text), "general/default");
    }
    assert_eq!(mock.calls(), before);
}

#[test]
fn the_classifier_gets_the_descriptions_and_only_a_confident_known_route_is_accepted() {
    let mock = RoutingProvider::new();
    let gateway = Gateway::start(mock.config(&[CLASSIFIER]));
    for (reply, is_accepted) in [
        (
            "```json\n{\"category\": \"CODING\", \"confidence\": 0.7}\n```",
            true,
        ),
        (
            r#"Sure! {"confidence": "1", "category": " coding"} Enjoy."#,
            true,
        ),
        (r#"{"category": "coding", "confidence": 0.69}"#, false),
        (r#"{"category": "coding", "confidence": 70}"#, false),
        (r#"{"category": "coding"}"#, false),
        (r#"{"category": "poetry", "confidence": 1}"#, false),
        ("coding", false),
    ] {
        let route = route_of(auto_request(&gateway, &format!("say:{reply}")));
        assert_eq!(
            route,
            if is_accepted {
                "coding/classifier"
            } else {
                "general/default"
            },
            "{reply}"
        );
    }
    let request = mock.provider.last().json();
    assert_has(
        request["messages"][0]["content"].as_str().unwrap(),
        "- coding: programming\n",
    );
    assert_eq!(
        (&request["model"], &request["max_tokens"]),
        (&json!("judge"), &json!(1024))
    );
    assert_eq!(
        gateway.metric("routing_failures_total", &["reason=\"nonsense\""]),
        4.0
    );
}

#[test]
fn a_layer_that_fails_times_out_or_is_malformed_gives_the_default_route_and_is_counted() {
    let faults: [(&str, Fault); 7] = [
        ("error", |connection| connection.json(500, &json!({}))),
        ("error", |connection| connection.json(401, &json!({}))),
        ("timeout", ProviderConnection::wait_for_hang_up),
        ("nonsense", |connection| {
            connection.respond(200, &[], "Sorry?")
        }),
        ("nonsense", |connection| connection.json(200, &json!([1]))),
        ("nonsense", |connection| {
            connection.json(200, &json!({"data": [{"embedding": [0, 0, 0, 0]}]}))
        }),
        ("nonsense", |connection| {
            connection.json(200, &json!({"data": [{"embedding": [0, 1]}]}))
        }),
    ];
    for (name, layer) in [("semantic", SEMANTIC), ("classifier", CLASSIFIER)] {
        let mock = RoutingProvider::new();
        let gateway = Gateway::start(mock.config(&[&layer.replace('}', ", timeout_ms: 1500}")]));
        let text = format!("food {COOKING}");
        for (reason, fault) in faults {
            let labels = format!("layer=\"{name}\",reason=\"{reason}\"");
            let before = gateway.metric("routing_failures_total", &[&labels]);
            mock.set_fault(Some(fault));
            assert_eq!(route_of(auto_request(&gateway, &text)), "general/default");
            assert_eq!(
                gateway.metric("routing_failures_total", &[&labels]),
                before + 1.0,
                "{labels}"
            );
        }
        mock.set_fault(None);
        eventually("the layer recovered", || {
            route_of(auto_request(&gateway, &text)) == format!("cooking/{name}")
        });
    }
}

#[test]
fn examples_are_embedded_when_the_provider_is_back_and_a_reload_embeds_only_new_ones() {
    let mock = RoutingProvider::new();
    mock.set_fault(Some(ProviderConnection::hang_up));
    let config = mock.config(&[SEMANTIC]);
    let gateway = Gateway::start(&config);
    gateway.logged("the routes' examples are not embedded");
    assert_eq!(route_of(auto_request(&gateway, "code")), "general/default");
    mock.set_fault(None);
    eventually("the semantic layer chose a route", || {
        route_of(auto_request(&gateway, "code")) == "coding/semantic"
    });

    let before = mock.calls();
    gateway.reload(&config.replace("[food]", "[noise]"));
    eventually("the new example was embedded", || mock.calls() > before);
    assert_eq!(mock.provider.last().json()["input"], json!(["noise"]));
    assert_eq!(
        route_of(auto_request(&gateway, "noise")),
        "cooking/semantic"
    );
}

#[test]
fn results_are_cached_until_they_expire_or_are_evicted_unless_the_cache_is_off() {
    for (layer, flag) in [
        (SEMANTIC, "cache_embeddings"),
        (CLASSIFIER, "cache_results"),
    ] {
        let mock = RoutingProvider::new();
        let config = |more: &str| mock.config(&[&layer.replace('}', &format!(", {more}}}"))]);
        let gateway =
            Sandbox::at(ProviderSet::START).start(config("cache_ttl: 600, cache_size: 1"));
        let calls_for = |texts: &[&str]| {
            let before = mock.calls();
            for text in texts {
                assert!(
                    route_of(auto_request(&gateway, &format!("food {text} {COOKING}")))
                        .starts_with("cooking")
                );
            }
            mock.calls() - before
        };
        assert_eq!(calls_for(&["a", "a", "a"]), 1);
        gateway.sandbox.set_clock("2030-01-01T00:11:00Z");
        assert_eq!(calls_for(&["a", "a"]), 1);
        assert!(calls_for(&["b", "c", "a", "b", "c"]) >= 4);
        gateway.reload(&config(&format!("{flag}: false")));
        assert_eq!(calls_for(&["a", "a"]), 2);
    }
}

#[test]
fn the_key_pays_for_routing_despite_its_allowlist_and_even_if_its_route_is_rejected() {
    let mock = RoutingProvider::new();
    let gateway = Gateway::start(mock.config(&[SEMANTIC, CLASSIFIER]));
    let rules = json!({"allowedModels": ["a/*"], "allowedRoutes": ["coding"], "limits": {"requestsPerMinute": 2, "maxConcurrent": 1}});
    let key = gateway.mint(with(budget(9.0, json!({})), rules));
    assert_eq!(
        route_of(auto_request(&gateway, "code").key(&key.secret)),
        "coding/semantic"
    );
    assert_eq!(gateway.spent(&key), 2 * COMPLETION_COST);
    let rejected = auto_request(&gateway, &format!("code noise {COOKING}"))
        .key(&key.secret)
        .send();
    assert_has(
        &rejected.expect_error(403, "route_not_allowed"),
        "`cooking`",
    );
    assert_eq!(gateway.spent(&key), 4 * COMPLETION_COST);
    let rows = gateway.report("usage?groupBy=model");
    let requests =
        |model| rows.iter().find(|row| row["model"] == model).unwrap()["requests"].clone();
    assert_eq!(["embedder", "judge", "coder"].map(requests), [2, 1, 1]);

    let before = mock.calls();
    auto_request(&gateway, "food")
        .key(&key.secret)
        .send()
        .expect_error(429, "rate_limit_exceeded");
    assert_eq!(mock.calls(), before);
}

#[test]
fn a_routing_call_that_would_exceed_the_budget_is_not_made() {
    let mock = RoutingProvider::new();
    let gateway = Gateway::start(mock.config(&[CLASSIFIER]));
    let key = gateway.mint(budget(0.000_001, json!({"models": ["judge"]})));
    assert_eq!(
        route_of(auto_request(&gateway, COOKING).key(&key.secret)),
        "general/default"
    );
    gateway.logged("cascade=[classifier:refused,default:general]");
    assert_eq!(mock.calls(), 0);
}

#[cfg(feature = "builtin-embeddings")]
#[test]
fn a_failed_model_download_gives_the_default_route_and_leaves_no_partial_files() {
    let truncated = Provider::serve(None, |_, connection| {
        connection.head(200, &[("content-length", "1000")]);
        connection.write("half");
        connection.hang_up();
    });
    let junk = Provider::serve(None, |_, connection| connection.respond(200, &[], "<html>"));
    let altered = Provider::serve(None, |received, connection| match received.path() {
        "/cdn?signed=1" => connection.respond(200, &[], "other"),
        _ => connection.respond(
            302,
            &[
                ("location", "/cdn?signed=1"),
                ("x-linked-etag", &"ab".repeat(32)),
            ],
            "",
        ),
    });
    for (url, reason) in [
        (&truncated.url, "broke"),
        (&junk.url, "can't load"),
        (&altered.url, "checksum"),
        (&dead_url(), "no connection"),
    ] {
        let sandbox = Sandbox::new().env("HF_HOME", "hf").env("HF_ENDPOINT", url);
        let gateway = sandbox.start(RoutingProvider::new().config(&["semantic: {}"]));
        assert_has(&gateway.logged("examples are not embedded"), reason);
        let files = std::fs::read_dir(sandbox.path("hf/llm-gateway")).unwrap();
        let files = Vec::from_iter(files.map(|file| file.unwrap().path()));
        let is_lock = |file: &PathBuf| file.is_file() && file.extension() == Some("lock".as_ref());
        assert!(!files.is_empty() && files.iter().all(is_lock), "{files:?}");
        assert_eq!(route_of(auto_request(&gateway, "code")), "general/default");
    }
    assert_eq!(
        truncated.requests()[0].path(),
        "/Xenova/all-MiniLM-L6-v2/resolve/main/onnx/model.onnx"
    );
}
