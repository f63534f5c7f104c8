//! Admin tokens, and their forms.

use askama::Template;
use http::{Method, StatusCode};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::auth::Scope;
use crate::console::figures::Time;
use crate::console::form::{Field, Form, Group};
use crate::console::organizations::Organizations;
use crate::console::page::{Done, Outcome};
use crate::console::pager::Pager;
use crate::console::secret::Secret;
use crate::console::visit::{Id, Visit};

const API: &str = "/api/v1/admin-tokens";
const PAGE: &str = "/console/settings/tokens";

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Token {
    id: String,
    name: String,
    scopes: Vec<Scope>,
    organization_id: Option<String>,
    source: String,
    created_at: Time,
    /// Only in the answer to its creation.
    token: Option<String>,
}

impl Token {
    fn powers(&self) -> &'static str {
        match self.scopes[..] {
            [Scope::Read] => "Read",
            [Scope::Write] => "Change",
            _ => "Read and change",
        }
    }
}

#[derive(Template)]
#[template(path = "tokens.html")]
struct TokensPage<'a> {
    visit: &'a Visit,
    organizations: Organizations,
    tokens: Vec<Token>,
    pager: Pager,
}

pub async fn list(visit: Visit) -> Outcome {
    let found = visit.list(&visit.paged(API, [])).await?;
    let (pager, tokens) = (visit.pager(found.data.len(), found.meta), found.data);
    let organizations = Organizations::of(&visit).await?;
    visit.page(
        "Admin tokens",
        TokensPage {
            visit: &visit,
            organizations,
            tokens,
            pager,
        },
    )
}

pub async fn create(visit: Visit) -> Outcome {
    let organizations = Organizations::of(&visit).await?;
    let everywhere = visit.is_system().then_some(("", "Every organization"));
    let mut form = Form::new("New admin token", "Create token", PAGE).group(Group::of([
        Field::text("name", "Name")
            .required()
            .hint("It appears in the audit log."),
        Field::choice(
            "scopes",
            "May",
            [("read", "Read"), ("write", "Read and change")],
        ),
        Field::choice(
            "organizationId",
            "In",
            organizations.choices().chain(everywhere),
        ),
    ]));
    let mut body = form.filled_in(&visit)?;
    body["scopes"] = if body["scopes"] == "write" {
        json!(Scope::ALL)
    } else {
        json!([Scope::Read])
    };
    let token: Token = form.send(&visit, Method::POST, API, &body).await?;
    let title = format!("{} is ready", token.name);
    let secret = token.token.as_deref().unwrap_or_default();
    visit.page(
        &title,
        Secret {
            title: &title,
            secret,
            warning: None,
            snippets: Vec::new(),
            onward: PAGE,
        },
    )
}

pub async fn revoke(visit: Visit, Id(id): Id) -> Outcome {
    let token = visit
        .all::<Token>(API)
        .await?
        .into_iter()
        .find(|it| it.id == id);
    let token = token
        .ok_or_else(|| visit.trouble(StatusCode::NOT_FOUND, "There is no such admin token."))?;
    Form::new(format!("Revoke {}?", token.name), "Revoke token", PAGE)
        .destructive("It stops working at once, and whoever signed in with it is signed out.")
        .confirm(&visit, Method::DELETE, &format!("{API}/{id}"), Value::Null)
        .await?;
    Done::Revoked.go_to(PAGE)
}
