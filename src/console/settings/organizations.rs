//! Organizations, and their forms.

use askama::Template;
use http::Method;
use serde::Deserialize;
use serde_json::Value;

use crate::console::budgets::{BudgetBar, budget_fields, limit_fields};
use crate::console::form::{Field, Form, Group};
use crate::console::organizations::API;
use crate::console::page::{Done, Outcome};
use crate::console::pager::Pager;
use crate::console::visit::{Id, Visit};

const PAGE: &str = "/console/settings";

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Organization {
    id: String,
    name: String,
    enabled: bool,
    use_system_credentials: bool,
    budget_states: Vec<BudgetBar>,
}

#[derive(Template)]
#[template(path = "organizations.html")]
struct OrganizationsPage {
    may_change: bool,
    organizations: Vec<Organization>,
    pager: Pager,
}

pub async fn list(visit: Visit) -> Outcome {
    let found = visit.list(&visit.paged(API, [("sort", "name")])).await?;
    let (pager, organizations) = (visit.pager(found.data.len(), found.meta), found.data);
    let may_change = visit.may_write() && visit.is_system();
    visit.page(
        "Organizations",
        OrganizationsPage {
            may_change,
            organizations,
            pager,
        },
    )
}

pub async fn create(visit: Visit) -> Outcome {
    let form = Form::new("New organization", "Create organization", PAGE).intro(
        "It has its own keys, provider keys and admin tokens, and sees nothing of the others.",
    );
    let mut form = with_fields(form, &visit, &Value::Null);
    let body = form.filled_in(&visit)?;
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
    let mut form = with_fields(form, &visit, &record).editing(&record);
    let body = form.filled_in(&visit)?;
    form.send::<Value>(&visit, Method::PUT, &path, &body)
        .await?;
    Done::Saved.go_to(PAGE)
}

pub async fn delete(visit: Visit, Id(id): Id) -> Outcome {
    let path = format!("{API}/{id}");
    let organization: Organization = visit.get(&path).await?;
    Form::new(format!("Delete {}?", organization.name), "Delete organization", PAGE)
        .destructive("Its admin tokens go with it. Its keys, provider keys and model configurations must be gone first.")
        .confirm(&visit, Method::DELETE, &path, Value::Null)
        .await?;
    Done::Deleted.go_to(PAGE)
}

fn with_fields(form: Form, visit: &Visit, record: &Value) -> Form {
    form.group(Group::of([
        Field::text("name", "Name").required(),
        (Field::check("enabled", "Enabled").holding("on"))
            .hint("Otherwise all its keys are refused."),
        Field::check("useSystemCredentials", "May use the system's provider keys")
            .hint("Those of the config file too, where it has none of its own."),
    ]))
    .group(budget_fields(visit, record))
    .group(limit_fields())
}
