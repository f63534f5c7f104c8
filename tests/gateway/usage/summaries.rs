//! The coarse roll-ups agree with the detailed ones.

use crate::support::*;

/// Compares each figure of a report from the coarse roll-ups with the same figure from the roll-ups
/// by key.
pub fn assert_summaries_agree(gateway: &Gateway, months: &[(&str, &str)]) {
    assert!(!months.is_empty(), "no month to compare");
    let report = |query: &str| {
        gateway
            .admin()
            .get(&format!("/api/v1/ai/usage?{query}"))
            .data()
    };
    let sum = |rows: Value, figure: &str| -> f64 {
        rows.as_array()
            .unwrap()
            .iter()
            .map(|row| row[figure].as_f64().unwrap())
            .sum()
    };
    for (from, to) in months {
        let month = format!("from={from}&to={to}");
        let mut by_key = report(&format!("{month}&groupBy=key"))
            .as_array()
            .unwrap()
            .clone();
        assert!(!by_key.is_empty(), "{month}");
        by_key.sort_by_key(|row| {
            (
                nanos(&row["costUsd"]),
                row["requests"].as_u64(),
                row["keyId"].to_string(),
            )
        });
        by_key.reverse();
        let ranked = |page| report(&format!("{month}&groupBy=key&costliestFirst=true{page}"));
        assert_eq!(ranked(""), json!(by_key));
        assert_eq!(
            ranked("&skip=1&take=1"),
            json!(by_key.get(1..2).unwrap_or_default())
        );
        for group in ["hour", "day", "model,provider", "organization"] {
            for figure in ["requests", "inputTokens", "costUsd"] {
                let coarse = sum(report(&format!("{month}&groupBy={group}")), figure);
                assert!(
                    (coarse - sum(json!(by_key), figure)).abs() < 1e-12,
                    "{month} {group} {figure}"
                );
            }
        }
    }
}

const MONTHS: [(&str, &str); 2] = [("2032-02-01", "2032-02-29"), ("2032-03-01", "2032-03-31")];

#[test]
fn summaries_are_kept_across_the_end_of_a_month() {
    let provider = Provider::plain();
    let gateway = Sandbox::at("2032-02-01T00:00:00Z").start(Gateway::priced_config(&provider, ""));
    let (_, tenant) = gateway.admin().new_organization("acme");
    tenant.create(
        "/api/v1/ai/provider-keys",
        json!({"name": "n", "provider": "openai", "apiKey": PROVIDER_KEY}),
    );
    let keys = [
        gateway.mint(json!({"name": "a"})),
        gateway.mint(json!({"name": "b"})),
        tenant.mint(json!({"name": "c"})),
    ];
    for (n, time) in ["02-01T00:00", "02-29T23:59", "03-01T00:00", "03-31T12:00"]
        .iter()
        .enumerate()
    {
        gateway.sandbox.set_clock(&format!("2032-{time}:00Z"));
        for (key, model) in keys
            .iter()
            .cycle()
            .skip(n)
            .zip([MODEL, "gpt-other", "gpt-free", MODEL])
        {
            gateway
                .chat_as(key, json!({"model": model, "user": time}))
                .send()
                .expect(200);
        }
        gateway.wait_until_idle();
    }
    assert_summaries_agree(&gateway, &MONTHS);
    let theirs = tenant
        .get("/api/v1/ai/usage?from=2032-03-01&to=2032-03-31&groupBy=key&costliestFirst=true")
        .data();
    assert_eq!(
        (theirs.as_array().unwrap().len(), &theirs[0]["key"]),
        (1, &json!("c"))
    );
}
