//! Each provider is simulated from its reported behaviour, and not from the gateway's catalog.

use crate::api::provider_keys::{PROVIDER_KEYS, STORED_KEY, key_checking_provider};
use crate::support::*;

const GOOD: &str = "sk-good+0123456789/abcdef";

#[derive(Clone, Copy, PartialEq)]
enum KeyCheck {
    /// This route needs the key as a bearer; every other is public.
    NeedsKeyAt(&'static str),
    LikeAnthropic,
    OpenRouter,
    Google,
    Zai,
    /// Its list is public, and it checks the key before the body of a chat.
    KeyBeforeBody,
    /// It has no probe, and must get no request.
    NotProbed,
}
use KeyCheck::*;

const PROVIDERS: [(KeyCheck, &str); 8] = [
    (
        NeedsKeyAt("/models"),
        "openai deepseek groq xai zhipu zhipu-coding cerebras nebius copilot mistral cohere together azure",
    ),
    (NeedsKeyAt("/api_keys/rate_limits"), "venice"),
    (LikeAnthropic, "anthropic kimi-coding minimax minimax-china"),
    (OpenRouter, "openrouter"),
    (Google, "gemini"),
    (Zai, "zai"),
    (
        KeyBeforeBody,
        "aihubmix avian cortecs huggingface ionet opencode-go opencode-zen qiniucloud synthetic fireworks moonshot",
    ),
    (
        NotProbed,
        "bedrock vercel vertexai chutes neuralwatt local ollama vllm echo openai-compat",
    ),
];

fn simulate(key_check: KeyCheck) -> Provider {
    Provider::serve(None, move |received, connection| {
        let is_bearer = received.header("authorization") == Some(&format!("Bearer {GOOD}"))
            || received.path().starts_with("/openai/v1/")
                && received.header("api-key") == Some(GOOD);
        let is_at = |path| received.path().ends_with(path);
        let status = match key_check {
            NeedsKeyAt(path) if is_at(path) && !is_bearer => 401,
            LikeAnthropic if received.path() != "/v1/models" => 404,
            LikeAnthropic if received.header("anthropic-version").is_none() => 400,
            LikeAnthropic if received.header("x-api-key") != Some(GOOD) => 401,
            OpenRouter if !is_at("/models") && !is_bearer => 401,
            OpenRouter if is_at("/credits") => 403,
            Google if received.path() != "/v1beta/models?key=sk-good%2B0123456789%2Fabcdef" => 400,
            Zai if is_bearer => 400,
            Zai => 401,
            KeyBeforeBody if is_at("/chat/completions") && !is_bearer => 401,
            KeyBeforeBody if received.text() == r#"{"__gateway_probe__":true}"# => 400,
            _ => 200,
        };
        connection.json(status, &json!({}));
    })
}

fn responding_with(status: u16) -> Provider {
    Provider::serve(None, move |_, connection| {
        connection.json(status, &json!({}))
    })
}

#[track_caller]
fn verdict(gateway: &Gateway, provider: &str, key: &str, at: &Provider) -> String {
    let body = json!({"provider": provider, "apiKey": key, "baseUrl": at.url});
    let result = gateway
        .admin()
        .post(&format!("{PROVIDER_KEYS}/validate"), body)
        .data();
    let [status, reason, message] =
        ["status", "reason", "message"].map(|field| result[field].as_str().unwrap());
    let start = [
        ("verified", "Key is valid"),
        ("unverified", "Not verified"),
        ("invalid", "Authentication failed"),
    ];
    assert!(
        start
            .iter()
            .any(|(of, words)| status == *of && message.starts_with(words)),
        "{result}"
    );
    assert_eq!(result["success"], status == "verified");
    assert_lacks(message, key);
    format!("{status} {reason}")
}

fn probed() -> impl Iterator<Item = (KeyCheck, &'static str)> {
    let with_probe = PROVIDERS
        .into_iter()
        .filter(|(key_check, _)| *key_check != NotProbed);
    with_probe.flat_map(|(key_check, ids)| ids.split(' ').map(move |id| (key_check, id)))
}

#[test]
fn every_row_of_the_catalog_is_simulated() {
    let listing = Sandbox::new().run(&["providers", "list"]).expect(0).stdout;
    let mut listed: Vec<_> = listing
        .lines()
        .skip(1)
        .filter_map(|line| line.split(' ').next())
        .collect();
    let mut simulated: Vec<_> = PROVIDERS
        .iter()
        .flat_map(|(_, ids)| ids.split(' '))
        .collect();
    listed.sort();
    simulated.sort();
    assert_eq!(listed, simulated);
}

#[test]
fn a_good_key_is_verified_and_a_wrong_one_invalid() {
    let gateway = Gateway::start(admin_section());
    for (key_check, id) in probed().chain([(Google, "google")]) {
        let provider = simulate(key_check);
        assert_eq!(
            verdict(&gateway, id, GOOD, &provider),
            "verified accepted",
            "{id}"
        );
        assert_eq!(
            verdict(&gateway, id, "sk-wrong", &provider),
            "invalid rejected",
            "{id}"
        );
    }
}

#[test]
fn a_provider_that_treats_every_key_alike_is_never_verified_or_invalid() {
    let gateway = Gateway::start(admin_section());
    for status in [200, 204, 302, 402, 404, 422, 429, 500] {
        let provider = responding_with(status);
        for (_, id) in probed() {
            assert!(
                verdict(&gateway, id, GOOD, &provider).starts_with("unverified"),
                "{id} {status}"
            );
        }
    }
    assert_eq!(
        verdict(&gateway, "openai", GOOD, &responding_with(200)),
        "unverified control_not_rejected"
    );
    assert_eq!(
        verdict(&gateway, "zai", GOOD, &responding_with(400)),
        "unverified control_not_rejected"
    );
}

#[test]
fn a_billing_rate_limit_or_server_error_leaves_a_good_key_unverified() {
    let gateway = Gateway::start(admin_section());
    for status in [402, 408, 429, 500, 503] {
        let provider = Provider::serve(None, move |received, connection| {
            let is_good = format!("{:?}", received.head).contains("abcdef");
            connection.json(if is_good { status } else { 401 }, &json!({}));
        });
        for (_, id) in probed() {
            assert!(
                verdict(&gateway, id, GOOD, &provider).starts_with("unverified"),
                "{id} {status}"
            );
        }
    }
}

#[test]
fn a_provider_that_never_responds_is_unreachable() {
    let gateway = Gateway::start(admin_section() + "probes: {timeout_seconds: 0.05}");
    let silent = Provider::serve(None, |_, connection| connection.wait_for_hang_up());
    let stalled = Provider::serve(None, |_, connection| {
        connection.start_chunks(200, "application/json");
        connection.wait_for_hang_up();
    });
    for (_, id) in probed() {
        assert_eq!(
            verdict(&gateway, id, GOOD, &silent),
            "unverified unreachable",
            "{id}"
        );
    }
    assert_eq!(
        verdict(&gateway, "openai", GOOD, &stalled),
        "unverified unreachable"
    );
}

#[test]
fn providers_without_a_probe_are_sent_nothing() {
    let (gateway, provider) = (Gateway::start(admin_section()), responding_with(200));
    let (_, ids) = PROVIDERS
        .into_iter()
        .find(|(key_check, _)| *key_check == NotProbed)
        .unwrap();
    for id in ids
        .split(' ')
        .filter(|id| !["bedrock", "vercel"].contains(id))
    {
        assert_eq!(
            verdict(&gateway, id, GOOD, &provider),
            "unverified no_probe",
            "{id}"
        );
    }
    for (id, key) in [
        ("bedrock", "ABSKabc"),
        ("bedrock", "bedrock-api-key-abc"),
        ("vercel", "vck_abc"),
    ] {
        assert_eq!(
            verdict(&gateway, id, key, &provider),
            "unverified format_only"
        );
        assert_eq!(
            verdict(&gateway, id, GOOD, &provider),
            "invalid wrong_prefix"
        );
    }
    assert_eq!(provider.connections(), 0);
}

#[test]
fn a_response_that_is_not_about_the_key_is_unverified() {
    let gateway = Gateway::start(admin_section() + "probes: {control: false}");
    let page = "<html>".to_owned() + &"x".repeat(5 << 20);
    for (status, body, expected) in [
        (200, page.clone(), "inconclusive"),
        (401, page, "inconclusive"),
        (403, "<html>Checking your browser".into(), "inconclusive"),
        (403, "\u{FEFF}\n<!DOCTYPE html>".into(), "inconclusive"),
        (403, "Blocked\n<HTML>".into(), "inconclusive"),
        (403, " ".repeat(1 << 20) + "<html>", "inconclusive"),
        (
            403,
            r#"{"error":"Missing scopes: api.model.read"}"#.into(),
            "missing_scope",
        ),
        (
            401,
            r#"{"error":"Missing scopes: model.read"}"#.into(),
            "missing_scope",
        ),
    ] {
        let provider = Provider::serve(None, move |_, connection| {
            connection.respond(status, &[], &body)
        });
        assert_eq!(
            verdict(&gateway, "openai", GOOD, &provider),
            format!("unverified {expected}")
        );
    }
    let untrusted = Provider::serve(Some(Authority::new().server()), |_, connection| {
        connection.completion()
    });
    assert_eq!(
        verdict(&gateway, "gemini", GOOD, &untrusted),
        "unverified unreachable"
    );

    let open = responding_with(200);
    assert_eq!(
        verdict(&gateway, "openai", GOOD, &open),
        "verified accepted"
    );
    assert_eq!(open.requests().len(), 1);
}

#[test]
fn the_probe_comes_from_the_config_then_the_providers_name_then_its_type() {
    let provider = simulate(NeedsKeyAt("/api_keys/rate_limits"));
    let entry = |more| provider.entry(&format!("type: openai-compat, {more}"));
    let providers = format!(
        "providers: {{venice: {}, groq: {}, acme: {}}}\n",
        entry(""),
        entry("probe: none"),
        entry("probe: auto")
    );
    let gateway = Gateway::start(providers + &admin_section());
    assert_eq!(
        verdict(&gateway, "venice", GOOD, &provider),
        "verified accepted"
    );
    assert_eq!(
        verdict(&gateway, "groq", GOOD, &provider),
        "unverified no_probe"
    );
    assert_eq!(
        verdict(&gateway, "acme", GOOD, &provider),
        "unverified no_probe"
    );
    assert_eq!(
        verdict(&gateway, "acme", GOOD, &simulate(KeyBeforeBody)),
        "verified accepted"
    );
}

#[test]
fn a_key_that_serves_traffic_is_not_invalid_whatever_its_providers_name() {
    // Accepts the key only on the paths and in the headers that real traffic uses.
    let provider = Provider::serve(None, |received, connection| {
        let is_good = match received.path() {
            "/v1/chat/completions" => {
                received.header("authorization") == Some(&format!("Bearer {GOOD}"))
            }
            "/v1/messages" | "/v1/models" => {
                received.header("x-api-key") == Some(GOOD)
                    && received.header("authorization").is_some()
            }
            path => path.starts_with("/openai/v1/") && received.header("api-key") == Some(GOOD),
        };
        connection.json(if is_good { 200 } else { 401 }, &json!({}));
    });
    let (chats, messages) = ("/v1/chat/completions", "/v1/messages");
    for (name, fields, route, expected) in [
        ("azure", "type: openai-compat", chats, "unverified no_probe"),
        (
            "gemini",
            "type: openai-compat",
            chats,
            "unverified no_probe",
        ),
        (
            "anthropic",
            "type: openai-compat",
            chats,
            "unverified no_probe",
        ),
        (
            "bedrock",
            "type: openai-compat",
            chats,
            "unverified no_probe",
        ),
        ("openai", "type: azure", chats, "verified accepted"),
        (
            "groq",
            "dialects: [messages]",
            messages,
            "verified accepted",
        ),
    ] {
        let entry = provider.entry(fields).replace(PROVIDER_KEY, GOOD);
        let gateway =
            Gateway::start(format!("providers: {{{name}: {entry}}}\n") + &admin_section());
        gateway
            .post(route, &chat(&format!("{name}/m")))
            .send()
            .expect(200);
        assert_eq!(verdict(&gateway, name, GOOD, &provider), expected, "{name}");
    }
}

#[test]
fn an_audit_that_times_out_prints_what_it_had_seen() {
    let provider = Provider::new(|_, connection| connection.wait_for_hang_up());
    let command = ["providers", "audit", "--base-url", &provider.url];
    let stdout = Sandbox::new()
        .run_with_input(&command, GOOD)
        .expect(1)
        .stdout;
    assert_has(&stdout, "GET /models with a wrong key: 200");
    assert_has(
        &stdout,
        "POST /chat/completions with a wrong key: no response",
    );
}

#[test]
fn a_test_that_needs_no_key_from_stdin_gives_up_on_a_silent_pipe() {
    let url = key_checking_provider().url;
    let config = format!(
        "providers: {{openai: {{base_url: '{url}', api_key: {STORED_KEY}}}, vllm: {{base_url: '{url}'}}}}"
    );
    let sandbox = Sandbox::new().file("config.yaml", config);
    for (name, outcome) in [("openai", "openai: verified"), ("vllm", "vllm: unverified")] {
        let output = sandbox
            .run_with_silent_input(&["providers", "test", name])
            .expect(0);
        assert_has(&output.stdout, outcome);
        assert_has(&output.stderr, "nothing came on stdin");
    }
}

#[test]
fn the_audit_prints_what_it_saw_and_the_line_for_the_config() {
    let audit = |provider: Provider, key| {
        Sandbox::new().run_with_input(&["providers", "audit", "--base-url", &provider.url], key)
    };
    for (key_check, received, line) in [
        (
            NeedsKeyAt("/models"),
            "GET /models with a wrong key: 401",
            "probe: auth_gated",
        ),
        (
            KeyBeforeBody,
            "POST /chat/completions with the given key: 400",
            "probe: chat_malformed",
        ),
        (
            NotProbed,
            "POST /chat/completions with a wrong key: 200",
            "probe: none",
        ),
    ] {
        let stdout = audit(simulate(key_check), GOOD).expect(0).stdout;
        assert_has(&stdout, received);
        assert_has(&stdout, line);
        assert_lacks(&stdout, GOOD);
    }
    assert_lacks(
        &audit(responding_with(503), GOOD).expect(1).stdout,
        "probe:",
    );
    assert_lacks(
        &audit(simulate(KeyBeforeBody), "sk-wrong").expect(1).stdout,
        "probe:",
    );
    let rate_limited = Provider::serve(None, |received, connection| {
        let status = match received.header("authorization") {
            _ if received.path().ends_with("/models") => 200,
            Some(bearer) if bearer.ends_with(GOOD) => 429,
            _ => 401,
        };
        connection.json(status, &json!({}));
    });
    assert_lacks(&audit(rate_limited, GOOD).expect(1).stdout, "probe:");
    assert_has(&audit(responding_with(200), "").expect(1).stderr, "stdin");
}

#[test]
fn the_commands_exit_with_1_only_for_an_invalid_key() {
    let (provider, down) = (key_checking_provider(), responding_with(500));
    let config = |key| {
        format!(
            "providers:\n  open_ai: {{base_url: '{}', api_key: {key}}}\n  groq: {}",
            provider.url,
            down.entry("")
        )
    };
    let sandbox = Sandbox::new().file("config.yaml", config(STORED_KEY));
    let test = |name, stdin| sandbox.run_with_input(&["providers", "test", name], stdin);
    assert_has(&test("openai", "").expect(0).stdout, "openai: verified");
    assert_has(
        &test("openai", "sk-wrong\n").expect(1).stdout,
        "openai: invalid",
    );
    assert_has(&test("groq", "").expect(0).stdout, "groq: unverified");
    assert_has(
        &test("vercel", "vck_abc\r\n").expect(0).stdout,
        "format_only",
    );
    assert_lacks(&test(STORED_KEY, "").expect(1).stderr, STORED_KEY);

    let checked = sandbox.run(&["check", "--probe"]).expect(0).stdout;
    assert_has(&checked, "openai: verified");
    assert_has(&checked, "groq: unverified");
    sandbox.write("config.yaml", config("sk-wrong"));
    sandbox.run(&["check"]).expect(0);
    sandbox.run(&["check", "--probe"]).expect(1);
}
