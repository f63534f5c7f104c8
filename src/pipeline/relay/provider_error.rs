//! Passes on a provider's error response, unless it is about the gateway's own credential.

use http::HeaderMap;
use http::header::RETRY_AFTER;
use http::response::Parts;

use super::{BufferedBody, Relay, is_compressed};
use crate::http_client::ResponseBody;
use crate::pipeline::ending::AttemptError;
use crate::pipeline::usage_guard::UsageGuard;
use crate::protocols::{ProviderError, is_transient_status, rejects_credential, retry_after};
use crate::providers::FailureScope;
use crate::types::{ApiError, UnixMicros};

const MAX_ERROR_BYTES: usize = 1 << 20;
const EXCERPT_CHARS: usize = 300;

/// Returns the error's own body if the client may see it and can parse it. `client_headers` gain a
/// `retry-after` if the provider gave the delay in another way.
pub(super) async fn read(
    relay: &Relay,
    head: &Parts,
    mut body: ResponseBody,
    client_headers: &mut HeaderMap,
    guard: &mut UsageGuard,
) -> Result<BufferedBody, AttemptError> {
    guard.record_first_byte();
    let collected = (relay.memory).collect(&mut body, MAX_ERROR_BYTES, relay.idle_timeout());
    let bytes = collected.await.ok().filter(|_| !is_compressed(head));
    let bytes = bytes.unwrap_or_default();
    if rejects_credential(head.status, &head.headers, &bytes) {
        guard.warn("the provider rejected the gateway's credential; replace its key");
        return Err(AttemptError::credential_rejected(guard));
    }

    let mut failure = None;
    if is_transient_status(head.status.as_u16()) {
        let retry_after = retry_after(&head.headers, &bytes, UnixMicros::now());
        if let Some(delay) = retry_after {
            let seconds = delay.as_secs_f64().ceil() as u64;
            client_headers.entry(RETRY_AFTER).or_insert(seconds.into());
        }
        failure = Some(FailureScope::Deployment { retry_after });
    }

    let redacted = relay.backend.redactor().redact(&bytes);
    let translated = match relay.translation {
        Some(_) => ProviderError::parse(&redacted).map(|it| it.into_error(head.status)),
        None if serde_json::from_slice::<serde::de::IgnoredAny>(&redacted).is_ok() => {
            let bytes = redacted.into_owned().into();
            return Ok(BufferedBody { bytes, failure });
        }
        None => None,
    };
    Err(AttemptError {
        error: translated.unwrap_or_else(|| ApiError::Provider {
            provider: guard.provider_name(),
            status: head.status,
            excerpt: excerpt(&redacted),
        }),
        scope: failure,
        is_free: true,
    })
}

/// The start of a message that has already been redacted, on one line.
pub(super) fn excerpt(message: &[u8]) -> String {
    let text = String::from_utf8_lossy(message);
    let words = text.split_whitespace().flat_map(|w| w.chars().chain([' ']));
    let excerpt: String = words.take(EXCERPT_CHARS).collect();
    match excerpt.trim_end() {
        "" => "no reason that could be read".into(),
        excerpt => excerpt.into(),
    }
}
