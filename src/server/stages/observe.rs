//! What every answer gets: a request id, a status in its record, and for a refusal, words.

use http::header::CONNECTION;
use http::request::Parts;
use http::{HeaderName, HeaderValue, Version};
use http_body::Body;

use super::reply::{self, Reply};
use super::{Exchange, Next, Outcome};
use crate::pipeline::Inquiry;
use crate::protocols::inbound::Protocol;
use crate::state::AppState;
use crate::telemetry::RequestRecord;
use crate::types::ApiError;
use crate::types::UnixMicros;
use crate::usage::UsageEntry;

const MAX_HEADER_BYTES: usize = 64 << 10;
const X_REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");

pub async fn observe(exchange: Box<Exchange>, next: impl Next<Box<Exchange>>) -> Outcome {
    let record = exchange.record.clone();
    let has_body = exchange.head.version < Version::HTTP_2 && !exchange.body.is_end_stream();
    let mut reply = next.run(exchange).await?;

    let mut facts = record.facts();
    // A proxied request's meter has the last word, and a stream's is still running.
    facts.status.get_or_insert(reply.status().as_u16());
    let headers = reply.headers_mut();
    headers.insert(X_REQUEST_ID, record.id.to_header());
    if has_body && facts.request_bytes.is_none() {
        // What is left of the body stands in the way of the next request.
        headers.insert(CONNECTION, HeaderValue::from_static("close"));
    }
    Ok(reply)
}

pub async fn explain_refusals(exchange: Box<Exchange>, next: impl Next<Box<Exchange>>) -> Outcome {
    let (gateway, record) = (exchange.gateway, exchange.record.clone());
    let envelope = exchange.envelope();
    let outcome = match header_bytes(&exchange.head) {
        ..=MAX_HEADER_BYTES => next.run(exchange).await,
        _ => Err(ApiError::HeadersTooLarge),
    };
    Ok(outcome.unwrap_or_else(|error| refuse(gateway, &record, envelope, &error)))
}

/// For a refusal that tells the client the state of its limits.
pub fn refuse_with_notices(inquiry: Box<Inquiry>, error: &ApiError) -> Reply {
    let envelope = inquiry.format().protocol();
    let mut reply = refuse(inquiry.gateway, &inquiry.record, envelope, error);
    reply.headers_mut().extend(inquiry.notices);
    reply
}

/// Counts and logs a refusal, and puts it in words.
pub fn refuse(
    gateway: &AppState,
    record: &RequestRecord,
    envelope: &'static dyn Protocol,
    error: &ApiError,
) -> Reply {
    let mut facts = record.facts();
    (facts.status, facts.error) = (Some(error.status().as_u16()), Some(error.reason()));
    let key = facts.key_label.as_deref().unwrap_or_default();
    gateway.metrics.count_denial(error.reason(), key);
    gateway.storage.inspect(|it| {
        it.flusher
            .record_request(UsageEntry::of(record, &facts, UnixMicros::now()))
    });
    reply::error(error, envelope)
}

fn header_bytes(head: &Parts) -> usize {
    let lines = (head.headers.iter()).map(|(name, value)| name.as_str().len() + value.len() + 4);
    lines.sum::<usize>()
        + head
            .uri
            .path_and_query()
            .map_or(0, |target| target.as_str().len())
}
