//! Counts and settles a proxied request once, however it ends: that is done on drop.

use std::mem;
use std::sync::Arc;
use std::time::Instant;

use http::StatusCode;

use super::Inquiry;
use super::inquiry::Purpose;
use crate::auth::Permit;
use crate::limits::{Holds, Settlement};
use crate::providers::{AttemptGuard, FailureScope, Target};
use crate::state::AppState;
use crate::telemetry::{InFlight, RequestRecord, traces};
use crate::types::ApiError;
use crate::types::Money;
use crate::types::UnixMicros;
use crate::usage::{Bill, BillingBasis, ObservedUsage, UsageEntry};

const STREAM_ERROR: &str = "stream_error";

pub struct Meter {
    gateway: &'static AppState,
    record: Arc<RequestRecord>,
    permit: Permit,
    leg: Leg,
    pub observed: ObservedUsage,
    /// When the request was sent, until some output has been seen.
    silent_since: Option<Instant>,
    /// Whether the provider has taken the request on.
    is_served: bool,
    fault: Option<FailureScope>,
    ending: Ending,
    /// `None` for a call of the gateway's own, which is not counted.
    in_flight: Option<InFlight>,
}

/// The attempt that is under way.
pub struct Leg {
    /// Among the permit's.
    pub target: usize,
    pub visit: Option<AttemptGuard>,
    /// `None` for a request that is free whatever its model.
    pub outlook: Option<BillingBasis>,
    pub holds: Holds,
}

#[derive(Clone, Copy)]
enum Ending {
    /// Stands until another is set.
    HungUp,
    /// The provider gave its whole answer, which may be a refusal.
    Answered(StatusCode),
    Failed(StatusCode, &'static str),
}

impl Ending {
    /// Its status, and the code of its error.
    fn in_words(self) -> (Option<u16>, Option<&'static str>) {
        match self {
            Self::HungUp => (None, None),
            Self::Answered(status) => (Some(status.as_u16()), None),
            Self::Failed(status, reason) => (Some(status.as_u16()), Some(reason)),
        }
    }
}

impl Meter {
    /// Boxed, since it is handed from future to future.
    pub fn start(inquiry: &Inquiry, permit: Permit, leg: Leg) -> Box<Self> {
        let (gateway, overhead) = (inquiry.gateway, inquiry.sent.received.elapsed());
        let is_counted = inquiry.purpose != Purpose::Own;
        Box::new(Self {
            gateway,
            record: inquiry.record.clone(),
            permit,
            leg,
            observed: ObservedUsage::default(),
            silent_since: Some(Instant::now()),
            is_served: false,
            fault: None,
            ending: Ending::HungUp,
            in_flight: is_counted.then(|| gateway.metrics.start_request(overhead)),
        })
    }

    /// The attempt has failed with nothing passed on, so it costs nothing, and holds no more.
    pub fn waive_attempt(&mut self) {
        (self.leg.outlook, self.leg.visit) = (None, None);
        let (holds, user) = (
            self.leg.holds.split_off_attempt(),
            self.record.facts().user.clone(),
        );
        let nothing = Settlement::unused(user.as_deref().unwrap_or_default());
        self.gateway
            .limiter
            .settle(holds, &nothing, UnixMicros::now());
    }

    /// Another attempt takes the place of the one that was waived.
    pub fn go_on(&mut self, mut leg: Leg) {
        self.count_provider_error();
        if let Ending::Answered(status) | Ending::Failed(status, "upstream_error") = self.ending {
            self.warn(format_args!(
                "it answered {status}, so another place is tried"
            ));
        }
        if let (Some(trace), (Some(status), error)) =
            (&mut self.record.facts().trace, self.ending.in_words())
        {
            trace.fail_attempt(traces::SpanOutcome { status, error });
        }
        leg.holds.add(mem::take(&mut self.leg.holds));
        (self.leg, self.observed, self.silent_since) =
            (leg, ObservedUsage::default(), Some(Instant::now()));
        (self.is_served, self.fault, self.ending) = (false, None, Ending::HungUp);
        let mut facts = self.record.facts();
        (facts.failed_attempts, facts.first_byte) = (facts.failed_attempts + 1, None);
    }

    pub fn permit(&self) -> &Permit {
        &self.permit
    }

    pub fn provider_name(&self) -> String {
        self.target().provider().name().to_string()
    }

    /// Set if this attempt has failed in a way that another may not.
    pub fn fault(&self) -> Option<FailureScope> {
        self.fault
    }

    pub fn note_fault(&mut self, fault: FailureScope) {
        self.fault = Some(fault);
        if let Some(visit) = &mut self.leg.visit {
            visit.record_failure(fault, self.permit.targets()[self.leg.target].model());
        }
    }

    pub fn note_served(&mut self) {
        self.is_served = true;
        let target = self.target();
        target.provider().record_served(target.model());
    }

    /// The answer goes to the client as it comes, so its place is taken to be sound from now.
    pub fn note_streaming(&mut self) {
        self.note_served();
        self.note_place_is_sound();
    }

    pub fn note_first_byte(&self) {
        let first_byte = &mut self.record.facts().first_byte;
        first_byte.get_or_insert_with(|| self.record.started.elapsed());
    }

    pub fn note_output(&mut self) {
        if let Some(since) = self.silent_since.take() {
            self.observed.time_to_output = since.elapsed();
        }
    }

    /// It costs nothing: it was never sent, or the provider sent an error with a status of success.
    pub fn note_refused(&mut self) {
        self.leg.outlook = None;
    }

    pub fn answered(&mut self, status: StatusCode) {
        self.ending = Ending::Answered(status);
        self.note_place_is_sound();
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
        let provider = &**self.target().provider().name();
        let endpoint = self
            .leg
            .visit
            .as_ref()
            .and_then(AttemptGuard::endpoint_name);
        tracing::warn!(
            provider,
            endpoint,
            request_id = self.record.id.as_str(),
            "{what}"
        );
    }

    fn target(&self) -> &Target {
        &self.permit.targets()[self.leg.target]
    }

    fn note_place_is_sound(&mut self) {
        if let (Some(visit), None) = (&mut self.leg.visit, self.fault) {
            visit.record_success();
        }
    }

    fn count_provider_error(&self) {
        if let Some(error_type) = self.provider_error() {
            (self.gateway.metrics)
                .count_provider_error(self.target().provider().name(), error_type);
        }
    }

    fn bill(&mut self) -> Bill {
        self.note_output();
        let observed = &mut self.observed;
        let is_refused = match self.ending {
            Ending::Answered(status) => !status.is_success(),
            Ending::Failed(_, STREAM_ERROR) => {
                observed.reported.is_none() && observed.unreported_output == 0
            }
            Ending::Failed(_, reason) => !self.is_served && reason.starts_with("upstream_"),
            Ending::HungUp => false,
        };
        observed.is_complete |= match self.ending {
            Ending::Answered(_) => true,
            Ending::Failed(_, STREAM_ERROR) => observed.unreported_output == 0,
            Ending::Failed(..) | Ending::HungUp => false,
        };
        let outlook = self.leg.outlook.as_ref().filter(|_| !is_refused);
        outlook.map_or_else(Bill::nothing, |outlook| outlook.bill(observed))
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
        self.count_provider_error();
        if self.in_flight.is_none() {
            return;
        }
        let holds = mem::take(&mut self.leg.holds);
        let Bill {
            usage,
            cost,
            is_estimated,
        } = self.bill();
        let (gateway, target, now) = (self.gateway, self.target(), UnixMicros::now());
        let metrics = &gateway.metrics;
        let mut facts = self.record.facts();
        (facts.usage, facts.cost, facts.is_estimated) = (Some(usage), cost, is_estimated);
        (facts.status, facts.error) = self.ending.in_words();
        let is_model_known = self.is_served || target.is_known();
        metrics.count_request(&facts, self.record.started.elapsed(), is_model_known);

        let (key, names, cost) = (
            self.permit.caller().key(),
            target.names(),
            cost.unwrap_or_default(),
        );
        gateway.storage.inspect(|it| {
            it.flusher.record_request(UsageEntry {
                provider: facts.provider.clone(),
                is_model_known: is_model_known || cost > Money::ZERO,
                aliases: names.aliases.map(Arc::from),
                ..UsageEntry::of(&self.record, &facts, now)
            })
        });
        let settlement = Settlement {
            key: key.id,
            organization: key.organization_id,
            names,
            user: facts.user.as_deref().unwrap_or_default(),
            tokens: usage.input + usage.output,
            cost,
        };
        gateway.limiter.settle(holds, &settlement, now);
    }
}
