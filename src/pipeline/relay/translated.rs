//! Relays an answer that the client must get in another dialect.

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue};

use super::{Relay, mark_as_events};
use crate::http_client::ResponseBody;
use crate::pipeline::meter::Meter;
use crate::protocols::{
    EventReader, Framing, ResponseTranslation, Translator, is_transient_status,
};
use crate::providers::FailureScope;
use crate::types::ApiError;

impl Relay {
    /// `headers` come to describe what it will write.
    pub(super) fn translator(
        &self,
        way_back: ResponseTranslation,
        framing: Framing,
        headers: &mut HeaderMap,
        meter: &Meter,
    ) -> Translator {
        headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
        if way_back.streams {
            headers.remove(CONTENT_TYPE);
            mark_as_events(headers);
        }
        Translator::new(
            way_back,
            framing,
            meter.provider_name().into(),
            self.access.redactor(),
        )
    }

    pub(super) async fn translated_whole(
        &self,
        mut translator: Translator,
        body: ResponseBody,
        meter: &mut Meter,
    ) -> Result<Bytes, ApiError> {
        let answer = translator.whole(&self.collect(body, meter).await?);
        meter.observed.reported = translator.usage();
        meter.observed.unreported_output = translator.unreported_output();
        answer.inspect_err(|error| {
            let is_refusal = !matches!(error, ApiError::Unreachable { .. });
            if is_refusal && translator.usage().is_none() && !translator.has_output() {
                meter.note_refused();
            }
            // An answer that has been paid for is not asked for a second time.
            if is_transient_status(error.status().as_u16()) && translator.usage().is_none() {
                meter.note_fault(FailureScope::DEPLOYMENT);
            }
        })
    }
}
