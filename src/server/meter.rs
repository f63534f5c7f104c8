//! Counts and settles a proxied request once, however it ends: that is done on drop.

use std::mem;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::StatusCode;

use crate::error::ApiError;
use crate::gateway::Gateway;
use crate::keys::Permit;
use crate::limits::{Holds, Meters, Settlement};
use crate::moment::Moment;
use crate::money::Money;
use crate::telemetry::{InFlight, Record};
use crate::usage::{Bill, Entry, Observed, Outlook};

const STREAM_ERROR: &str = "stream_error";

pub struct Meter {
    gateway: &'static Gateway,
    record: Arc<Record>,
    permit: Permit,
    /// `None` for a request that is free whatever its model.
    outlook: Option<Outlook>,
    holds: Holds,
    pub observed: Observed,
    /// When the request was sent, until some output has been seen.
    silent_since: Option<Instant>,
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
    /// Boxed, since it is handed from future to future.
    pub fn start(
        gateway: &'static Gateway,
        record: Arc<Record>,
        permit: Permit,
        outlook: Option<Outlook>,
        holds: Holds,
        overhead: Duration,
    ) -> Box<Self> {
        Box::new(Self {
            gateway,
            record,
            permit,
            outlook,
            holds,
            observed: Observed::default(),
            silent_since: Some(Instant::now()),
            is_served: false,
            ending: Ending::HungUp,
            _in_flight: gateway.metrics.start_request(overhead),
        })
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

    pub fn note_output(&mut self) {
        if let Some(since) = self.silent_since.take() {
            self.observed.silence = since.elapsed();
        }
    }

    /// The provider sent an error with a status of success.
    pub fn note_refused(&mut self) {
        self.outlook = None;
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
        observed.is_whole |= match self.ending {
            Ending::Answered(_) => true,
            Ending::Failed(_, STREAM_ERROR) => observed.unreported_output == 0,
            Ending::Failed(..) | Ending::HungUp => false,
        };
        let outlook = self.outlook.as_ref().filter(|_| !is_refused);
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
        let Bill {
            usage,
            cost,
            is_estimated,
        } = self.bill();
        let (gateway, target, now) = (self.gateway, self.permit.target(), Moment::now());
        let metrics = &gateway.metrics;
        let mut facts = self.record.facts();
        (facts.usage, facts.cost, facts.is_estimated) = (Some(usage), cost, is_estimated);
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

        let (key, names, cost) = (
            self.permit.caller().key(),
            target.names(),
            cost.unwrap_or_default(),
        );
        gateway.note_request(|| Entry {
            provider: facts.provider.clone(),
            is_model_known: is_model_known || cost > Money::ZERO,
            alias: names.alias.map(Arc::from),
            ..Entry::of(&self.record, &facts, now)
        });
        let settlement = Settlement {
            key: key.id,
            organization: key.organization_id,
            names,
            user: facts.user.as_deref().unwrap_or_default(),
            tokens: usage.input + usage.output,
            cost,
        };
        gateway
            .meters
            .settle(mem::take(&mut self.holds), &settlement, now);
    }
}
