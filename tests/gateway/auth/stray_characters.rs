//! A pattern with a character that no model's name has is rejected wherever it is written.

use crate::store::lifecycle::ExternalConnection;
use crate::support::*;

const STRAY: [(&str, &str); 7] = [
    ("“*-pro”", "U+201C"),
    ("\"gpt-*\"", "U+0022"),
    ("gpt-5-pro;o3", "`;`"),
    ("o3|o4", "`|`"),
    ("gpt–5", "U+2013"),
    ("o3\u{200b}", "U+200B"),
    ("gpt-{4o,5},o3", "`,`"),
];

#[test]
fn the_config_rejects_a_stray_character_and_names_it() {
    for (pattern, character) in STRAY {
        for config in [
            api_keys_section(&format!("denied_models: ['{pattern}']")),
            api_keys_section(&format!("allowed_models: ['{pattern}']")),
            api_keys_section(&format!(
                "budgets: [{{usd: 1, period: day, models: ['{pattern}']}}]"
            )),
            format!("prices: [{{model: '{pattern}', input: 1, output: 1}}]"),
            format!("providers: {{echo: {{models: ['{pattern}']}}}}"),
        ] {
            assert_has(&Sandbox::new().check(config).expect(1).stderr, character);
        }
    }
}

#[test]
fn the_api_and_the_console_reject_a_stray_character_and_name_it() {
    let gateway = Gateway::with_prices(&Provider::plain());
    let admin = gateway.admin();
    for (pattern, character) in STRAY {
        let budgets = budget(1.0, json!({"models": [pattern]}));
        for (path, settings) in [
            (VIRTUAL_KEYS, json!({"deniedModels": [pattern]})),
            (VIRTUAL_KEYS, json!({"allowedModels": [pattern]})),
            (VIRTUAL_KEYS, budgets.clone()),
            ("/api/v1/organizations", budgets),
        ] {
            let response = admin.post(path, with(json!({"name": "n"}), settings));
            assert_has(&response.expect(400).text(), character);
        }
    }
    let typed = [("name", "n"), ("deniedModels", "\"gpt-*\"")];
    let response = gateway.console().submit("/keys/new", &typed);
    assert_has(&response.expect(400).text(), "U+0022");

    let valid = ["gpt-{4o,5}*", "o[!2]-?", "~a/b_c.d:e@f+g#h", "modèle"];
    assert_eq!(
        gateway.mint(json!({"deniedModels": valid})).data["warning"],
        Value::Null
    );
}

#[test]
fn a_stored_key_with_a_stray_character_works_and_is_flagged_until_it_is_corrected() {
    let provider = Provider::plain();
    let mut gateway = Sandbox::new()
        .sqlite()
        .start(Gateway::priced_config(&provider, ""));
    let key = gateway.mint(json!({"deniedModels": ["placeholder"]}));
    gateway.stop();
    let sql = "UPDATE virtual_keys SET record = replace(record, 'placeholder', 'o3;o4')";
    ExternalConnection::run(&gateway.sandbox, sql);
    let gateway = gateway.sandbox.start_again();
    let admin = gateway.admin();

    gateway.call(&key).expect(200);
    assert_has(
        admin.get(&key.path).data()["warning"].as_str().unwrap(),
        "`;`",
    );
    assert_has(&gateway.console().page("/keys"), "Check patterns");
    assert_has(
        &gateway.console().page(&format!("/keys/{}", key.id)),
        "U+003B",
    );
    admin.put(&key.path, json!({"enabled": false})).expect(200);
    let corrected = admin.put(&key.path, json!({"deniedModels": ["o3", "o4"]}));
    assert_eq!(corrected.data()["warning"], Value::Null);
}

#[test]
fn the_command_line_splits_patterns_only_at_commas_outside_braces() {
    let gateway = Gateway::with_prices(&Provider::plain());
    let shell = Sandbox::new()
        .env("LLM_GATEWAY_URL", &format!("http://{}", gateway.address))
        .env("LLM_GATEWAY_ADMIN_TOKEN", TOKEN);
    let line = "keys create x --json --denied-models gpt-{4o,5}*,o3 --allowed-models {a,b}";
    let output = shell.run(&Vec::from_iter(line.split(' '))).expect(0);
    assert_includes(
        &serde_json::from_str(&output.stdout).unwrap(),
        json!({"deniedModels": ["gpt-{4o,5}*", "o3"], "allowedModels": ["{a,b}"]}),
    );
    shell
        .run(&["keys", "create", "y", "--denied-models", ""])
        .expect(1);
}
