use crate::support::*;

#[track_caller]
fn errors_of(config: &str) -> String {
    let output = Sandbox::new().env("EMPTY", "").check(config).expect(1);
    assert_eq!(output.stdout, "");
    for secret in [KEY, PROVIDER_KEY] {
        assert_lacks(&output.stderr, secret);
    }
    output.stderr
}

#[test]
fn a_keys_errors_give_the_path_the_name_and_what_to_do() {
    for (rules, path, advice) in [
        (
            "allowed_model: [a]",
            "allowed_model",
            "did you mean `allowed_models`?",
        ),
        ("allowed_models: ", "allowed_models", "is blank"),
        ("denied_models: ", "denied_models", "is blank"),
        ("allowed_models: ['gpt-[']", "allowed_models[0]", "`gpt-[`"),
        ("denied_models: 'a, b'", "denied_models", "as a list"),
        (
            "allowed_models: [a], allowed_models: [b]",
            "allowed_models",
            "twice",
        ),
        ("allowed_models: {a: b}", "allowed_models", "must be a list"),
        (
            "allowed_endpoints: [chats]",
            "allowed_endpoints[0]",
            "use one of",
        ),
        (
            "allowed_ips: [10.0.0.0/33]",
            "allowed_ips[0]",
            "10.0.0.0/33",
        ),
        (
            "denied_models: o3 gpt-4o",
            "denied_models",
            "looks like a list",
        ),
        ("enabled: maybe", "enabled", "true or false"),
        ("enabled: ", "enabled", "is blank"),
        ("expires_at: soon", "expires_at", "2027-06-30"),
        (
            "allowed_models: '${UNSET}'",
            "allowed_models",
            "UNSET is unset or empty",
        ),
        (
            "allowed_models: $EMPTY",
            "allowed_models",
            "EMPTY is unset or empty",
        ),
        ("allowed_models: '${A B}'", "allowed_models", "${NAME}"),
        (
            "limits: {request_per_minute: 1}",
            "limits.request_per_minute",
            "did you mean `requests_per_minute`?",
        ),
        (
            "limits: {max_concurrent: 0}",
            "limits.max_concurrent",
            "from 1",
        ),
        (
            "limits: {tokens_per_day: }",
            "limits.tokens_per_day",
            "is blank",
        ),
        (
            "budget: [{usd: 1, period: day}]",
            "budget",
            "did you mean `budgets`?",
        ),
        ("budgets: ", "budgets", "is blank"),
        ("budgets: [{usd: 1}]", "budgets[0]", "period"),
        (
            "budgets: [{usd: -1, period: day}]",
            "budgets[0].usd",
            "dollars",
        ),
        (
            "budgets: [{usd: .inf, period: day}]",
            "budgets[0].usd",
            "dollars",
        ),
        (
            "budgets: [{usd: 1, period: year}]",
            "budgets[0].period",
            "day, week, month or total",
        ),
        (
            "budgets: [{usd: 1, period: day, per: user}]",
            "budgets",
            "overall budget",
        ),
    ] {
        let errors = errors_of(&api_keys_section(rules));
        assert_has(&errors, &format!("api_keys.keys[0].{path} (alice): "));
        assert_has(&errors, advice);
    }
}

#[test]
fn validation_errors_are_reported_together() {
    let errors = errors_of(&format!(
        "listen: 8080
providers:
  open_ai: {{base_url: 'api.example/v1', api_key: \"{PROVIDER_KEY}\\nx\"}}
  openai: {{}}
  antropic: {{}}
  acme: {{type: openai-compat, headers: {{Host: x}}, ca_file: absent.pem, dialects: [gemini]}}
  groq: {{base_url: 'https://u:{PROVIDER_KEY}@x', timeouts: {{idle_seconds: 0}}}}
api_keys:
  keys:
    - {{name: a, key: {KEY}}}
    - {{name: a, key: ' {KEY} '}}
    - {{name: c, key: ''}}
    - {{name: d, key_sha256: abc}}
    - {{name: e}}
    - {{key: other}}
admin: {{tokens: [{{name: root, token: short, scopes: [all]}}]}}
tls: {{cert_file: config.yaml}}
loging: {{}}"
    ));
    for expected in [
        "listen: must be HOST:PORT",
        "providers.open_ai.base_url: must",
        "providers.open_ai.api_key: must be one line",
        "providers.openai: is given twice",
        "did you mean `anthropic`",
        "providers.acme: needs a `base_url`",
        "providers.acme.headers.Host: ",
        "providers.acme.ca_file: can't read",
        "providers.acme.dialects[0]: ",
        "providers.groq.base_url: can't hold a user",
        "providers.groq.timeouts.idle_seconds: ",
        "keys[1].name (a): is the name of an earlier entry",
        "keys[1].key (a): is the same as that of `a`",
        "keys[2].key (c): is empty",
        "keys[3].key_sha256 (d): must be 64 hex digits",
        "keys[4] (e): needs either `key` or `key_sha256`",
        "keys[5]: needs `name`",
        "admin.tokens[0].token (root): must have at least 24",
        "admin.tokens[0].scopes[0] (root): ",
        "tls.cert_file: holds no certificate",
        "tls: needs `key_file`",
        "loging: unknown field; did you mean `logging`?",
    ] {
        assert_has(&errors, expected);
    }
}

#[test]
fn a_syntax_error_gives_the_line() {
    assert_has(&errors_of("a: 1\nb: 2\n\tc: 3"), "line 3");
    assert_has(
        &errors_of("a: 1\nb: {key: ${KEY}}"),
        "Put a variable in quotes",
    );
    assert_has(&errors_of("a: 1\n---\nb: 2"), "more than one document");
    assert_has(&errors_of("a: 1\n---\n"), "line 2");
    assert_has(
        &errors_of(&api_keys_section(&format!(
            "denied_models: '{}'",
            "?".repeat(513)
        ))),
        "512 bytes",
    );
    assert_has(&errors_of("just words"), "must be a mapping");
}

#[test]
fn a_secret_in_the_wrong_field_is_not_printed() {
    for config in [
        format!("api_keys: {{keys: [{KEY}]}}"),
        format!("api_keys: {{keys: [{{name: {KEY}, key: alice}}]}}"),
        format!("api_keys: {{enabled: {PROVIDER_KEY}}}"),
        format!("providers: {{openai: {PROVIDER_KEY}}}"),
        format!("providers: {{openai: {{api_key:{PROVIDER_KEY}}}}}"),
        format!("providers: {{openai: {{api_key: !!int {PROVIDER_KEY}}}}}"),
        format!("providers: {{openai: {{type: {PROVIDER_KEY}}}}}"),
        format!("providers: {{openai: {{api_key: \"{PROVIDER_KEY}}}}}"),
    ] {
        assert_has(&errors_of(&config), "config.yaml is not valid");
    }
}

#[test]
fn zrok_settings_are_rejected_and_never_ignored() {
    for config in [
        "zrok: {share: {enabled: true}}",
        "providers: {local: {zrok_share_token: abc}}",
    ] {
        assert_has(&errors_of(config), "not supported");
    }
}

#[test]
fn check_warns_of_valid_settings_that_are_probably_mistakes() {
    for (config, warning) in [
        (api_keys_section("allowed_models: []"), "[] allows nothing"),
        (
            api_keys_section("allowed_routes: [coding]"),
            "no `allowed_models`",
        ),
        (
            api_keys_section("allowed_routes: [coding], allowed_models: a"),
            "no routes are configured",
        ),
        (
            api_keys_section("").replace(KEY, "abc"),
            "short enough to guess",
        ),
        (
            api_keys_section("").replace("sk-gw-", "legacy"),
            "does not start with `sk-gw-`",
        ),
        (String::new(), "open access"),
    ] {
        assert_has(&Sandbox::new().check(config).expect(0).stderr, warning);
    }
    assert_eq!(
        Sandbox::new().check(api_keys_section("")).expect(0).stderr,
        ""
    );
}

#[test]
fn an_incomplete_or_invalid_price_or_alert_is_rejected() {
    for (config, expected) in [
        ("prices: [{model: a, input: 1}]", "`output`"),
        (
            "prices: [{model: a, input: -1, output: 1}]",
            "prices[0].input",
        ),
        (
            "prices: [{model: a, input: 1, output: .nan}]",
            "prices[0].output",
        ),
        (
            "prices: [{model: a, input: 1, output: 1, cache_reads: 1}]",
            "did you mean `cache_read`?",
        ),
        ("alerts: {thresholds: [0.8]}", "webhook_url"),
        (
            "alerts: {webhook_url: 'http://127.0.0.1:1', thresholds: [80]}",
            "0.8 for 80%",
        ),
    ] {
        assert_has(&errors_of(config), expected);
    }
}

#[test]
fn a_shared_store_needs_its_master_key_in_the_config() {
    let errors = errors_of("store: {url: 'postgres://127.0.0.1:1/gateway'}");
    assert_has(&errors, "`master_key`");
}
