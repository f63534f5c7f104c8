//! Reads the body, within its limits, and scans it.

use std::time::Instant;

use http::header::{CONTENT_ENCODING, CONTENT_TYPE, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderName};

use super::match_route::Matched;
use super::{Exchange, Next, Outcome};
use crate::error::ApiError;
use crate::keys::Caller;
use crate::payload::Payload;
use crate::sync::CollectError;

pub struct Scanned {
    pub exchange: Box<Exchange>,
    pub caller: Caller,
    pub body: Box<Body>,
    _sealed: (),
}

pub struct Body {
    pub payload: Payload,
    /// When its last byte came. From then on, time is the gateway's own.
    pub received: Instant,
}

pub async fn scan(request: Matched, next: impl Next<Scanned>) -> Outcome {
    let Matched {
        mut exchange,
        caller,
        operation,
        ..
    } = request;
    if is_compressed(&exchange.head.headers) {
        return Err(ApiError::CompressedBody);
    }
    let server = &exchange.config.server;
    let (max_bytes, patience) = (server.max_body_bytes, server.timeouts.stall);
    let bytes = (exchange.gateway.allowance)
        .collect(&mut exchange.body, max_bytes, patience)
        .await
        .map_err(|error| match error {
            CollectError::TooLarge => ApiError::BodyTooLarge(max_bytes),
            CollectError::Exhausted => ApiError::Overloaded,
            CollectError::Stalled => ApiError::BodyStalled,
            CollectError::Body(_) => ApiError::bad_request("The body was cut off. Send it again."),
        })?;
    let received = Instant::now();
    exchange.record.facts().request_bytes = Some(bytes.len());

    let payload = Payload::scan(operation, exchange.head.headers.get(CONTENT_TYPE), bytes)?;
    let scanned = Scanned {
        exchange,
        caller,
        body: Box::new(Body { payload, received }),
        _sealed: (),
    };
    next.run(scanned).await
}

fn is_compressed(headers: &HeaderMap) -> bool {
    let is_other_than = |name: HeaderName, plain: &[u8]| {
        let mut values = headers.get_all(name).into_iter();
        values.any(|value| !value.is_empty() && !value.as_bytes().eq_ignore_ascii_case(plain))
    };
    is_other_than(CONTENT_ENCODING, b"identity") || is_other_than(TRANSFER_ENCODING, b"chunked")
}
