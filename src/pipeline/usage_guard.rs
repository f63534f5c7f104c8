//! Bills, counts and settles a proxied request exactly once. That happens on drop, so every ending
//! does it: success, failure, or a client that disconnects.

use std::fmt::Display;
use std::mem;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::StatusCode;

use super::RequestContext;
use super::context::Purpose;
use super::ending::{AttemptError, Ending, FailureSource};
use crate::auth::Permit;
use crate::limits::{Holds, Settlement};
use crate::providers::{AttemptGuard, FailureScope, Target};
use crate::secret::mask_gateway_secrets;
use crate::state::AppState;
use crate::sync::ActiveRequest;
use crate::telemetry::traces::SpanOutcome;
use crate::telemetry::{InFlight, RequestLabels, RequestOutcome, RequestRecord, RequestStart};
use crate::types::{Money, UnixMicros};
use crate::usage::{Bill, BillingBasis, ObservedUsage, UsageEntry};

pub struct UsageGuard {
    state: &'static AppState,
    start: RequestStart,
    record: Arc<RequestRecord>,
    permit: Permit,
    http_route: Option<&'static str>,
    user: Option<Arc<str>>,
    is_stream: bool,
    failed_attempts: u32,
    charge: AttemptCharge,
    progress: AttemptProgress,
    /// `None` for an internal call, which is neither billed nor counted.
    in_flight: Option<InFlight>,
    _active: Option<ActiveRequest>,
}

/// What the current attempt has reserved.
pub struct AttemptCharge {
    /// An index into the permit's targets.
    pub target: usize,
    /// Reports to the deployment's circuit breakers. `None` if no provider is called.
    pub health: Option<AttemptGuard>,
    /// `None` if the attempt is free.
    pub basis: Option<BillingBasis>,
    pub holds: Holds,
}

/// What has been seen of the current attempt.
struct AttemptProgress {
    observed: ObservedUsage,
    /// When the attempt was sent. Cleared once some output has been seen.
    waiting_since: Option<Instant>,
    first_byte: Option<Duration>,
    /// Whether the provider has accepted the request, and so may charge for it.
    is_accepted: bool,
    ending: Ending,
}

impl AttemptProgress {
    fn start() -> Self {
        Self {
            observed: ObservedUsage::default(),
            waiting_since: Some(Instant::now()),
            first_byte: None,
            is_accepted: false,
            ending: Ending::ClientClosed,
        }
    }
}

impl UsageGuard {
    /// Boxed, since it moves from future to future, and at last into the response's body.
    pub fn new(request: &mut RequestContext, permit: Permit, charge: AttemptCharge) -> Box<Self> {
        let (state, overhead) = (request.state, request.client.received.elapsed());
        let is_counted = request.purpose != Purpose::Internal;
        Box::new(Self {
            state,
            start: request.client.start,
            record: request.record.clone(),
            permit,
            http_route: request.client.http_route,
            user: request.user.clone(),
            is_stream: request.body().streams(),
            failed_attempts: 0,
            charge,
            progress: AttemptProgress::start(),
            in_flight: is_counted.then(|| state.metrics.start_request(overhead)),
            _active: request.client.active.take(),
        })
    }

    pub fn permit(&self) -> &Permit {
        &self.permit
    }

    pub fn provider_name(&self) -> String {
        self.target().provider().name().to_string()
    }

    /// Logs what the operator needs to know, and the client's error leaves out.
    pub fn warn(&self, message: impl Display) {
        let provider = &**self.target().provider().name();
        let endpoint = (self.charge.health.as_ref()).and_then(AttemptGuard::endpoint_name);
        let request_id = self.start.id.as_str();
        tracing::warn!(provider, endpoint, request_id, "{message}");
    }

    pub fn observed(&mut self) -> &mut ObservedUsage {
        &mut self.progress.observed
    }

    /// The provider has begun a successful response.
    pub fn record_accepted(&mut self) {
        self.progress.is_accepted = true;
        let target = self.target();
        target.provider().record_served(target.model());
    }

    /// The response is being streamed to the client, so the deployment counts as healthy from here
    /// on.
    pub fn record_streaming(&mut self) {
        self.record_accepted();
        self.record_health(None);
    }

    pub fn record_first_byte(&mut self) {
        (self.progress.first_byte).get_or_insert_with(|| self.start.time.elapsed());
    }

    pub fn record_first_output(&mut self) {
        if let Some(since) = self.progress.waiting_since.take() {
            self.progress.observed.time_to_output = since.elapsed();
        }
    }

    /// The provider's whole response has been passed on. `failure` is set if it was a transient
    /// error.
    pub fn record_response(&mut self, status: StatusCode, failure: Option<FailureScope>) {
        self.progress.ending = Ending::Responded(status);
        self.record_health(failure);
    }

    pub fn record_error_event(&mut self) {
        self.progress.ending = Ending::ErrorEvent;
    }

    pub fn record_failure(&mut self, failure: &AttemptError) {
        self.progress.ending = Ending::from_error(&failure.error);
        if failure.scope.is_some() {
            self.record_health(failure.scope);
        }
        if failure.is_free {
            self.waive_charge();
        }
    }

    pub fn waive_charge(&mut self) {
        self.charge.basis = None;
    }

    /// Releases what a failed attempt holds. Nothing of it reached the client, so it costs nothing.
    pub fn release_attempt(&mut self) {
        (self.charge.basis, self.charge.health) = (None, None);
        let holds = self.charge.holds.split_off_attempt();
        let unused = Settlement::unused(self.user.as_deref().unwrap_or_default());
        self.state.limiter.settle(holds, &unused, UnixMicros::now());
    }

    /// Replaces the released attempt. The holds that last for the whole request carry over.
    pub fn begin_next_attempt(&mut self, mut charge: AttemptCharge) {
        self.count_provider_error();
        if let Some(status) = self.progress.ending.provider_status() {
            self.warn(format_args!(
                "the provider returned {status}, so another deployment is tried"
            ));
        }
        let (status, error) = self.progress.ending.status_and_code();
        self.record.fail_attempt_span(SpanOutcome { status, error });
        charge.holds.add(mem::take(&mut self.charge.holds));
        (self.charge, self.progress) = (charge, AttemptProgress::start());
        self.failed_attempts += 1;
    }

    fn target(&self) -> &Target {
        &self.permit.targets()[self.charge.target]
    }

    fn record_health(&mut self, failure: Option<FailureScope>) {
        let model = self.permit.targets()[self.charge.target].model();
        match (&mut self.charge.health, failure) {
            (Some(health), Some(scope)) => health.record_failure(scope, model),
            (Some(health), None) => health.record_success(),
            (None, _) => {}
        }
    }

    fn count_provider_error(&self) {
        if let Some(error_type) = self.progress.ending.provider_error_type() {
            let provider = self.target().provider().name();
            self.state
                .metrics
                .count_provider_error(provider, error_type);
        }
    }

    fn bill(&mut self) -> Bill {
        self.record_first_output();
        let (observed, ending) = (&mut self.progress.observed, self.progress.ending);
        let is_rejected_by_provider = match ending {
            Ending::ClientClosed => false,
            Ending::Responded(status) => !status.is_success(),
            Ending::ErrorEvent => observed.reported.is_none() && observed.unreported_output == 0,
            Ending::Failed { source, .. } => {
                source != FailureSource::Gateway && !self.progress.is_accepted
            }
        };
        observed.is_complete |= match ending {
            Ending::Responded(_) => true,
            Ending::ErrorEvent => observed.unreported_output == 0,
            Ending::Failed { .. } | Ending::ClientClosed => false,
        };
        match &self.charge.basis {
            Some(basis) if !is_rejected_by_provider => basis.bill(observed),
            _ => Bill::free(),
        }
    }

    /// Passes the outcome to the access log, the metrics and the usage buffer.
    fn report(&self, bill: &Bill, now: UnixMicros) {
        let (target, principal) = (self.target(), self.permit.principal());
        let (status, error) = self.progress.ending.status_and_code();
        let outcome = RequestOutcome {
            status,
            error,
            is_stream: self.is_stream,
            usage: bill.usage,
            cost: bill.cost,
            is_estimated: bill.is_estimated,
            first_byte: self.progress.first_byte,
            failed_attempts: self.failed_attempts,
        };
        self.record.set_outcome(outcome);

        let duration = self.start.time.elapsed();
        let is_model_known = self.progress.is_accepted || target.is_known();
        let labels = RequestLabels {
            provider: target.provider().name(),
            model: target.model(),
            key: &principal.label(),
            is_model_known,
        };
        self.state.metrics.count_request(labels, &outcome, duration);

        let Some(storage) = self.state.storage else {
            return;
        };
        storage.flusher.record_request(UsageEntry {
            id: self.start.id,
            ended_at: now,
            duration,
            key: Some(principal.key().clone()),
            route: self.http_route,
            provider: Some(target.provider().name().clone()),
            model: Some(mask_gateway_secrets(target.model()).into()),
            is_model_known: is_model_known || bill.cost > Some(Money::ZERO),
            aliases: target.names().aliases.map(Arc::from),
            user: self.user.clone(),
            status,
            error,
            streams: self.is_stream,
            input_tokens: bill.usage.input,
            cached_tokens: bill.usage.cache_read,
            output_tokens: bill.usage.output,
            cost: bill.cost,
            is_estimated: bill.is_estimated,
        });
    }
}

impl Drop for UsageGuard {
    fn drop(&mut self) {
        self.count_provider_error();
        if self.in_flight.is_none() {
            return;
        }
        let (bill, now) = (self.bill(), UnixMicros::now());
        // Buffered before it is settled, so that a budget which is being seeded can't miss it.
        self.report(&bill, now);
        let holds = mem::take(&mut self.charge.holds);
        let [parents @ .., key] = self.permit.principal().levels().map(|it| it.id);
        let settlement = Settlement {
            key,
            parents: &parents,
            names: self.target().names(),
            user: self.user.as_deref().unwrap_or_default(),
            tokens: bill.usage.input + bill.usage.output,
            cost: bill.cost.unwrap_or_default(),
        };
        self.state.limiter.settle(holds, &settlement, now);
    }
}
