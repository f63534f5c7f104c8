//! Hands `/api` to the admin API, which has tokens and errors of its own.

use bytes::Bytes;
use http::{Request, Response};

use super::reply::{self, Reply};
use super::scan::read_body;
use super::{Exchange, Next, Outcome};
use crate::admin::{self, AdminError};
use crate::error::ApiError;

pub async fn admin_routes(exchange: Box<Exchange>, next: impl Next<Box<Exchange>>) -> Outcome {
    if is_for_admin(&exchange) && exchange.view.config.fixed.admin_listen.is_none() {
        // Boxed, so that a proxied request does not carry room for it.
        return Ok(Box::pin(answer(exchange)).await);
    }
    next.run(exchange).await
}

pub async fn admin_routes_only(exchange: Box<Exchange>) -> Outcome {
    match is_for_admin(&exchange) {
        true => Ok(answer(exchange).await),
        false => Err(ApiError::UnknownRoute),
    }
}

fn is_for_admin(exchange: &Exchange) -> bool {
    exchange.head.uri.path().starts_with("/api/")
}

async fn answer(mut exchange: Box<Exchange>) -> Reply {
    exchange.record.facts().route = Some("/api");
    let response = match admin::public_answer(&exchange.head) {
        Some(response) => response,
        None => (with_token(&mut exchange).await)
            .unwrap_or_else(|error| admin::refusal(&error, exchange.record.id, &exchange.head)),
    };
    response.map(reply::whole)
}

async fn with_token(exchange: &mut Exchange) -> Result<Response<Bytes>, AdminError> {
    let gateway = exchange.gateway;
    admin::authenticate(gateway, &exchange.head)?;
    let body = read_body(exchange, admin::MAX_BODY_BYTES).await?;
    // Again, since a body can be held back until after its token is revoked.
    let token = admin::authenticate(gateway, &exchange.head)?;
    let request = Request::from_parts(exchange.head.clone(), body);
    Ok(admin::answer(gateway, token, exchange.record.id, request).await)
}
