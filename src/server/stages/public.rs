//! The routes that need no key.

use http::{Method, StatusCode};
use serde_json::json;

use super::reply::{self, Reply};
use super::{Exchange, Next, Outcome};
use crate::types::ApiError;

pub async fn public_routes(exchange: Box<Exchange>, next: impl Next<Box<Exchange>>) -> Outcome {
    let has_metrics = exchange.view.config.startup.metrics_listen.is_none();
    match answer(&exchange, has_metrics).await {
        Some(reply) => Ok(reply),
        None => next.run(exchange).await,
    }
}

pub async fn public_routes_only(exchange: Box<Exchange>) -> Outcome {
    answer(&exchange, true).await.ok_or(ApiError::UnknownRoute)
}

async fn answer(exchange: &Exchange, has_metrics: bool) -> Option<Reply> {
    if !matches!(exchange.head.method, Method::GET | Method::HEAD) {
        return None;
    }
    let gateway = exchange.gateway;
    let report = |status, word| reply::json(status, &json!({"status": word}));
    let reply = match exchange.head.uri.path() {
        "/health" => report(StatusCode::OK, "ok"),
        "/ready" => match gateway.draining.reason() {
            None => report(StatusCode::OK, "ready"),
            Some(()) => report(StatusCode::SERVICE_UNAVAILABLE, "draining"),
        },
        "/metrics" if has_metrics && exchange.view.config.has_metrics => {
            Box::pin(gateway.refresher.fullest_budgets()).await;
            // Thousands of series take long enough to hold up streams.
            match tokio::task::spawn_blocking(|| crate::state::metrics_page(gateway)).await {
                Ok(Ok(page)) => reply::text(StatusCode::OK, prometheus::TEXT_FORMAT, page),
                _ => report(StatusCode::INTERNAL_SERVER_ERROR, "failed"),
            }
        }
        _ => return None,
    };
    // Probes and scrapes would drown the rest.
    exchange.record.facts().is_logged = false;
    Some(reply)
}
