//! Matches the path to a route. Nothing else is ever made of the client's path.

use http::Method;
use http::header::UPGRADE;

use super::authenticate::Authenticated;
use super::{Exchange, Next, Outcome, key_info, models};
use crate::auth::Principal;
use crate::types::ApiError;
use crate::types::{ApiKind, Operation};

pub struct Matched {
    pub exchange: Box<Exchange>,
    pub caller: Principal,
    pub operation: &'static Operation,
    _sealed: (),
}

pub async fn match_route(request: Authenticated, next: impl Next<Matched>) -> Outcome {
    let Authenticated {
        exchange, caller, ..
    } = request;
    let upgrade = exchange.head.headers.get(UPGRADE);
    if upgrade.is_some_and(|to| to.as_bytes().eq_ignore_ascii_case(b"websocket")) {
        return Err(ApiError::WebSocket);
    }
    let Some(operation) = Operation::at(exchange.route()) else {
        // Boxed, so that a proxied request does not carry room for it.
        return Box::pin(about_the_caller(&exchange, &caller)).await;
    };
    expect(&exchange, operation.path, "POST")?;
    caller.check_endpoint(operation.kind)?;
    let matched = Matched {
        exchange,
        caller,
        operation,
        _sealed: (),
    };
    next.run(matched).await
}

async fn about_the_caller(exchange: &Exchange, caller: &Principal) -> Outcome {
    let route = exchange.route();
    (exchange.gateway.storage.map(|it| &it.flusher.buffer))
        .inspect(|journal| journal.record_key_use(caller.key()));
    if route == "/key" {
        expect(exchange, "/key", "GET")?;
        exchange.gateway.refresher.keys(&[caller.key().id]).await;
        return Ok(key_info::describe(exchange.gateway, caller));
    }
    let id = route.strip_prefix("/models/").filter(|id| !id.is_empty());
    if id.is_none() && route != "/models" {
        return Err(ApiError::UnknownRoute);
    }
    expect(exchange, "/models", "GET")?;
    caller.check_endpoint(ApiKind::Models)?;
    match id {
        Some(id) => models::one(exchange, caller, id).await,
        None => Ok(models::list(exchange, caller).await),
    }
}

pub fn expect(
    exchange: &Exchange,
    route: &'static str,
    method: &'static str,
) -> Result<(), ApiError> {
    exchange.record.facts().route = Some(route);
    let sent = &exchange.head.method;
    if sent == method || sent == Method::HEAD && method == "GET" {
        Ok(())
    } else {
        Err(ApiError::WrongMethod(method))
    }
}
