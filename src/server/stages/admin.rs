//! Hands `/api` to the admin API, which has tokens and errors of its own.

use bytes::Bytes;
use http::{Request, Response};

use super::reply::{self, Reply};
use super::scan::read_body;
use super::{Exchange, Next, Outcome};
use crate::api::{self, AdminError};
use crate::types::ApiError;

pub async fn admin_routes(exchange: Box<Exchange>, next: impl Next<Box<Exchange>>) -> Outcome {
    if is_for_admin(&exchange) && exchange.view.config.startup.admin_listen.is_none() {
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
    let response = match api::public_answer(&exchange.head) {
        Some(response) => response,
        None => (with_token(&mut exchange).await)
            .unwrap_or_else(|error| api::refusal(&error, exchange.record.id, &exchange.head)),
    };
    response.map(reply::whole)
}

async fn with_token(exchange: &mut Exchange) -> Result<Response<Bytes>, AdminError> {
    let gateway = exchange.gateway;
    api::authenticate(gateway, &exchange.head)?;
    let body = read_body(exchange, api::MAX_BODY_BYTES).await?;
    // Again, since a body can be held back until after its token is revoked.
    let token = api::authenticate(gateway, &exchange.head)?;
    let request = Request::from_parts(exchange.head.clone(), body);
    Ok(api::answer(gateway, token, exchange.record.id, request).await)
}
