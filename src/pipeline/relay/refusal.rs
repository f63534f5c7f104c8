//! Passes on a provider's refusal, unless it is about the gateway's own credential.

use bytes::Bytes;
use http::HeaderMap;
use http::header::RETRY_AFTER;
use http::response::Parts;

use super::{Relay, is_compressed};
use crate::http_client::ResponseBody;
use crate::pipeline::meter::Meter;
use crate::protocols::{ProviderError, is_transient_status, rejects_credential, retry_after};
use crate::providers::FailureScope;
use crate::types::ApiError;
use crate::types::UnixMicros;

const MAX_ERROR_BYTES: usize = 1 << 20;
const EXCERPT_CHARS: usize = 300;

impl Relay {
    /// The body of a provider's refusal, if the client may see it and could parse it.
    pub(super) async fn refusal(
        &self,
        head: &Parts,
        mut body: ResponseBody,
        coming_down: &mut HeaderMap,
        meter: &mut Meter,
    ) -> Result<Bytes, ApiError> {
        meter.note_first_byte();
        let collected = (self.allowance).collect(&mut body, MAX_ERROR_BYTES, self.idle);
        let bytes = collected.await.ok().filter(|_| !is_compressed(head));
        let bytes = bytes.unwrap_or_default();
        if rejects_credential(head.status, &head.headers, &bytes) {
            meter.note_fault(FailureScope::Credential);
            meter.warn("the provider rejected the gateway's credential; replace its key");
            return Err(ApiError::CredentialRejected(meter.provider_name()));
        }
        if is_transient_status(head.status.as_u16()) {
            let retry_after = retry_after(&head.headers, &bytes, UnixMicros::now());
            if let Some(delay) = retry_after {
                (coming_down.entry(RETRY_AFTER))
                    .or_insert((delay.as_secs_f64().ceil() as u64).into());
            }
            meter.note_fault(FailureScope::Deployment { retry_after });
        }
        let clean = self.access.redactor().redact(&bytes);
        if self.way_back.is_some() {
            if let Some(refusal) = ProviderError::read(&clean) {
                return Err(refusal.into_error(head.status));
            }
        } else if serde_json::from_slice::<serde::de::IgnoredAny>(&clean).is_ok() {
            return Ok(clean.into_owned().into());
        }
        Err(ApiError::Provider {
            provider: meter.provider_name(),
            status: head.status,
            excerpt: self.excerpt(&bytes),
        })
    }

    /// The start of what a provider has said, on one line, and without our credential.
    pub fn excerpt(&self, said: &[u8]) -> String {
        let clean = self.access.redactor().redact(said).into_owned();
        let text = String::from_utf8_lossy(&clean);
        let words = text.split_whitespace().flat_map(|w| w.chars().chain([' ']));
        let excerpt: String = words.take(EXCERPT_CHARS).collect();
        match excerpt.trim_end() {
            "" => "no reason that could be read".into(),
            excerpt => excerpt.into(),
        }
    }
}
