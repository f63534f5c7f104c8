//! The forms for model configurations, which are listed with the provider keys.

use http::Method;
use serde::Deserialize;
use serde_json::Value;

use super::form::{Extra, Field, Form, Group};
use super::organizations::Organizations;
use super::page::{Detour, Done, Outcome};
use super::provider_keys::PAGE;
use super::visit::{Id, Visit};

pub const API: &str = "/api/model-configurations";

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Configuration {
    pub id: String,
    pub name: String,
    pub model: String,
    pub provider: Named,
    pub organization_id: Option<String>,
    pub priority: i32,
    pub is_visible: bool,
}

#[derive(Deserialize)]
pub struct Named {
    pub name: String,
}

#[derive(Deserialize)]
struct Credential {
    id: String,
    name: String,
    provider: Named,
    organization: Option<Named>,
}

pub async fn create(visit: Visit) -> Outcome {
    let organizations = Organizations::of(&visit).await?;
    let everyone = visit.is_system().then_some(("", "Every organization"));
    let owner = Field::choice(
        "organizationId",
        "For",
        organizations.choices().chain(everyone),
    );
    let form = Form::new("New model configuration", "Create", PAGE)
        .intro("A name that clients send as their model. It always goes to one provider key.");
    let mut form = with_fields(form, Some(owner), &visit, None).await?;
    let mut body = form.filled_in(&visit)?;
    body["scope"] = (if body["organizationId"].is_null() {
        "system"
    } else {
        "organization"
    })
    .into();
    form.send::<Value>(&visit, Method::POST, API, &body).await?;
    Done::Saved.go_to(PAGE)
}

pub async fn edit(visit: Visit, Id(id): Id) -> Outcome {
    let path = format!("{API}/{id}");
    let record: Value = visit.get(&path).await?;
    let form = Form::new(
        format!("Edit {}", record["name"].as_str().unwrap_or_default()),
        "Save",
        PAGE,
    );
    let mut form = with_fields(form, None, &visit, record["credentialId"].as_str())
        .await?
        .editing(&record);
    let body = form.filled_in(&visit)?;
    form.send::<Value>(&visit, Method::PUT, &path, &body)
        .await?;
    Done::Saved.go_to(PAGE)
}

pub async fn delete(visit: Visit, Id(id): Id) -> Outcome {
    let path = format!("{API}/{id}");
    let configuration: Configuration = visit.get(&path).await?;
    Form::new(
        format!("Delete {}?", configuration.name),
        "Delete configuration",
        PAGE,
    )
    .destructive("The name will no longer lead to this model.")
    .confirm(&visit, Method::DELETE, &path, Value::Null)
    .await?;
    Done::Deleted.go_to(PAGE)
}

async fn with_fields(
    form: Form,
    owner: Option<Field>,
    visit: &Visit,
    pinned: Option<&str>,
) -> Result<Form, Detour> {
    let credentials: Vec<Credential> = visit.get("/api/model-credentials?activeOnly=false").await?;
    let choice = |it: &Credential| {
        let owner = it.organization.as_ref().map_or("system", |it| &it.name);
        (
            it.id.clone(),
            format!("{} ({}, {owner})", it.name, it.provider.name),
        )
    };
    let gone = pinned.filter(|id| credentials.iter().all(|it| it.id != *id));
    let gone = gone.map(|id| (id.to_owned(), "A key that was deleted".to_owned()));
    let fields = [
        Field::text("name", "Name")
            .required()
            .hint("What clients send, such as fast."),
        Field::text("model", "Model")
            .required()
            .hint("What the provider gets, such as gpt-4o-mini."),
        Field::choice(
            "credentialId",
            "Provider key",
            gone.into_iter().chain(credentials.iter().map(choice)),
        )
        .required(),
        (Field::whole("priority", "Priority").required().holding("0"))
            .hint("Of several with one name, the lowest is tried first."),
        Field::check("isVisible", "Show it in the list of models").holding("on"),
    ];
    let defaults = vec![
        Field::decimal("defaultTemperature", "Temperature"),
        Field::whole("defaultMaxTokens", "Most output tokens"),
        Field::whole("defaultTimeout", "Time-out in ms"),
    ];
    Ok(form
        .group(Group::of(owner.into_iter().chain(fields)))
        .group(Group {
            rows: vec![defaults],
            ..Group::default().titled("Defaults for requests", Extra::Folded)
        }))
}
