//! The admin API, under `/api`.
//!
//! A handler gets at the gateway only through a [`access::Reader`] or an [`access::Changer`], so
//! one that skips the check of its scope does not compile.

mod access;
mod audit;
mod budgets;
mod configurations;
mod credentials;
mod error;
mod explain;
mod input;
mod keys;
mod model_providers;
mod openapi;
mod organizations;
mod output;
mod paging;
mod reports;
mod tokens;

use std::sync::{Arc, LazyLock};

use axum::Router;
use bytes::Bytes;
use http::request::Parts;
use http::{Request, Response, StatusCode};
use http_body_util::BodyExt;
use tower::ServiceExt;
use utoipa_axum::router::OpenApiRouter;

pub use error::AdminError;

use crate::auth::AdminToken;
use crate::state::AppState;
use crate::telemetry::RequestId;
use access::Session;
use output::{CALL, Call};

pub const MAX_BODY_BYTES: usize = 1 << 20;

/// The routes, and the OpenAPI document that is generated from them.
static API: LazyLock<(Router, Bytes)> = LazyLock::new(|| {
    let (router, document) = OpenApiRouter::new()
        .merge(organizations::routes())
        .merge(tokens::routes())
        .merge(audit::routes())
        .merge(keys::routes())
        .merge(budgets::routes())
        .merge(explain::routes())
        .merge(reports::routes())
        .merge(credentials::routes())
        .merge(model_providers::routes())
        .merge(configurations::routes())
        .split_for_parts();
    let router = router
        .fallback(async || AdminError::not_found("route"))
        .method_not_allowed_fallback(async || {
            let advice = "This route does not take that method; see /api/openapi.json.";
            AdminError::new(StatusCode::METHOD_NOT_ALLOWED, advice)
        });
    (router, openapi::finish(document).to_string().into())
});

/// The one answer that needs no token.
pub fn public_answer(head: &Parts) -> Option<Response<Bytes>> {
    let is_asked = head.method == http::Method::GET && head.uri.path() == "/api/openapi.json";
    is_asked.then(|| output::json_bytes(StatusCode::OK, API.1.clone()))
}

pub fn authenticate(gateway: &AppState, head: &Parts) -> Result<Arc<AdminToken>, AdminError> {
    let mut headers = head.headers.get_all(http::header::AUTHORIZATION).iter();
    let only = headers.next().filter(|_| headers.next().is_none());
    let secret = only.and_then(|header| crate::secret::bearer_token(header.as_bytes()));
    let advice = "Send an admin token as `Authorization: Bearer TOKEN`. A virtual key is not one.";
    (secret.and_then(|secret| gateway.snapshot().admin_token(secret)))
        .ok_or_else(|| AdminError::new(StatusCode::UNAUTHORIZED, advice))
}

pub fn refusal(error: &AdminError, id: RequestId, head: &Parts) -> Response<Bytes> {
    error.render(Call::new(id, head))
}

pub async fn answer(
    gateway: &'static AppState,
    token: Arc<AdminToken>,
    id: RequestId,
    mut request: Request<Bytes>,
) -> Response<Bytes> {
    request.extensions_mut().insert(Session { gateway, token });
    let (head, body) = request.into_parts();
    let call = Call::new(id, &head);
    let handling = CALL.scope(call, async {
        let request = Request::from_parts(head, axum::body::Body::from(body));
        let Ok(response) = API.0.clone().oneshot(request).await;
        let (head, body) = response.into_parts();
        Some(Response::from_parts(
            head,
            body.collect().await.ok()?.to_bytes(),
        ))
    });
    // In a task of its own, or a client that hung up could stop a change between its commit and
    // its publication.
    (gateway.control_runtime.spawn(handling))
        .await
        .ok()
        .flatten()
        .unwrap_or_else(|| {
            let advice = "The gateway failed on this request. Check whether it took effect.";
            AdminError::new(StatusCode::INTERNAL_SERVER_ERROR, advice).render(call)
        })
}
