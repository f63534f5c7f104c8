//! Model credentials and model configurations.

use crate::api::provider_keys::{PROVIDER_KEYS, STORED_KEY};
use crate::support::*;

pub const CREDENTIALS: &str = "/api/model-credentials";
pub const CONFIGURATIONS: &str = "/api/model-configurations";
const INVALID_SERVICE_ACCOUNT: &str =
    r#"{"client_email": "a@b", "private_key": "x", "token_uri": "http://127.0.0.1:1"}"#;

pub fn system_credential(provider: &str, more: Value) -> Value {
    with(
        json!({"scope": "system", "providerId": provider, "name": provider}),
        more,
    )
}

fn owned_by(organization: &str, provider: &str, more: Value) -> Value {
    with(
        system_credential(provider, more),
        json!({"scope": "organization", "organizationId": organization}),
    )
}

#[test]
fn a_credential_shows_which_secrets_it_has_but_not_their_values() {
    let gateway = Gateway::start(admin_section() + "providers: {acme: {type: echo}}");
    let admin = gateway.admin();
    let providers = admin.get("/api/model-providers").data();
    let openai =
        json!({"id": "35dac209-81df-5327-a4f8-f43ecdf992bb", "slug": "openai", "name": "OpenAI"});
    assert_includes(
        &providers[0],
        with(
            openai.clone(),
            json!({"authType": "api_key", "apiFormat": "openai", "baseUrl": "https://api.openai.com/v1"}),
        ),
    );
    assert_eq!(
        providers.as_array().unwrap().last().unwrap()["slug"],
        "acme"
    );

    let fields = json!({"name": "n", "apiKey": STORED_KEY, "customHeaders": {"X-A": "b"}, "tokensPerDay": 9});
    let credential = admin.create(
        CREDENTIALS,
        system_credential(openai["id"].as_str().unwrap(), fields),
    );
    assert_lacks(&credential.data.to_string(), "xyz9");
    assert_includes(
        &credential.data,
        json!({
            "scope": "system", "organizationId": null, "organization": null, "providerId": openai["id"],
            "provider": openai, "authType": "api_key", "hasApiKey": true, "hasServiceAccount": false,
            "hasCustomHeaders": true, "requestsPerMinute": null, "tokensPerDay": 9, "isActive": true,
            "lastValidated": null, "validationError": null, "_count": {"modelConfigs": 0},
        }),
    );
    let cleared = admin
        .put(
            &credential.path,
            json!({"customHeaders": null, "tokensPerDay": null}),
        )
        .data();
    assert_includes(
        &cleared,
        json!({"hasApiKey": true, "hasCustomHeaders": false, "tokensPerDay": null}),
    );
    for change in [
        json!({"scope": "organization"}),
        json!({"providerId": "groq"}),
        json!({"organizationId": "default"}),
    ] {
        assert_has(
            &admin.put(&credential.path, change).expect(400).text(),
            "never changes",
        );
    }

    let role =
        json!({"awsRoleArn": "arn:aws:iam::123456789012:role/llm", "awsRegion": "us-east-1"});
    assert_includes(
        &admin
            .create(CREDENTIALS, system_credential("bedrock", role))
            .data,
        json!({"authType": "iam", "awsRegion": "us-east-1"}),
    );
    let account = admin.create(
        CREDENTIALS,
        system_credential(
            "vertexai",
            json!({"serviceAccountJson": INVALID_SERVICE_ACCOUNT}),
        ),
    );
    assert_includes(
        &account.data,
        json!({"authType": "service_account", "hasServiceAccount": true, "location": "global"}),
    );
    let validation = admin
        .post(&format!("{}/validate", account.path), json!({}))
        .json();
    assert_includes(
        &validation,
        json!({"valid": false, "status": "invalid", "reason": "malformed"}),
    );
}

#[test]
fn an_organization_sees_the_systems_credentials_and_changes_only_its_own() {
    let gateway = Gateway::start(admin_section());
    let root = gateway.admin();
    let (acme, organization_admin) = root.new_organization("acme");
    let shared = root.create(
        CREDENTIALS,
        system_credential("echo", json!({"apiKey": STORED_KEY})),
    );
    root.create(CREDENTIALS, owned_by("default", "xai", json!({})));
    organization_admin.create(CREDENTIALS, owned_by(&acme, "groq", json!({})));
    organization_admin.create(
        CREDENTIALS,
        owned_by(&acme, "zai", json!({"isActive": false})),
    );

    let names = |admin: &Admin, query: &str| admin.names(&format!("{CREDENTIALS}?{query}"));
    assert_eq!(names(&organization_admin, ""), ["groq", "echo"]);
    assert_eq!(
        names(&organization_admin, "activeOnly=false&scope=organization"),
        ["zai", "groq"]
    );
    assert_eq!(names(&root, ""), ["groq", "xai", "echo"]);
    assert_eq!(
        names(&root, &format!("organizationId={acme}")),
        ["groq", "echo"]
    );
    assert_eq!(names(&root, "providerId=xai"), ["xai"]);
    organization_admin
        .get(&format!("{CREDENTIALS}?organizationId=default"))
        .expect(404);

    organization_admin.get(&shared.path).expect(200);
    organization_admin
        .get(&format!("{PROVIDER_KEYS}/{}", shared.id))
        .expect(404);
    organization_admin
        .put(&shared.path, json!({"name": "mine"}))
        .expect(403);
    organization_admin.delete(&shared.path).expect(403);
    organization_admin
        .post(CREDENTIALS, system_credential("groq", json!({})))
        .expect(403);
    organization_admin
        .post(CREDENTIALS, owned_by("default", "groq", json!({})))
        .expect(404);
}

#[test]
fn no_field_lets_a_tenant_choose_a_host_or_a_role() {
    let gateway = Gateway::start(admin_section());
    let (acme, organization_admin) = gateway.admin().new_organization("acme");
    let foreign_account = INVALID_SERVICE_ACCOUNT.replace(
        "http://127.0.0.1:1",
        "https://oauth2.googleapis.com.example/token",
    );
    for (field, value, status) in [
        (
            "awsRoleArn",
            json!("arn:aws:iam::123456789012:role/llm"),
            403,
        ),
        ("baseUrl", json!("http://127.0.0.1:1"), 403),
        ("awsRegion", json!("example.com/us-east-1"), 400),
        ("location", json!("x#"), 400),
        ("serviceAccountJson", json!(foreign_account), 400),
        ("serviceAccountJson", json!({}), 400),
        ("customHeaders", json!({"Host": "x"}), 400),
        ("customHeaders", json!({"Transfer-Encoding": "x"}), 400),
        ("customHeaders", json!({"x": "a\r\nhost: b"}), 400),
        ("requestsPerMinute", json!(0), 400),
    ] {
        let response = organization_admin.post(
            CREDENTIALS,
            owned_by(&acme, "vertexai", json!({field: value})),
        );
        assert_has(
            response.expect(status).json()["details"].as_str().unwrap(),
            field,
        );
    }
    assert!(organization_admin.names(CREDENTIALS).is_empty());
}

#[test]
fn a_cloud_login_must_be_complete_and_for_a_provider_of_that_cloud() {
    let entry = Provider::plain().entry("type: vertexai");
    let gateway = Gateway::start(format!("providers: {{acme: {entry}}}\n") + &admin_section());
    let admin = gateway.admin();
    let role = "arn:aws:iam::123456789012:role/llm";
    for (provider, field, value) in [
        ("groq", "serviceAccountJson", INVALID_SERVICE_ACCOUNT),
        ("bedrock", "serviceAccountJson", INVALID_SERVICE_ACCOUNT),
        ("groq", "awsRoleArn", role),
        ("vertexai", "awsRoleArn", role),
        ("vertexai", "serviceAccountJson", "{}"),
        (
            "vertexai",
            "serviceAccountJson",
            r#"{"client_email": "a@b", "private_key": ""}"#,
        ),
    ] {
        let existing = admin.create(CREDENTIALS, system_credential(provider, json!({})));
        for response in [
            admin.post(
                CREDENTIALS,
                system_credential(provider, json!({field: value})),
            ),
            admin.put(&existing.path, json!({field: value})),
        ] {
            assert_has(&response.expect(400).text(), field);
        }
    }

    // A stored service account can still be edited after its provider's type changes.
    let account = admin.create(
        CREDENTIALS,
        system_credential(
            "acme",
            json!({"serviceAccountJson": INVALID_SERVICE_ACCOUNT}),
        ),
    );
    let reason = || {
        admin
            .post(&format!("{}/validate", account.path), json!({}))
            .json()["reason"]
            .take()
    };
    assert_eq!(reason(), "malformed");
    gateway.reload(
        &gateway
            .sandbox
            .read("config.yaml")
            .replace("vertexai", "groq"),
    );
    assert_eq!(reason(), "no_probe");
    admin
        .put(&account.path, json!({"isActive": false}))
        .expect(200);
}

#[test]
fn a_configuration_needs_a_credential_that_its_scope_may_use_and_blocks_its_deletion() {
    let gateway = Gateway::start(admin_section());
    let root = gateway.admin();
    let (acme, organization_admin) = root.new_organization("acme");
    let [shared, others, own] = [
        system_credential("echo", json!({})),
        owned_by("default", "echo", json!({})),
        owned_by(&acme, "echo", json!({})),
    ]
    .map(|body| root.create(CREDENTIALS, body));
    let on = |credential: &Record| json!({"scope": "organization", "organizationId": acme, "name": "fast", "model": "m", "credentialId": credential.id});
    organization_admin
        .post(CONFIGURATIONS, on(&others))
        .expect(404);
    organization_admin
        .post(CONFIGURATIONS, on(&shared))
        .expect(404);
    root.post(
        CONFIGURATIONS,
        with(on(&own), json!({"scope": "system", "organizationId": null})),
    )
    .expect(404);

    let made = [(); 3].map(|()| organization_admin.create(CONFIGURATIONS, on(&own)));
    assert_includes(
        &made[0].data,
        json!({"isVisible": true, "priority": 0, "defaultTimeout": null}),
    );
    organization_admin
        .put(&made[0].path, json!({"credentialId": others.id}))
        .expect(404);
    organization_admin
        .put(&made[0].path, json!({"defaultTemperature": 9}))
        .expect(400);
    assert_eq!(
        organization_admin.get(&own.path).data()["_count"]["modelConfigs"],
        3
    );
    assert_eq!(
        organization_admin.delete(&own.path).expect(400).json(),
        json!({
            "error": "Cannot delete credential that is in use",
            "details": "This credential is used by 3 model configuration(s)",
        })
    );
    for record in made.iter().chain([&own]) {
        assert_eq!(
            organization_admin.delete(&record.path).json(),
            json!({"success": true})
        );
    }
}

#[test]
fn anthropics_deep_validation_sends_one_token_and_its_test_sends_none() {
    let provider = Provider::serve(None, |received, connection| {
        match received.header("x-api-key").unwrap() {
            STORED_KEY => connection.json(200, &json!({})),
            "sk-ant-broke" => connection.json(
                400,
                &json!({"error": {"message": "Your credit balance is too low"}}),
            ),
            key => connection.json(401, &json!({"error": key})),
        }
    });
    let gateway = Gateway::with_provider(&provider, &admin_section());
    let admin = gateway.admin();
    let credential = admin.create(
        CREDENTIALS,
        system_credential("anthropic", json!({"apiKey": STORED_KEY})),
    );
    admin
        .post(
            &format!("{PROVIDER_KEYS}/{}/test", credential.id),
            json!({}),
        )
        .expect(200);
    assert_eq!(provider.last().path(), "/v1/models");

    for (key, expected) in [
        (
            STORED_KEY,
            json!({"valid": true, "status": "verified", "error": null, "provider": "anthropic"}),
        ),
        (
            "sk-ant-broke",
            json!({"valid": false, "status": "unverified", "reason": "no_credit"}),
        ),
        (
            "sk-ant-wrong",
            json!({"valid": false, "status": "invalid", "error": "API returned 401: Unauthorized"}),
        ),
    ] {
        admin
            .put(&credential.path, json!({"apiKey": key}))
            .expect(200);
        let result = admin
            .post(&format!("{}/validate", credential.path), json!({}))
            .json();
        assert_includes(&result, expected);
        assert_eq!(provider.last().path(), "/v1/messages");
        assert_eq!(provider.last().json()["max_tokens"], 1);
        let recorded =
            json!({"lastValidated": result["lastValidated"], "validationError": result["error"]});
        assert_includes(&admin.get(&credential.path).data(), recorded);
    }
}

#[test]
fn a_bedrock_key_with_a_region_is_probed_by_listing_models() {
    let aws = Provider::serve(None, |received, connection| {
        match received.header("authorization").unwrap() {
            "Bearer ABSKgood0123" => connection.json(200, &json!({})),
            "Bearer ABSKnarrow01" => connection.json(
                403,
                &json!({"Message": "x is not authorized to perform: y"}),
            ),
            _ => connection.json(403, &json!({})),
        }
    });
    let gateway = Sandbox::new()
        .env("AWS_ENDPOINT_URL", &aws.url)
        .start(admin_section());
    let admin = gateway.admin();
    let role = "arn:aws:iam::123456789012:role/llm";
    for (fields, reason) in [
        (
            json!({"apiKey": "ABSKgood0123", "awsRegion": null}),
            "format_only",
        ),
        (json!({"apiKey": "ABSKgood0123"}), "accepted"),
        (json!({"apiKey": "ABSKnarrow01"}), "missing_scope"),
        (json!({"apiKey": "ABSKwrong012"}), "rejected"),
        (json!({"apiKey": "sk-other"}), "wrong_prefix"),
        (json!({"awsRoleArn": role}), "no_cloud_identity"),
    ] {
        let credential = admin.create(
            CREDENTIALS,
            system_credential("bedrock", with(json!({"awsRegion": "eu-west-1"}), fields)),
        );
        assert_eq!(
            admin
                .post(&format!("{}/validate", credential.path), json!({}))
                .json()["reason"],
            reason
        );
    }
    // Three keys were probed, and the accepted one was followed by a control request.
    assert_eq!(aws.requests().len(), 4);
    assert!(
        aws.requests()
            .iter()
            .all(|received| received.path() == "/foundation-models")
    );
}

#[test]
fn a_signature_or_clock_error_is_inconclusive_for_a_bedrock_credential() {
    for message in [
        "Signature expired: 20270101T000000Z is now earlier than 20270101T001000Z",
        "The request signature we calculated does not match the signature you provided.",
        "RequestTimeTooSkewed",
    ] {
        let aws = Provider::serve(None, move |_, connection| {
            connection.json(403, &json!({"message": message}))
        });
        let gateway = Sandbox::new()
            .env("AWS_ENDPOINT_URL", &aws.url)
            .env("AWS_ACCESS_KEY_ID", "AKIDEXAMPLE")
            .env("AWS_SECRET_ACCESS_KEY", "example")
            .start(admin_section());
        for key in [json!("ABSKgood0123"), Value::Null] {
            let fields = json!({"awsRegion": "eu-west-1", "apiKey": key});
            let path = gateway
                .admin()
                .create(CREDENTIALS, system_credential("bedrock", fields))
                .path;
            let result = gateway.admin().post(&format!("{path}/validate"), json!({}));
            assert_includes(
                &result.json(),
                json!({"status": "unverified", "reason": "inconclusive"}),
            );
        }
        assert_eq!(aws.requests().len(), 2);
    }
}
