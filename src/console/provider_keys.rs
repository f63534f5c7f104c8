//! The Provider keys page, the page of one, and their forms.

use askama::Template;
use http::{Method, StatusCode};
use serde::Deserialize;
use serde_json::{Value, json};

use super::configurations::{self, Configuration};
use super::figures::Time;
use super::form::{Extra, Field, Form, Group};
use super::organizations::Organizations;
use super::page::{Done, Outcome, redirect};
use super::pager::Pager;
use super::visit::{Id, Visit};
use crate::providers::ProviderStatus;

pub const PAGE: &str = "/console/provider-keys";
pub const STATUSES: &str = "/api/v1/ai/providers";
const API: &str = "/api/v1/ai/provider-keys";

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct ProviderKey {
    id: String,
    name: String,
    provider: String,
    description: Option<String>,
    owner: String,
    organization_id: Option<String>,
    is_active: bool,
    masked_key: String,
    test_result: Option<TestResult>,
    last_used_at: Option<Time>,
    created_at: Time,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct TestResult {
    status: String,
    message: String,
    tested_at: Time,
}

impl ProviderKey {
    /// Its words, and their tone.
    fn state(&self) -> (&'static str, &'static str) {
        match self.test_result.as_ref().map(|it| it.status.as_str()) {
            Some("verified") => ("Validated", "good"),
            Some("invalid") => ("Invalid", "bad"),
            _ => ("Saved, not verified", "neutral"),
        }
    }

    fn reason(&self) -> String {
        (self.test_result.as_ref()).map_or("It has not been tested.".into(), |it| {
            reason_in(&it.message)
        })
    }
}

/// A verdict's message is its state, a colon, and the reason.
fn reason_in(message: &str) -> String {
    let reason = message
        .split_once(": ")
        .map_or(message, |(_, reason)| reason);
    let (first, rest) = reason.split_at(reason.ceil_char_boundary(1));
    format!(
        "{}{}.",
        first.to_uppercase(),
        rest.trim_end_matches('.').replace('`', "")
    )
}

#[derive(Template)]
#[template(path = "provider_keys.html")]
struct ProviderKeysPage<'a> {
    visit: &'a Visit,
    organizations: Organizations,
    keys: Vec<ProviderKey>,
    pager: Pager,
    in_config: Vec<String>,
    configurations: Vec<Configuration>,
}

pub async fn list(visit: Visit) -> Outcome {
    let found = visit.list(&visit.paged(API, [])).await?;
    let providers: Vec<ProviderStatus> = visit.get(STATUSES).await?;
    let page = ProviderKeysPage {
        visit: &visit,
        organizations: Organizations::of(&visit).await?,
        pager: visit.pager(found.data.len(), found.meta),
        keys: found.data,
        in_config: (providers
            .into_iter()
            .filter(|it| it.in_config)
            .map(|it| it.name))
        .collect(),
        configurations: visit.get(configurations::API).await?,
    };
    visit.page("Provider keys", page)
}

#[derive(Template)]
#[template(path = "provider_key.html")]
struct ProviderKeyPage<'a> {
    visit: &'a Visit,
    organizations: Organizations,
    key: &'a ProviderKey,
}

pub async fn show(visit: Visit, Id(id): Id) -> Outcome {
    let key: &ProviderKey = &visit.get(&format!("{API}/{id}")).await?;
    let organizations = Organizations::of(&visit).await?;
    visit.page(
        &key.name,
        ProviderKeyPage {
            visit: &visit,
            organizations,
            key,
        },
    )
}

#[derive(Deserialize)]
struct Provider {
    slug: String,
    name: String,
}

pub async fn create(visit: Visit) -> Outcome {
    let providers: Vec<Provider> = visit.get("/api/model-providers").await?;
    let choices = providers
        .iter()
        .filter(|it| it.slug != "echo")
        .map(|it| (&*it.slug, &*it.name));
    // With none chosen beforehand, so that a key is not sent to the wrong company to be tested.
    let fields = [
        Some(
            Field::choice(
                "provider",
                "Provider",
                [("", "Choose one")].into_iter().chain(choices),
            )
            .required(),
        ),
        Some(Field::secret("apiKey", "API key").required()),
        Some(Field::text("name", "Name").hint("By default, the provider's.")),
        Organizations::of(&visit).await?.field(),
    ];
    let base_url = Field::text("baseUrl", "Base URL").hint("For Azure, or a server of your own.");
    let more = [
        Some(Field::text("description", "Description")),
        visit.is_system().then_some(base_url),
    ];
    let mut form = Form::new("Add a provider key", "Test and save", PAGE)
        .intro("The key is tested at no cost, stored encrypted, and never shown again.")
        .group(Group::of(fields.into_iter().flatten()))
        .group(Group::of(more.into_iter().flatten()).titled("More settings", Extra::Folded));
    let mut body = form.filled_in(&visit)?;
    if body["name"].is_null() {
        body["name"] = json!(
            providers
                .iter()
                .find(|it| body["provider"] == it.slug)
                .map(|it| &it.name)
        );
    }
    test_and_save(form, &visit, Method::POST, API, body).await
}

pub async fn replace(visit: Visit, Id(id): Id) -> Outcome {
    let path = format!("{API}/{id}");
    let key: ProviderKey = visit.get(&path).await?;
    let mut form = Form::new(
        format!("Replace {}", key.name),
        "Test and replace",
        format!("{PAGE}/{id}"),
    )
    .intro("The new key serves the very next request. If it is invalid, the old one stays.")
    .group(Group::of([
        Field::secret("apiKey", "New API key").required()
    ]));
    let body = form.filled_in(&visit)?;
    test_and_save(form, &visit, Method::PUT, &path, body).await
}

async fn test_and_save(
    mut form: Form,
    visit: &Visit,
    method: Method,
    path: &str,
    mut body: Value,
) -> Outcome {
    body["validate"] = true.into();
    match visit.send::<ProviderKey>(method, path, &body).await {
        Ok(key) => Ok(redirect(&format!("{PAGE}/{}", key.id))),
        Err(mut refusal) if refusal.status == StatusCode::UNPROCESSABLE_ENTITY => {
            refusal.message = reason_in(&refusal.message);
            Err(form.failed(visit, "Invalid", refusal))
        }
        Err(refusal) => Err(form.refused(visit, refusal)),
    }
}

pub async fn test(visit: Visit, Id(id): Id) -> Outcome {
    let page = format!("{PAGE}/{id}");
    Form::new("Test this key again?", "Test again", &page)
        .confirm(
            &visit,
            Method::POST,
            &format!("{API}/{id}/test"),
            Value::Null,
        )
        .await?;
    Done::Tested.go_to(&page)
}

pub async fn deactivate(visit: Visit, Id(id): Id) -> Outcome {
    let (path, page) = (format!("{API}/{id}"), format!("{PAGE}/{id}"));
    let key: ProviderKey = visit.get(&path).await?;
    Form::new(format!("Deactivate {}?", key.name), "Deactivate", &page)
        .destructive("It serves no requests until you activate it again.")
        .confirm(&visit, Method::PUT, &path, json!({"isActive": false}))
        .await?;
    Done::Saved.go_to(&page)
}

pub async fn activate(visit: Visit, Id(id): Id) -> Outcome {
    let page = format!("{PAGE}/{id}");
    Form::new("Activate this key?", "Activate", &page)
        .confirm(
            &visit,
            Method::PUT,
            &format!("{API}/{id}"),
            json!({"isActive": true}),
        )
        .await?;
    Done::Saved.go_to(&page)
}

pub async fn delete(visit: Visit, Id(id): Id) -> Outcome {
    let path = format!("{API}/{id}");
    let key: ProviderKey = visit.get(&path).await?;
    Form::new(format!("Delete {}?", key.name), "Delete provider key", format!("{PAGE}/{id}"))
        .destructive("It can't be brought back. Model configurations that use it will be refused until they get another.")
        .confirm(&visit, Method::DELETE, &path, Value::Null)
        .await?;
    Done::Deleted.go_to(PAGE)
}
