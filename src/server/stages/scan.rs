//! Reads the body, within its limits, and scans it.

use std::time::{Duration, Instant};

use bytes::Bytes;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderName};

use super::authenticate::admit;
use super::match_route::Matched;
use super::{Exchange, Next, Outcome};
use crate::auth::Principal;
use crate::pipeline::Inquiry;
use crate::request_body::RequestBody;
use crate::sync::CollectError;
use crate::types::ApiError;

const ADMISSION_HOLDS: Duration = Duration::from_millis(20);

pub struct Scanned {
    pub inquiry: Box<Inquiry>,
    pub caller: Principal,
    _sealed: (),
}

pub async fn scan(request: Matched, next: impl Next<Scanned>) -> Outcome {
    let Matched {
        mut exchange,
        mut caller,
        operation,
        ..
    } = request;
    let max_bytes = exchange.view.config.server.max_body_bytes;
    let bytes = read_body(&mut exchange, max_bytes).await?;
    if exchange.seat.is_overloaded() {
        return Err(ApiError::Overloaded);
    }
    let received = Instant::now();
    // A body can be held back until after its key has been revoked or narrowed.
    if received - exchange.record.started > ADMISSION_HOLDS {
        exchange.view = exchange.gateway.snapshot();
        caller = admit(&exchange)?;
    }

    let payload = RequestBody::scan(operation, exchange.head.headers.get(CONTENT_TYPE), bytes)?;
    let scanned = Scanned {
        inquiry: exchange.into_inquiry(payload, received),
        caller,
        _sealed: (),
    };
    next.run(scanned).await
}

pub async fn read_body(exchange: &mut Exchange, max_bytes: usize) -> Result<Bytes, ApiError> {
    if is_compressed(&exchange.head.headers) {
        return Err(ApiError::CompressedBody);
    }
    let patience = exchange.view.config.server.timeouts.stall;
    let bytes = (exchange.gateway.memory)
        .collect(&mut exchange.body, max_bytes, patience)
        .await
        .map_err(|error| match error {
            CollectError::TooLarge => ApiError::BodyTooLarge(max_bytes),
            CollectError::Exhausted => ApiError::Overloaded,
            CollectError::Stalled => ApiError::BodyStalled,
            CollectError::Body(_) => ApiError::bad_request("The body was cut off. Send it again."),
        })?;
    let mut facts = exchange.record.facts();
    facts.request_bytes = Some(bytes.len());
    facts
        .work
        .get_or_insert_with(|| exchange.seat.begin_request());
    Ok(bytes)
}

fn is_compressed(headers: &HeaderMap) -> bool {
    let is_other_than = |name: HeaderName, plain: &[u8]| {
        let mut values = headers.get_all(name).into_iter();
        values.any(|value| !value.is_empty() && !value.as_bytes().eq_ignore_ascii_case(plain))
    };
    is_other_than(CONTENT_ENCODING, b"identity") || is_other_than(TRANSFER_ENCODING, b"chunked")
}
