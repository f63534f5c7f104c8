//! Signing in and out.

use askama::Template;
use axum::response::Response;
use http::header::SET_COOKIE;
use http::request::Parts;
use http::{StatusCode, Uri};

use super::form::{Field, Form};
use super::page::{self, Outcome, link, redirect};
use super::visit::{Typed, Visit};
use super::{ROOT, session};
use crate::auth::Scope;
use crate::state::AppState;

pub const PATH: &str = "/console/sign-in";

#[derive(Template)]
#[template(path = "sign_in.html")]
struct SignIn {
    token: Field,
    next: String,
}

/// Sends a visitor to sign in, and from there back to the page that was asked for.
pub fn first(head: &Parts) -> Response {
    let page = head.uri.path_and_query().map_or(ROOT, |it| it.as_str());
    redirect(&link(PATH, [("next", page)]))
}

pub fn answer(gateway: &AppState, head: &Parts, posted: Option<Typed>) -> Response {
    let query = Typed::query(head);
    let next = own_page(posted.as_ref().unwrap_or(&query).get("next"));
    let mut token = Field::secret("token", "Admin token");
    let mut status = StatusCode::OK;
    if let Some(posted) = &posted {
        let found = gateway
            .snapshot()
            .admin_token(posted.get("token").as_bytes());
        let complaint = match (found, &gateway.storage.map(|it| it.store)) {
            (Some(found), Some(store)) if found.scopes.contains(&Scope::Read) => {
                let cookie =
                    session::opening_cookie(store, &found, session::is_secure(gateway, head));
                let mut response = redirect(&next);
                response.headers_mut().insert(SET_COOKIE, cookie);
                return response;
            }
            (Some(_), _) => "The console needs a token with the scope ai-gateway:read.",
            (None, _) => "That is not an admin token. A virtual key is not one.",
        };
        (token.error, status) = (Some(complaint.into()), StatusCode::FORBIDDEN);
    }
    page::bare(status, "Sign in", SignIn { token, next })
}

pub async fn sign_out(visit: Visit) -> Outcome {
    Form::new("Sign out?", "Sign out", ROOT)
        .open_to_readers()
        .filled_in(&visit)?;
    let mut response = redirect(PATH);
    response
        .headers_mut()
        .insert(SET_COOKIE, session::closing_cookie(visit.is_secure));
    Ok(response)
}

/// So that a link to the sign-in can lead nowhere else.
fn own_page(next: &str) -> String {
    let is_own = next.starts_with("/console/") || next.starts_with("/console?");
    let path = next.split('?').next().unwrap_or_default();
    let is_plain =
        next.is_ascii() && next.parse::<Uri>().is_ok() && !path.contains(['.', '%', '\\']);
    (if is_own && is_plain { next } else { ROOT }).to_owned()
}
