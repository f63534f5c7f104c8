//! What the console's pages show.

use crate::console::access::populate_organization;
use crate::support::*;

#[test]
fn markup_is_escaped_on_every_page() {
    let gateway = Gateway::with_prices(&Provider::plain());
    populate_organization(&gateway, "<zz>\"zz'&");
    let console = gateway.console();
    let mut pages = Vec::from_iter(console.crawl().into_values());
    pages.retain(|page| !page.starts_with("key,requests,") && !page.starts_with("model,requests,"));
    pages.push(console.page("/usage?group=user&then=model"));
    pages.push(
        console
            .submit(
                "/try",
                &[
                    ("key", "alice"),
                    ("model", "<zz>"),
                    ("prompt", "</textarea><zz>"),
                ],
            )
            .text(),
    );
    pages.push(
        console
            .submit("/keys/new", &[("name", "<zz>\"zz"), ("allowedIps", "<zz>")])
            .text(),
    );
    assert!(
        pages
            .iter()
            .filter(|page| page.contains("&#60;zz&#62;"))
            .count()
            > 20
    );
    for page in &pages {
        for raw in ["<zz", "\"zz", "<style", " style=", "<script>"] {
            assert_lacks(page, raw);
        }
    }
}

#[test]
fn the_overview_shows_setup_steps_and_then_spend_and_failing_providers() {
    let provider = Provider::new(
        |received, connection| match received.json()["model"].as_str() {
            Some(MODEL) => connection.completion(),
            _ => connection.json(401, &json!({"error": {"code": "invalid_api_key"}})),
        },
    );
    let gateway = Gateway::with_prices(&provider);
    let console = gateway.console();
    assert_has(&console.page(""), "Three steps to a first request");

    let key = gateway.mint(with(
        budget(0.0001, json!({"mode": "soft"})),
        json!({"name": "bot"}),
    ));
    gateway.call(&key).expect(200);
    gateway.wait_until_idle();
    let page = console.page("?range=7d");
    for part in [
        ": $0.000081 spent",
        ": 1 sent",
        ">bot</a>",
        "Budgets near their end",
        "81%",
        "No provider is failing",
    ] {
        assert_has(&page, part);
    }
    assert_eq!(
        gateway.metric("budget_used_ratio", &[r#"name="bot""#]),
        0.81
    );
    assert_eq!(gateway.metric("provider_key_rejected", &[]), 0.0);

    gateway.chat("gpt-other").send().expect(502);
    assert_has(
        &console.page(""),
        "<strong>openai</strong>: It rejects the gateway&#39;s key.",
    );
    assert_eq!(
        gateway.metric("provider_key_rejected", &[r#"provider="openai""#]),
        1.0
    );
}

#[test]
fn keys_are_searched_and_paged() {
    let keys = (0..120).map(|n| format!("{{name: k{n:03}, key: sk-gw-{n:032}}}"));
    let gateway = Gateway::start(format!(
        "api_keys: {{keys: [{}]}}\n{}",
        Vec::from_iter(keys).join(", "),
        admin_section()
    ));
    let console = gateway.console();
    let page = console.page("/keys?search=K0&sort=name&page=2");
    let names = between(&page, "\">k0", "<");
    assert_eq!((names.len(), names[0], names[49]), (50, "50", "99"));
    assert_has(&page, "51–100 of 100");
    assert_has(
        &page,
        r#"rel="prev" href="/console/keys?search=K0&#38;sort=name&#38;page=1""#,
    );
    assert_lacks(&page, r#"rel="next""#);
}

#[test]
fn usage_is_filtered_and_exported_as_it_is_shown() {
    let gateway = Gateway::with_prices(&Provider::plain());
    let key = gateway.mint(json!({"name": "=bot"}));
    for request in [
        gateway.chat_as(&key, json!({})),
        gateway.chat(MODEL),
        gateway.chat(MODEL),
        gateway.chat("gpt-other"),
    ] {
        request.send().expect(200);
    }
    gateway.wait_until_idle();
    let (console, query) = (gateway.console(), format!("group=key&model={MODEL}"));
    let page = console.page(&format!("/usage?{query}"));
    assert_eq!(
        between(&page, r#"<th scope="row">"#, "<"),
        ["alice", "=bot"]
    );
    assert_has(&page, "$0.00024");
    let csv = console.page(&format!("/usage/export?{query}"));
    assert_eq!(between(&csv, "\r\n", ",0,"), ["alice,2", "'=bot,1", ""]);
    assert_has(
        &console.page("/usage?key=%3Dbot&provider=other"),
        "No usage here",
    );
    for wrong in [
        "from=yesterday",
        "from=2030-01-02&to=2030-01-01",
        "key=nobody",
        "group=x",
    ] {
        let page = console
            .request("GET", &format!("/usage?{wrong}"))
            .send()
            .expect(400)
            .text();
        assert_has(&page, r#"aria-invalid="true""#);
    }
}

#[test]
fn a_request_is_found_by_its_id_and_shows_why_it_was_rejected() {
    let gateway = Gateway::start(Gateway::priced_config(
        &Provider::plain(),
        "allowed_models: [gpt-test]",
    ));
    let console = gateway.console();
    let responses = [MODEL, "gpt-other"].map(|model| gateway.chat(model).send());
    gateway.wait_until_idle();
    let [served, rejected] = responses.each_ref().map(|response| {
        let id = response.header("x-request-id").unwrap();
        let found = console
            .request("GET", &format!("/requests?id=+{id}+"))
            .send()
            .expect(303);
        console.page(&found.header("location").unwrap().replace("/console", ""))
    });
    assert_has(&served, "<dt>Provider</dt><dd>openai</dd>");
    assert_has(&rejected, "The key may not use that model.");
    assert_eq!(
        between(
            &console.page("/requests?failed=true&key=alice"),
            "class=\"badge ",
            "\""
        ),
        ["warning"]
    );
    console.request("GET", "/requests/req_0").send().expect(404);
}

#[test]
fn the_playground_shows_each_step_of_a_decision_and_never_a_pasted_secret() {
    let provider = Provider::plain();
    let rules = "allowed_models: ['*-test'], budgets: [{usd: 5, period: day}]";
    let gateway = Gateway::start(Gateway::priced_config(&provider, rules));
    let explain = |key, model| {
        gateway
            .console()
            .submit("/try", &[("key", key), ("model", model)])
            .text()
    };
    let allowed = explain("alice", MODEL);
    for part in [
        "Allowed",
        "Admitted by <code>*-test",
        "$5.00 left",
        "First <code>openai/gpt-test",
    ] {
        assert_has(&allowed, part);
    }
    assert_has(
        &explain("alice", "gpt-other"),
        "Rejected: 403 model_not_allowed",
    );
    assert_lacks(&explain(KEY, MODEL), KEY);
    assert!(provider.requests().is_empty());
}
