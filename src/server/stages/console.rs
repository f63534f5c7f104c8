//! Hands `/console` to the console, which has sign-ins and errors of its own.

use http::Uri;

use super::reply;
use super::scan::read_body;
use super::{Exchange, Next, Outcome};
use crate::server::stack;
use crate::{api, console};

pub async fn console_routes(exchange: Box<Exchange>, next: impl Next<Box<Exchange>>) -> Outcome {
    if is_for_console(&exchange) && exchange.view.config.startup.admin_listen.is_none() {
        // Boxed, so that a proxied request does not carry room for it.
        return Box::pin(answer(exchange)).await;
    }
    next.run(exchange).await
}

/// For the listener of `admin.listen`.
pub async fn console_routes_too(
    exchange: Box<Exchange>,
    next: impl Next<Box<Exchange>>,
) -> Outcome {
    match is_for_console(&exchange) {
        true => answer(exchange).await,
        false => next.run(exchange).await,
    }
}

fn is_for_console(exchange: &Exchange) -> bool {
    let rest = exchange.head.uri.path().strip_prefix(console::ROOT);
    rest.is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

async fn answer(mut exchange: Box<Exchange>) -> Outcome {
    let gateway = exchange.gateway;
    // The page can't reach another listener, so its request is put on the usual way from here.
    if console::is_trial(gateway, &exchange.head) {
        exchange.head.uri = Uri::from_static("/v1/chat/completions");
        return stack::keyed(exchange).await;
    }
    exchange.record.facts().route = Some(console::ROOT);
    let max_bytes = match console::is_signed_in(gateway, &exchange.head) {
        true => api::MAX_BODY_BYTES,
        false => console::MAX_STRANGERS_BODY_BYTES,
    };
    let body = read_body(&mut exchange, max_bytes).await;
    let response = console::answer(gateway, exchange.record.id, exchange.head, body).await;
    Ok(response.map(reply::whole))
}
