//! The forms that make, change and end a key.

use askama::Template;
use axum::response::{Html, IntoResponse};
use http::Method;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{API, Key, PAGE};
use crate::console::budgets::{budget_fields, limit_fields};
use crate::console::figures::Count;
use crate::console::form::{Extra, Field, Form, Group, reworded};
use crate::console::organizations::Organizations;
use crate::console::page::{Done, Outcome};
use crate::console::secret::{Secret, needs_no_quoting, snippets};
use crate::console::visit::{Id, Visit};

const MATCHES_SHOWN: usize = 40;

pub async fn create(visit: Visit) -> Outcome {
    let organization = Organizations::of(&visit).await?.field();
    let mut form = with_fields(
        Form::new("New key", "Create key", PAGE),
        organization,
        &visit,
        &Value::Null,
    );
    let body = form.filled_in(&visit)?;
    let key = form.send(&visit, Method::POST, API, &body).await?;
    show_secret(&visit, key, "is ready").await
}

pub async fn edit(visit: Visit, Id(id): Id) -> Outcome {
    let (path, page) = (format!("{API}/{id}"), format!("{PAGE}/{id}"));
    let record: Value = visit.get(&path).await?;
    let form = Form::new(
        format!("Edit {}", record["name"].as_str().unwrap_or_default()),
        "Save",
        &page,
    );
    let mut form = with_fields(form, None, &visit, &record).editing(&record);
    let body = form.filled_in(&visit)?;
    form.send::<Value>(&visit, Method::PUT, &path, &body)
        .await?;
    Done::Saved.go_to(&page)
}

pub async fn disable(visit: Visit, Id(id): Id) -> Outcome {
    let (path, page) = (format!("{API}/{id}"), format!("{PAGE}/{id}"));
    let key: Key = visit.get(&path).await?;
    Form::new(format!("Disable {}?", key.name), "Disable key", &page)
        .destructive(
            "Its requests will be refused, and its open streams will end. You can enable it again.",
        )
        .confirm(&visit, Method::PUT, &path, json!({"enabled": false}))
        .await?;
    Done::Saved.go_to(&page)
}

pub async fn enable(visit: Visit, Id(id): Id) -> Outcome {
    let (path, page) = (format!("{API}/{id}"), format!("{PAGE}/{id}"));
    let key: Key = visit.get(&path).await?;
    Form::new(format!("Enable {}?", key.name), "Enable key", &page)
        .confirm(&visit, Method::PUT, &path, json!({"enabled": true}))
        .await?;
    Done::Saved.go_to(&page)
}

pub async fn rotate(visit: Visit, Id(id): Id) -> Outcome {
    let key: Key = visit.get(&format!("{API}/{id}")).await?;
    let graces = [
        ("0", "At once"),
        ("3600", "In an hour"),
        ("86400", "In a day"),
        ("604800", "In a week"),
    ];
    let mut form = Form::new(
        format!("Rotate {}?", key.name),
        "Rotate key",
        format!("{PAGE}/{id}"),
    )
    .destructive("It gets a new secret. Its settings, spend and history stay.")
    .group(Group::of([Field::choice(
        "grace",
        "The old secret stops working",
        graces,
    )]));
    let grace = form.filled_in(&visit)?["grace"]
        .as_str()
        .and_then(|it| it.parse::<u64>().ok());
    let (path, body) = (format!("{API}/{id}/rotate"), json!({"graceSeconds": grace}));
    let key = form.send(&visit, Method::POST, &path, &body).await?;
    show_secret(&visit, key, "has a new secret").await
}

pub async fn revoke(visit: Visit, Id(id): Id) -> Outcome {
    let path = format!("{API}/{id}");
    let key: Key = visit.get(&path).await?;
    Form::new(
        format!("Revoke {}?", key.name),
        "Revoke key",
        format!("{PAGE}/{id}"),
    )
    .destructive("It stops working at once, and can't be brought back. Its history stays in Usage.")
    .confirm(&visit, Method::DELETE, &path, Value::Null)
    .await?;
    Done::Revoked.go_to(PAGE)
}

fn with_fields(form: Form, organization: Option<Field>, visit: &Visit, record: &Value) -> Form {
    let name = Field::text("name", "Name")
        .required()
        .hint("Who or what uses it. It appears in reports and metrics.");
    let restrictions = [
        Field::time("expires", "Expires (UTC)"),
        Field::allowlist("allowedRoutes", "Allowed routes")
            .hint("Where auto may send its requests."),
        Field::allowlist("allowedEndpoints", "Allowed endpoints")
            .hint("Such as chat, messages, responses, embeddings, models."),
        Field::allowlist("allowedIps", "Allowed addresses").hint("Such as 10.0.0.0/8."),
    ];
    form.group(Group::of([name].into_iter().chain(organization)))
        .group(Group::of(model_fields()).titled("Models", Extra::Matches))
        .group(budget_fields(visit, record))
        .group(limit_fields())
        .group(Group::of(restrictions).titled("More restrictions", Extra::Folded))
}

fn model_fields() -> [Field; 2] {
    [
        Field::allowlist("allowedModels", "Allowed models")
            .hint("Globs with commas between, such as gpt-*, claude-*. A lone * allows all; empty allows none."),
        Field::list("deniedModels", "Denied models").hint("These are refused even if allowed above."),
    ]
}

#[derive(Default, Deserialize, Template)]
#[template(path = "matches.html")]
struct Matches {
    models: Vec<String>,
    listed: Count,
    #[serde(skip)]
    flaw: Option<String>,
}

/// A part of the form, which its script asks for as globs are typed.
pub async fn matches(visit: Visit) -> Outcome {
    let typed = visit.posted.clone().unwrap_or_default();
    let mut lists = json!({"organizationId": typed.0.get("organizationId")});
    for field in model_fields() {
        let name = field.name.clone();
        lists[&name] = field
            .holding(typed.get(&name))
            .to_json()
            .unwrap_or_default();
    }
    if let Some(id) = typed
        .0
        .get("keyId")
        .and_then(|id| id.strip_prefix("key_")?.parse::<uuid::Uuid>().ok())
    {
        lists["organizationId"] = visit
            .get::<Key>(&format!("{API}/{id}"))
            .await?
            .organization_id
            .into();
    }
    Ok(Html(matching(&visit, &lists).await.to_string()).into_response())
}

async fn matching(visit: &Visit, lists: &Value) -> Matches {
    let found = visit
        .send(Method::POST, &format!("{API}/matches"), lists)
        .await;
    found.unwrap_or_else(|refusal| Matches {
        flaw: Some(reworded(&refusal.message, "A glob")),
        ..Matches::default()
    })
}

async fn show_secret(visit: &Visit, key: Key, news: &str) -> Outcome {
    let lists = json!({
        "organizationId": key.organization_id,
        "allowedModels": key.allowed_models,
        "deniedModels": key.denied_models,
    });
    let models = matching(visit, &lists).await.models;
    // A provider's list does not say which of its models can chat.
    let is_for_chat = |name: &str| {
        ![
            "embed",
            "whisper",
            "tts",
            "dall-e",
            "image",
            "moderation",
            "audio",
            "realtime",
            "babbage",
            "davinci",
        ]
        .iter()
        .any(|word| name.contains(word))
    };
    let mut models = Vec::from_iter(
        models
            .iter()
            .filter(|it| needs_no_quoting(it) && is_for_chat(it)),
    );
    // A bare name leads to a well-known provider, whose prices a budget can go by.
    models.sort_by_key(|name| name.contains('/'));
    let model = models.first().copied();
    let (title, secret) = (format!("{} {news}", key.name), key.key.unwrap_or_default());
    let page = Secret {
        title: &title,
        secret: &secret,
        warning: key.warning.as_deref(),
        snippets: snippets(
            &visit.gateway_url(),
            &secret,
            model.map_or("MODEL", String::as_str),
        ),
        onward: &format!("{PAGE}/{}", key.id),
    };
    visit.page(&title, page)
}
