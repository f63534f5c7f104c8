//! Reserves a place for a request: its first, and after a failure the next.

use std::sync::Arc;

use http::HeaderName;

use super::Inquiry;
use super::headers::{self, Notices};
use super::meter::{Leg, Meter};
use super::passage::Passage;
use super::search::{Finding, Grant};
use crate::auth::Permit;
use crate::providers::{AttemptGuard, Deployment, FailureScope};
use crate::types::ApiError;
use crate::types::UnixMicros;
use crate::usage::BillingBasis;

const LOWERED_CAP: HeaderName = HeaderName::from_static("x-gateway-max-tokens");
/// Unless a named model sets its own, or has more targets and fallbacks than this.
const DEFAULT_ATTEMPTS: usize = 5;

pub struct Reservation {
    /// Gives back what is reserved, however the request ends.
    pub(super) meter: Box<Meter>,
    pub(super) attempt: Attempt,
    pub(super) failed: Vec<(Deployment, FailureScope)>,
}

pub(super) struct Attempt {
    pub place: Deployment,
    pub passage: Passage,
    /// How many answers are asked for.
    pub answers: u64,
    /// For the client: where its request went.
    pub notices: Notices,
}

impl Reservation {
    /// Whether another place could be tried if this attempt fails.
    pub(super) fn may_go_on(&self) -> bool {
        let permit = self.meter.permit();
        let (targets, attempts) = (permit.targets(), self.failed.len() + 1);
        let own_limit = targets[0].model_group().and_then(|it| it.max_attempts);
        permit.has_choice() && attempts < own_limit.unwrap_or(DEFAULT_ATTEMPTS.max(targets.len()))
    }
}

impl Inquiry {
    /// The notices get the state of the key's limits, also if it is refused.
    pub async fn reserve(&mut self, permit: Permit) -> Result<Box<Reservation>, ApiError> {
        let now = UnixMicros::now();
        if let Some(reason) = permit.cutoff() {
            return Err(reason.into());
        }
        self.record.facts().user = self.user.clone();
        let (places, mut notices) = (self.places(&permit, now), Notices::new());
        let Finding {
            claim,
            readings,
            outcome,
        } = self
            .search(&permit, &places, self.ticket.is_none(), now)
            .await;
        headers::rate_limits(&claim, &readings, now, &mut notices);
        self.notices = notices;
        let (attempt, mut leg) = self.begin(&permit, outcome?, now);
        if let Some(ticket) = self.ticket.take() {
            headers::rate_limits(&ticket.claim, &ticket.readings, now, &mut self.notices);
            leg.holds.add(ticket.redeem());
        }
        (self.notices).extend(self.decision.iter().flat_map(|it| headers::routing(it)));
        Ok(Box::new(Reservation {
            meter: Meter::start(self, permit, leg),
            attempt,
            failed: Vec::new(),
        }))
    }

    /// After a fault, moves the reservation to the next place that has room, if one is left.
    pub(super) async fn reserve_next(&self, reservation: &mut Reservation) -> bool {
        let Reservation {
            meter,
            attempt,
            failed,
        } = reservation;
        failed.extend(meter.fault().map(|fault| (attempt.place.clone(), fault)));
        meter.waive_attempt();
        let (permit, now) = (meter.permit(), UnixMicros::now());
        let places = untried(self.places(permit, now), failed, permit);
        if places.is_empty() || permit.cutoff().is_some() {
            return false;
        }
        let Ok(grant) = self.search(permit, &places, false, now).await.outcome else {
            return false;
        };
        let leg;
        (*attempt, leg) = self.begin(permit, grant, now);
        meter.go_on(leg);
        true
    }

    fn begin(&self, permit: &Permit, grant: Grant, now: UnixMicros) -> (Attempt, Leg) {
        let Grant {
            place,
            passage,
            forecast,
            holds,
            fit,
        } = grant;
        let target = &permit.targets()[place.target];
        self.note_target(target);
        target.advance_round_robin(permit.caller().tenant());
        let mut notices = Notices::from(headers::naming(target));
        notices.extend(fit.lowered_cap.map(|cap| (LOWERED_CAP, cap.into())));
        notices.extend(
            passage
                .translation()
                .and_then(|it| headers::dropped(&it.dropped)),
        );
        let account = place.backend.upstream().filter(|_| !passage.is_estimated());
        if let Some(credential) = account.and_then(|it| it.credential.as_ref()) {
            credential.last_use.record(now);
        }
        let answers = forecast.usage.choices;
        let leg = Leg {
            target: place.target,
            visit: account.map(|account| AttemptGuard::begin(account, target.model(), now)),
            outlook: self.is_metered().then(|| BillingBasis::of(forecast, fit)),
            holds,
        };
        let attempt = Attempt {
            place,
            passage,
            answers,
            notices,
        };
        (attempt, leg)
    }
}

/// No place is tried twice, since clients retry too. Of those that are left out, a request tries
/// only the one that is due first. An endpoint that took no connection has cost no provider
/// anything, and so does not use up that try.
fn untried(
    mut places: Vec<Deployment>,
    failed: &[(Deployment, FailureScope)],
    permit: &Permit,
) -> Vec<Deployment> {
    let model = |place: &Deployment| permit.targets()[place.target].model();
    let is_same = |a: &Deployment, b: &Deployment, fault| match (
        a.backend.upstream(),
        b.backend.upstream(),
    ) {
        (Some(a), Some(b)) if fault == FailureScope::Endpoint => Arc::ptr_eq(&a.client, &b.client),
        (Some(x), Some(y)) => {
            Arc::ptr_eq(x, y) && (fault == FailureScope::Credential || model(a) == model(b))
        }
        _ => false,
    };
    let fault_at = |place: &Deployment| {
        let tried = failed
            .iter()
            .find(|(tried, fault)| is_same(tried, place, *fault));
        tried.map(|(_, fault)| *fault)
    };
    let mut is_closed = (failed.iter())
        .any(|(it, fault)| it.paused_until.is_some() && *fault != FailureScope::Endpoint);
    places.retain(|place| {
        let fault = fault_at(place);
        is_closed |=
            place.paused_until.is_some() && fault.is_some_and(|it| it != FailureScope::Endpoint);
        fault.is_none() && (place.paused_until.is_none() || !is_closed)
    });
    places
}
