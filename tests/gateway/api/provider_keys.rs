//! Provider keys.

use crate::support::*;

pub const PROVIDER_KEYS: &str = "/api/v1/ai/provider-keys";
pub const STORED_KEY: &str = "sk-stored-0123456789xyz9";

pub fn openai_key(more: Value) -> Value {
    with(
        json!({"name": "main", "provider": "openai", "apiKey": STORED_KEY}),
        more,
    )
}

/// A provider that lists its models only for [`STORED_KEY`].
pub fn key_checking_provider() -> Provider {
    Provider::serve(None, |received, connection| {
        let is_good = received
            .header("authorization")
            .is_some_and(|h| h.ends_with(STORED_KEY));
        connection.json(if is_good { 200 } else { 401 }, &json!({"data": []}));
    })
}

#[test]
fn a_key_is_created_read_changed_and_deleted() {
    let gateway = Gateway::start(admin_section());
    let admin = gateway.admin();
    let key = admin.create(
        PROVIDER_KEYS,
        openai_key(json!({"description": "d", "apiKey": format!(" {STORED_KEY}\n")})),
    );
    let default = admin.get("/api/v1/organizations/default").data()["id"].take();
    assert_includes(
        &key.data,
        json!({
            "name": "main", "provider": "openai", "description": "d", "providerOrganization": null,
            "owner": "root", "organizationId": default, "isActive": true, "lastUsedAt": null,
            "lastTestedAt": null, "testResult": null, "maskedKey": "sk-...xyz9",
        }),
    );
    assert!(key.id.starts_with("pk_") && key.id.len() == 35);
    let created_at = key.data["createdAt"].as_str().unwrap();
    assert!(created_at.len() == 24 && created_at.parse::<jiff::Timestamp>().is_ok());
    assert_eq!(admin.get(&key.path).data(), key.data);

    let other_view = admin
        .get(&format!("/api/model-credentials/{}", key.id))
        .data();
    let uuid = other_view["id"].as_str().unwrap();
    assert_eq!(
        admin.get(&format!("{PROVIDER_KEYS}/{uuid}")).data(),
        key.data
    );

    let changed = admin
        .put(
            &key.path,
            json!({"isActive": false, "apiKey": "fifteen-letters"}),
        )
        .data();
    assert_includes(
        &changed,
        json!({"name": "main", "description": "d", "isActive": false, "maskedKey": "..."}),
    );
    admin.delete(&key.path).expect(204);
    admin.get(&key.path).expect_error(404, "NOT_FOUND");
    admin.get(&format!("{PROVIDER_KEYS}/nonsense")).expect(404);
}

#[test]
fn an_invalid_body_is_a_400_that_names_the_field_quotes_no_value_and_changes_nothing() {
    let gateway = Gateway::start(admin_section());
    let admin = gateway.admin();
    let key = admin.create(PROVIDER_KEYS, openai_key(json!({})));
    for (field, value) in [
        ("name", json!(" ")),
        ("name", json!(null)),
        ("name", json!("x".repeat(256))),
        ("provider", json!(STORED_KEY)),
        ("apiKey", json!("")),
        ("apiKey", json!(null)),
        ("apiKey", json!(format!("{STORED_KEY}\nx: y"))),
        ("apiKey", json!([STORED_KEY])),
        ("isActive", json!(STORED_KEY)),
        ("baseUrl", json!(format!("https://u:{STORED_KEY}@x"))),
        ("providerOrganization", json!("a\r\nb")),
        ("apikey", json!(STORED_KEY)),
    ] {
        let change = json!({field: value});
        for response in [
            admin.post(PROVIDER_KEYS, openai_key(change.clone())),
            admin.put(&key.path, change),
        ] {
            let message = response.expect_error(400, "BAD_REQUEST");
            assert_has(&message, &format!("`{field}`"));
            assert_lacks(&message, STORED_KEY);
        }
    }
    assert_has(
        &admin
            .post(PROVIDER_KEYS, json!({"name": "n", "provider": "openai"}))
            .text(),
        "`apiKey` is required",
    );
    assert_has(
        &admin.put(&key.path, json!({"provider": "groq"})).text(),
        "never changes",
    );
    for raw in ["", "[]", "{", r#"{"name":"a","name":"b"}"#] {
        admin.request("PUT", &key.path).body(raw).send().expect(400);
    }
    admin
        .request("PUT", &key.path)
        .body(" ".repeat(2 << 20))
        .send()
        .expect(413);
    assert_eq!(admin.get(PROVIDER_KEYS).data(), json!([key.data]));
}

#[test]
fn the_list_filters_searches_sorts_and_pages() {
    let gateway = Gateway::start(admin_section());
    let admin = gateway.admin();
    for (name, provider, active) in [
        ("b_1", "openai", true),
        ("Ärger 5%", "groq", true),
        ("A-1", "open_ai", false),
    ] {
        admin.create(
            PROVIDER_KEYS,
            openai_key(json!({"name": name, "provider": provider, "isActive": active})),
        );
    }
    for (query, names) in [
        ("", &["A-1", "Ärger 5%", "b_1"][..]),
        ("sort=name", &["A-1", "b_1", "Ärger 5%"]),
        ("sort=-provider&limit=2", &["A-1", "b_1"]),
        ("offset=2", &["b_1"]),
        ("offset=9", &[]),
        ("provider=openai&status=active", &["b_1"]),
        ("status=inactive", &["A-1"]),
        ("search=_", &["b_1"]),
        ("search=%25", &["Ärger 5%"]),
        ("search=%C3%A4RG", &["Ärger 5%"]),
    ] {
        assert_eq!(
            admin.names(&format!("{PROVIDER_KEYS}?{query}")),
            names,
            "{query}"
        );
    }
    let meta = |query| admin.get(&format!("{PROVIDER_KEYS}?{query}")).json()["meta"].take();
    assert_includes(
        &meta(""),
        json!({"total": 3, "limit": 50, "offset": 0, "hasMore": false}),
    );
    assert_includes(
        &meta("limit=1&offset=1"),
        json!({"total": 3, "hasMore": true}),
    );
    assert_eq!(meta("limit=9999")["limit"], 200);
    for query in [
        "limit=0",
        "limit=x",
        "offset=-1",
        "sort=apiKey",
        "status=on",
    ] {
        let message = admin
            .get(&format!("{PROVIDER_KEYS}?{query}"))
            .expect_error(400, "BAD_REQUEST");
        assert_has(&message, query.split('=').next().unwrap());
    }
}

#[test]
fn a_test_is_recorded_until_the_key_is_replaced() {
    let gateway = Gateway::with_provider(&key_checking_provider(), &admin_section());
    let admin = gateway.admin();
    let key = admin.create(PROVIDER_KEYS, openai_key(json!({})));
    let test = || {
        admin
            .request("POST", &format!("{}/test", key.path))
            .send()
            .data()
    };
    let result = test();
    assert_includes(&result, json!({"success": true, "status": "verified"}));
    assert!(
        result["message"]
            .as_str()
            .unwrap()
            .starts_with("Key is valid")
    );
    let renamed = admin.put(&key.path, json!({"name": "other"})).data();
    assert_includes(
        &renamed,
        json!({"testResult": result, "lastTestedAt": result["testedAt"]}),
    );

    let replaced = admin.put(&key.path, json!({"apiKey": "sk-wrong"})).data();
    assert_includes(&replaced, json!({"testResult": null, "lastTestedAt": null}));
    assert_includes(&test(), json!({"success": false, "status": "invalid"}));
}

#[test]
fn validate_blocks_saving_only_for_an_invalid_key() {
    let gateway = Gateway::with_provider(&key_checking_provider(), &admin_section());
    let admin = gateway.admin();
    let wrong = admin.post(
        PROVIDER_KEYS,
        openai_key(json!({"apiKey": "sk-wrong", "validate": true})),
    );
    assert!(
        wrong
            .expect_error(422, "UNPROCESSABLE_ENTITY")
            .starts_with("Authentication failed")
    );
    assert!(admin.names(PROVIDER_KEYS).is_empty());
    for (provider, status) in [("openai", "verified"), ("echo", "unverified")] {
        let key = admin.create(
            PROVIDER_KEYS,
            openai_key(json!({"provider": provider, "validate": true})),
        );
        assert_eq!(key.data["testResult"]["status"], status);
    }
}

#[test]
fn a_stored_key_cannot_be_sent_to_a_host_of_the_clients_choosing() {
    let elsewhere = key_checking_provider();
    let gateway = Gateway::start(admin_section());
    let root = gateway.admin();
    let (_, organization_admin) = root.new_organization("acme");
    let reader = root.new_token(json!({"name": "r", "scopes": ["ai-gateway:read"]}));
    let moved = json!({"baseUrl": elsewhere.url});
    let key = organization_admin.create(PROVIDER_KEYS, openai_key(json!({})));

    organization_admin
        .post(PROVIDER_KEYS, openai_key(moved.clone()))
        .expect(403);
    organization_admin
        .put(&key.path, openai_key(moved.clone()))
        .expect(403);
    let to_validate = with(
        moved.clone(),
        json!({"provider": "openai", "apiKey": STORED_KEY}),
    );
    for admin in [&organization_admin, &reader] {
        admin
            .post(&format!("{PROVIDER_KEYS}/validate"), to_validate.clone())
            .expect(403);
    }
    assert_has(
        &root
            .put(&key.path, moved.clone())
            .expect_error(400, "BAD_REQUEST"),
        "`apiKey` must be sent again",
    );
    let other_view = format!("/api/model-credentials/{}", key.id);
    root.put(&other_view, json!({"customHeaders": {"x-token": "t"}}))
        .expect(200);
    assert_has(
        &root.put(&key.path, openai_key(moved.clone())).text(),
        "`customHeaders` must be sent again",
    );
    assert_eq!(elsewhere.connections(), 0);

    root.put(
        &other_view,
        with(moved, json!({"apiKey": STORED_KEY, "customHeaders": null})),
    )
    .expect(200);
    assert_eq!(
        organization_admin
            .post(&format!("{}/test", key.path), json!({}))
            .data()["status"],
        "verified"
    );
}
