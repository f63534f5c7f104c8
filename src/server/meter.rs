//! Counts a proxied request once, however it ends: the counting is done on drop.

use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;

use crate::dialects::Usage;
use crate::error::ApiError;
use crate::gateway::Gateway;
use crate::keys::Permit;
use crate::telemetry::{InFlight, Record};

const STREAM_ERROR: &str = "stream_error";

pub struct Meter {
    gateway: &'static Gateway,
    record: Arc<Record>,
    permit: Permit,
    /// What the input is taken for if the provider never says.
    estimated_input: u64,
    /// What the provider has said so far.
    pub reported: Option<Usage>,
    /// Roughly how many output tokens have passed.
    pub output_seen: u64,
    /// Whether the provider has taken the request on.
    is_served: bool,
    ending: Ending,
    _in_flight: InFlight,
}

#[derive(Clone, Copy)]
enum Ending {
    /// Stands until another is set.
    HungUp,
    /// The provider gave its whole answer, which may be a refusal.
    Answered(StatusCode),
    Failed(StatusCode, &'static str),
}

impl Meter {
    pub fn start(
        gateway: &'static Gateway,
        record: Arc<Record>,
        permit: Permit,
        estimated_input: u64,
        overhead: Duration,
    ) -> Self {
        Self {
            gateway,
            record,
            permit,
            estimated_input,
            reported: None,
            output_seen: 0,
            is_served: false,
            ending: Ending::HungUp,
            _in_flight: gateway.metrics.start_request(overhead),
        }
    }

    pub fn permit(&self) -> &Permit {
        &self.permit
    }

    pub fn provider_name(&self) -> String {
        self.permit.target().provider().name().to_string()
    }

    pub fn note_served(&mut self) {
        self.is_served = true;
        let target = self.permit.target();
        target.provider().note_served(target.model());
    }

    pub fn note_first_byte(&self) {
        let first_byte = &mut self.record.facts().first_byte;
        first_byte.get_or_insert_with(|| self.record.started.elapsed());
    }

    pub fn answered(&mut self, status: StatusCode) {
        self.ending = Ending::Answered(status);
    }

    pub fn failed(&mut self, error: &ApiError) {
        self.ending = Ending::Failed(error.status(), error.reason());
    }

    /// The provider sent an error event in a stream that it had begun with 200.
    pub fn failed_in_stream(&mut self) {
        self.ending = Ending::Failed(StatusCode::BAD_GATEWAY, STREAM_ERROR);
    }

    /// Tells the operator what the client's error leaves out.
    pub fn warn(&self, what: impl std::fmt::Display) {
        let provider = &**self.permit.target().provider().name();
        tracing::warn!(provider, request_id = self.record.id.as_str(), "{what}");
    }

    /// What to count, and whether any of that is a guess.
    fn usage(&self) -> (Usage, bool) {
        let reported = self.reported.unwrap_or_default();
        match self.ending {
            Ending::Answered(_) => return (reported, false),
            Ending::Failed(..) if !self.is_served => return (reported, false),
            Ending::Failed(_, STREAM_ERROR) => return (reported, false),
            Ending::Failed(..) | Ending::HungUp => {}
        }
        let estimate = Usage {
            input: self.reported.map_or(self.estimated_input, |u| u.input),
            output: reported.output.max(self.output_seen),
            ..reported
        };
        (estimate, true)
    }

    /// Names the ending for `provider_errors_total`, if it was the provider's doing.
    fn provider_error(&self) -> Option<&'static str> {
        let status = match self.ending {
            Ending::Answered(status) | Ending::Failed(status, "upstream_error") => status,
            Ending::Failed(StatusCode::BAD_GATEWAY | StatusCode::GATEWAY_TIMEOUT, reason) => {
                return Some(reason);
            }
            Ending::Failed(..) | Ending::HungUp => return None,
        };
        match status.as_u16() {
            429 => Some("rate_limited"),
            400..500 => Some("client_error"),
            500.. => Some("server_error"),
            _ => None,
        }
    }
}

impl Drop for Meter {
    fn drop(&mut self) {
        let (metrics, target) = (&self.gateway.metrics, self.permit.target());
        let (usage, is_estimated) = self.usage();
        let mut facts = self.record.facts();
        facts.usage = Some(usage);
        facts.is_estimated = is_estimated;
        (facts.status, facts.error) = match self.ending {
            Ending::HungUp => (None, None),
            Ending::Answered(status) => (Some(status.as_u16()), None),
            Ending::Failed(status, reason) => (Some(status.as_u16()), Some(reason)),
        };
        if let Some(error_type) = self.provider_error() {
            metrics.count_provider_error(target.provider().name(), error_type);
        }
        let is_model_known = self.is_served || target.is_known();
        metrics.count_request(&facts, self.record.started.elapsed(), is_model_known);
    }
}
