//! Rules, and what happens around any decision. The other layers are in `routing_layers`.

use crate::support::*;

pub const ROUTES: &str = "  routes:
    - {name: general, model: a/plain, description: all else, examples: [other]}
    - {name: coding, model: a/coder, description: programming, examples: [code]}
    - {name: cooking, model: a/chef, description: food, examples: [food]}
";

pub fn saying(text: &str) -> Value {
    json!({"model": "auto", "messages": [{"role": "user", "content": text}]})
}

/// As `route/method`.
#[track_caller]
pub fn routed(request: Request) -> String {
    let answer = request.send().expect(200);
    ["x-gateway-route", "x-gateway-routing-method"]
        .map(|it| answer.header(it).unwrap())
        .join("/")
}

pub fn say(gateway: &Gateway, text: &str) -> Request {
    gateway.post("/v1/chat/completions", &saying(text))
}

fn with_rules(fleet: &Fleet, rules: &str, more: &str) -> Gateway {
    let config = fleet
        .config("")
        .replace("[chat, responses]", "[chat, responses, messages]");
    Gateway::start(
        config + &format!("routing:\n{ROUTES}  heuristics: {{rules: [{rules}]}}\n{more}"),
    )
}

const DEBUG: &str = "{match: {keywords: [debug]}, route: coding}";

#[test]
fn a_decision_is_in_the_headers_the_log_and_the_metrics() {
    let fleet = Fleet::of(1);
    let gateway = with_rules(&fleet, DEBUG, "");
    assert_eq!(
        routed(say(&gateway, "Please DEBUG this")),
        "coding/heuristic"
    );
    assert_eq!(routed(say(&gateway, "debugger")), "general/default");
    let explicit = gateway.chat("a/mine").send().expect(200);
    assert_eq!(explicit.header("x-gateway-route"), None);
    assert_eq!(fleet.calls(), ["a/coder", "a/plain", "a/mine"]);

    let line = gateway.logged("method=heuristic");
    let start = " INFO semantic routing: key='alice' method=heuristic route='coding' model='a/coder' confidence=1.00 latency=";
    assert_has(&line, start);
    assert_has(&line, "ms cascade=[heuristic:coding] request_id=req_");
    assert_has(
        &gateway.logged("method=default"),
        "cascade=[heuristic:no_match,default:general]",
    );
    assert_has(
        &gateway.logged("method=explicit"),
        "route='' model='a/mine'",
    );
    assert_lacks(&gateway.log(), "DEBUG this");
    for labels in [
        r#"method="heuristic",route="coding""#,
        r#"method="default",route="general""#,
        r#"method="explicit""#,
    ] {
        assert_eq!(gateway.metric("routing_decisions_total", &[labels]), 1.0);
    }
    assert_eq!(gateway.get("/v1/models").json()["data"][0]["id"], "auto");
    gateway.get("/v1/models/auto").expect(200);
}

#[test]
fn each_condition_holds_in_each_dialect() {
    let user = |content: Value| json!([{"role": "user", "content": content}]);
    let said = |text: &str| json!({"messages": user(text.into())});
    let result =
        json!([{"type": "tool_result", "content": [{"type": "text", "text": "debug this"}]}]);
    let cases = [
        (
            "keywords: [debug, c++]",
            "chat/completions",
            said("in C++?"),
            true,
        ),
        (
            "keywords: [debug]",
            "chat/completions",
            json!({"messages": [{"role": "user", "content": "debug"}, {"role": "user", "content": "more"}]}),
            true,
        ),
        (
            "keywords: [debug]",
            "chat/completions",
            json!({"messages": [{"content": "debug", "role": "assistant"}, {"role": "system", "content": "debug"}]}),
            false,
        ),
        (
            "keywords: [debug]",
            "messages",
            json!({"messages": user(json!([{"type": "image"}, {"type": "text", "text": "debug"}]))}),
            true,
        ),
        (
            "keywords: [debug]",
            "messages",
            json!({"messages": user(result.clone())}),
            false,
        ),
        (
            "keywords: [debug]",
            "responses",
            json!({"input": "debug"}),
            true,
        ),
        (
            "keywords: [debug]",
            "responses",
            json!({"input": user(json!([{"type": "input_text", "text": "debug"}]))}),
            true,
        ),
        (
            "keywords: [debug], exclude: [code fences]",
            "chat/completions",
            said("debug, no Code Fences"),
            false,
        ),
        (
            "system_prompt_contains: Review",
            "chat/completions",
            json!({"messages": [{"role": "developer", "content": "a REVIEWER"}]}),
            true,
        ),
        (
            "system_prompt_contains: Review",
            "messages",
            json!({"system": [{"type": "text", "text": "review"}]}),
            true,
        ),
        (
            "system_prompt_contains: Review",
            "responses",
            json!({"instructions": "review"}),
            true,
        ),
        (
            "system_prompt_contains: Review",
            "chat/completions",
            said("review"),
            false,
        ),
        (
            "max_tokens_lt: 100",
            "chat/completions",
            json!({"max_completion_tokens": 99}),
            true,
        ),
        (
            "max_tokens_lt: 100",
            "responses",
            json!({"max_output_tokens": 99}),
            true,
        ),
        (
            "max_tokens_lt: 100",
            "messages",
            json!({"max_tokens": 100}),
            false,
        ),
        ("max_tokens_lt: 100", "chat/completions", json!({}), false),
        (
            "message_length_lt: 5",
            "chat/completions",
            said("éééé"),
            true,
        ),
        (
            "message_length_lt: 5",
            "messages",
            with(said("abc"), json!({"system": "de"})),
            false,
        ),
        (
            "message_length_lt: 5",
            "messages",
            json!({"messages": user(result)}),
            false,
        ),
        (
            "has_tools: true",
            "chat/completions",
            json!({"tools": [{"type": "function"}]}),
            true,
        ),
        (
            "has_tools: true",
            "responses",
            json!({"input": [{"type": "additional_tools", "tools": [{"type": "function"}]}]}),
            true,
        ),
        (
            "has_tools: true",
            "chat/completions",
            json!({"tools": []}),
            false,
        ),
        (
            "has_tools: false, keywords: [debug]",
            "chat/completions",
            said("debug"),
            true,
        ),
        (
            "has_tools: true, keywords: [debug]",
            "chat/completions",
            said("debug"),
            false,
        ),
    ];
    let fleet = Fleet::of(1);
    for same in cases.chunk_by(|a, b| a.0 == b.0) {
        let gateway = with_rules(
            &fleet,
            &format!("{{match: {{{}}}, route: coding}}", same[0].0),
            "",
        );
        for (conditions, path, body, holds) in same {
            let route = routed(gateway.post(&format!("/v1/{path}"), body));
            assert_eq!(
                route == "coding/heuristic",
                *holds,
                "{conditions} on {body}"
            );
            assert_eq!(
                fleet.providers[0].last().json(),
                with(
                    body.clone(),
                    json!({"model": if *holds { "coder" } else { "plain" }})
                )
            );
        }
    }
}

#[test]
fn the_first_rule_wins_and_the_default_route_can_be_any() {
    let rules = format!("{{match: {{keywords: [cake]}}, route: cooking}}, {DEBUG}");
    let gateway = with_rules(&Fleet::of(1), &rules, "  default_route: coding");
    assert_eq!(routed(say(&gateway, "debug my cake")), "cooking/heuristic");
    assert_eq!(routed(say(&gateway, "hello")), "coding/default");
}

#[test]
fn without_explicit_models_every_chat_is_routed_and_other_endpoints_never_are() {
    let fleet = Fleet::of(1);
    let gateway = with_rules(&fleet, DEBUG, "  allow_explicit_model: false");
    for model in ["a/mine", "unknown", ""] {
        assert_eq!(routed(gateway.chat(model)), "general/default");
    }
    assert_eq!(
        routed(gateway.post("/v1/messages/count_tokens", &saying("debug"))),
        "coding/heuristic"
    );
    gateway
        .post("/v1/embeddings", &json!({"model": "a/mine"}))
        .send()
        .expect(200);
    assert_eq!(
        fleet.calls(),
        ["a/plain", "a/plain", "a/plain", "a/coder", "a/mine"]
    );
    gateway
        .post("/v1/embeddings", &json!({}))
        .send()
        .expect(400);
    gateway
        .post("/v1/completions", &json!({"model": "auto"}))
        .send()
        .expect(404);
}

#[test]
fn a_route_or_its_model_that_the_key_may_not_use_is_refused_and_consumes_nothing() {
    let fleet = Fleet::of(1);
    let gateway = with_rules(&fleet, DEBUG, "");
    let (route, model) = (Some("route_not_allowed"), Some("model_not_allowed"));
    for (rules, for_coding, for_general) in [
        (json!({"allowedRoutes": ["coding"]}), None, route),
        (json!({"allowedRoutes": ["gen*"]}), route, None),
        (json!({"allowedRoutes": []}), route, route),
        (
            json!({"allowedRoutes": ["coding"], "allowedModels": ["a/plain"]}),
            model,
            route,
        ),
        (json!({"allowedModels": ["auto"]}), model, model),
        (json!({"deniedModels": ["auto"]}), model, model),
        (json!({"deniedModels": ["coder"]}), model, None),
    ] {
        let limits = json!({"requestsPerMinute": 2, "maxConcurrent": 1, "tokensPerMinute": 100});
        let key = gateway.mint(with(
            rules.clone(),
            json!({"limits": limits, "remaining": 2}),
        ));
        for (text, code) in [("debug", for_coding), ("hello", for_general)] {
            for _ in 0..code.map_or(1, |_| 9) {
                let answer = say(&gateway, text).key(&key.secret).send();
                assert_eq!(
                    answer.json()["error"]["code"],
                    json!(code),
                    "{rules} {text}"
                );
                assert_eq!(answer.status, code.map_or(200, |_| 403));
            }
            assert_eq!(fleet.calls().len(), usize::from(code.is_none()));
        }
    }
    let key = gateway.mint(json!({"allowedRoutes": []}));
    gateway.chat("a/coder").key(&key.secret).send().expect(200);
}

#[test]
fn a_routed_request_counts_once_against_its_limits_and_is_told_of_them() {
    let gateway = with_rules(&Fleet::of(1), DEBUG, "");
    let key = gateway.mint(
        json!({"limits": {"requestsPerMinute": 2, "tokensPerMinute": 1000, "maxConcurrent": 1}}),
    );
    for (status, requests) in [(200, "1"), (200, "0"), (429, "0")] {
        let answer = say(&gateway, "debug")
            .key(&key.secret)
            .send()
            .expect(status);
        assert_eq!(
            answer.header("x-ratelimit-remaining-requests"),
            Some(requests)
        );
        assert!(status == 200 || answer.header("x-ratelimit-remaining-tokens") == Some("964"));
    }
    assert_eq!(gateway.metric("routing_decisions_total", &[]), 2.0);
}

#[test]
fn a_route_can_lead_to_a_named_model_and_a_reload_changes_it() {
    let fleet = Fleet::of(2);
    fleet.set(&[Mood::Status(500)]);
    let config = |route: &str| {
        let models = "models: [{name: fast, targets: [{provider: a, model: m}], fallbacks: [b/m]}]";
        fleet.config("") + &format!("{models}\nrouting: {{routes: [{route}]}}")
    };
    let gateway = Gateway::start(config("{name: \"l'été\", model: fast}"));
    assert_eq!(routed(say(&gateway, "hello")), "l'%C3%A9t%C3%A9/default");
    gateway.logged(r"route='l\'été' model='fast'");
    gateway.reload(&config("{name: new, model: b/n}"));
    assert_eq!(routed(say(&gateway, "hello")), "new/default");
    assert_eq!(fleet.calls(), ["a/m", "b/m", "b/n"]);

    gateway.reload(&config(""));
    say(&gateway, "hello").send().expect(404);
    assert_lacks(&gateway.get("/v1/models").text(), "auto");
}
