//! The operator's pages, under `/console`.
//!
//! A page gets its data by calling the admin API in the process, with the token that signed in. So
//! it can see and do nothing that the token can't.

mod api;
mod assets;
mod budgets;
mod chart;
mod configurations;
mod csrf;
mod figures;
mod filters;
mod form;
mod keys;
mod organizations;
mod overview;
mod page;
mod pager;
mod playground;
mod provider_keys;
mod requests;
mod secret;
mod session;
mod settings;
mod sign_in;
mod sums;
mod usage;
mod visit;

use std::sync::LazyLock;

use axum::routing::{get, post};
use axum::{Router, response::Response};
use bytes::Bytes;
use http::header::{self, HeaderValue};
use http::request::Parts;
use http::{Method, Request, StatusCode};
use http_body_util::BodyExt;
use tower::ServiceExt;

use crate::state::AppState;
use crate::telemetry::RequestId;
use crate::types::ApiError;
use page::{Outcome, trouble};
use session::Session;
use visit::{Typed, Visit};

pub const ROOT: &str = "/console";
pub const MAX_STRANGERS_BODY_BYTES: usize = 16 << 10;

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; form-action 'self'; frame-ancestors 'none'; base-uri 'none'";

/// A form is shown by a GET and sent by a POST, at one address and to one handler.
macro_rules! form {
    ($handler:path) => {
        get($handler).post($handler)
    };
}

#[rustfmt::skip]
static PAGES: LazyLock<Router> = LazyLock::new(|| {
    Router::new()
        .route("/console", get(overview::show))
        .route("/console/", get(overview::show))
        .route("/console/keys", get(keys::list))
        .route("/console/keys/new", form!(keys::create))
        .route("/console/keys/matches", post(keys::matches))
        .route("/console/keys/{id}", get(keys::show))
        .route("/console/keys/{id}/edit", form!(keys::edit))
        .route("/console/keys/{id}/disable", form!(keys::disable))
        .route("/console/keys/{id}/enable", form!(keys::enable))
        .route("/console/keys/{id}/rotate", form!(keys::rotate))
        .route("/console/keys/{id}/revoke", form!(keys::revoke))
        .route("/console/provider-keys", get(provider_keys::list))
        .route("/console/provider-keys/new", form!(provider_keys::create))
        .route("/console/provider-keys/{id}", get(provider_keys::show))
        .route("/console/provider-keys/{id}/test", form!(provider_keys::test))
        .route("/console/provider-keys/{id}/replace", form!(provider_keys::replace))
        .route("/console/provider-keys/{id}/deactivate", form!(provider_keys::deactivate))
        .route("/console/provider-keys/{id}/activate", form!(provider_keys::activate))
        .route("/console/provider-keys/{id}/delete", form!(provider_keys::delete))
        .route("/console/provider-keys/models/new", form!(configurations::create))
        .route("/console/provider-keys/models/{id}/edit", form!(configurations::edit))
        .route("/console/provider-keys/models/{id}/delete", form!(configurations::delete))
        .route("/console/usage", get(usage::show))
        .route("/console/usage/export", get(usage::export))
        .route("/console/requests", get(requests::list))
        .route("/console/requests/{id}", get(requests::show))
        .route("/console/try", form!(playground::show))
        .route("/console/settings", get(settings::organizations::list))
        .route("/console/settings/organizations/new", form!(settings::organizations::create))
        .route("/console/settings/organizations/{id}/edit", form!(settings::organizations::edit))
        .route("/console/settings/organizations/{id}/delete", form!(settings::organizations::delete))
        .route("/console/settings/tokens", get(settings::tokens::list))
        .route("/console/settings/tokens/new", form!(settings::tokens::create))
        .route("/console/settings/tokens/{id}/revoke", form!(settings::tokens::revoke))
        .route("/console/settings/audit", get(settings::audit::list))
        .route("/console/sign-out", form!(sign_in::sign_out))
        .fallback(no_such_page)
        .method_not_allowed_fallback(no_such_page)
});

pub fn is_signed_in(gateway: &AppState, head: &Parts) -> bool {
    Session::of(gateway, head).is_some()
}

/// Whether it is the Try page's request for a real answer. That needs a key besides, as any other.
pub fn is_trial(gateway: &AppState, head: &Parts) -> bool {
    head.uri.path() == playground::STREAM
        && !csrf::is_cross_origin(head)
        && is_signed_in(gateway, head)
}

pub async fn answer(
    gateway: &'static AppState,
    id: RequestId,
    head: Parts,
    body: Result<Bytes, ApiError>,
) -> http::Response<Bytes> {
    let (mut head, body) = match body {
        Ok(body) => {
            // As in the API, a client that hangs up must not stop a change half way.
            let page = gateway
                .control_runtime
                .spawn(choose(gateway, id, head, body))
                .await;
            let advice = "The gateway failed on this request. Check whether it took effect.";
            page.unwrap_or_else(|_| trouble(StatusCode::INTERNAL_SERVER_ERROR, advice))
        }
        Err(error) => trouble(error.status(), &error.to_string()),
    }
    .into_parts();
    for (name, value) in [
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "same-origin"),
        (header::CACHE_CONTROL, "no-store"),
    ] {
        (head.headers.entry(name)).or_insert(HeaderValue::from_static(value));
    }
    let body = body.collect().await.unwrap_or_default().to_bytes();
    http::Response::from_parts(head, body)
}

async fn choose(gateway: &'static AppState, id: RequestId, head: Parts, body: Bytes) -> Response {
    if let Some(asset) = assets::at(head.uri.path()) {
        return asset;
    }
    let posted = (head.method == Method::POST).then(|| Typed::parse(&body));
    if posted.is_some() && csrf::is_cross_origin(&head) {
        let advice = "This form came from another site, so nothing was done.";
        return trouble(StatusCode::FORBIDDEN, advice);
    }
    if head.uri.path() == sign_in::PATH {
        return sign_in::answer(gateway, &head, posted);
    }
    let Some(session) = Session::of(gateway, &head) else {
        return sign_in::first(&head);
    };
    let visit = Visit::new(gateway, id, session, &head, posted);
    csrf::guard(&visit, async {
        let mut request = Request::from_parts(head, axum::body::Body::empty());
        request.extensions_mut().insert(visit.clone());
        let Ok(response) = PAGES.clone().oneshot(request).await;
        response
    })
    .await
}

async fn no_such_page(visit: Visit) -> Outcome {
    Err(visit.trouble(StatusCode::NOT_FOUND, "There is no such page."))
}
