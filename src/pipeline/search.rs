//! Finds the best place that has room for a request within every limit and budget.

use super::Inquiry;
use super::inquiry::Purpose;
use super::passage::Passage;
use crate::auth::{Permit, Principal, refusal};
use crate::limits::{
    BudgetFit, Holds, Level, Limit, LimitStatus, ReservationRequest, Settlement, WindowName,
};
use crate::providers::{self, Deployment, Fingerprint, Target};
use crate::types::ApiError;
use crate::types::UnixMicros;
use crate::types::{ApiKind, Operation};
use crate::usage::CostEstimate;

/// What came of asking the meters.
pub struct Finding<'a> {
    pub claim: ReservationRequest<'a>,
    pub readings: Vec<LimitStatus>,
    pub outcome: Result<Grant, ApiError>,
}

pub struct Grant {
    pub place: Deployment,
    pub passage: Passage,
    pub forecast: CostEstimate,
    pub holds: Holds,
    pub fit: BudgetFit,
}

impl Inquiry {
    /// Best first.
    pub(super) fn places(&self, permit: &Permit, now: UnixMicros) -> Vec<Deployment> {
        let (targets, tenant) = (permit.targets(), permit.caller().tenant());
        let conversation = permit
            .has_choice()
            .then(|| self.conversation(permit.caller()));
        providers::deployments(targets, tenant, conversation.flatten(), now)
    }

    /// A target that does not fit is passed over. `takes_request` is false where the meters that
    /// count once a request have been taken already.
    pub(super) async fn search<'a>(
        &'a self,
        permit: &'a Permit,
        places: &[Deployment],
        takes_request: bool,
        now: UnixMicros,
    ) -> Finding<'a> {
        let mut best: Option<Finding> = None;
        let is_alike = |a: &Deployment, b: &Deployment| {
            a.target == b.target && a.paused_until.is_some() == b.paused_until.is_some()
        };
        for places in places.chunk_by(is_alike) {
            // Waiting for a sound place is better than trying one that has just failed.
            if places[0].paused_until.is_some()
                && best.as_ref().is_some_and(|it| it.hope() == Hope::Soon)
            {
                break;
            }
            let target = &permit.targets()[places[0].target];
            let finding = self
                .ask(permit.caller(), target, places, takes_request, now)
                .await;
            match finding.hope() {
                Hope::Granted => return finding,
                hope if best.as_ref().is_none_or(|best| hope > best.hope()) => best = Some(finding),
                _ => {}
            }
        }
        match best {
            Some(refusal) => refusal,
            None => {
                (self.ask(
                    permit.caller(),
                    &permit.targets()[0],
                    &[],
                    takes_request,
                    now,
                ))
                .await
            }
        }
    }

    /// Tries one target's places, for as long as only a credential's limits stand in the way.
    pub(super) async fn ask<'a>(
        &'a self,
        caller: &'a Principal,
        target: &Target,
        places: &[Deployment],
        takes_request: bool,
        now: UnixMicros,
    ) -> Finding<'a> {
        let (mut passage, forecast, mut claim) = match self.terms(caller, target, takes_request) {
            Ok(terms) => terms,
            Err(error) => {
                return Finding::refused(ReservationRequest::default(), Vec::new(), error);
            }
        };
        let (own_asks, mut readings) = (claim.checks.len(), None);
        for place in places {
            claim.checks.truncate(own_asks);
            let credential = place
                .backend
                .upstream()
                .and_then(|it| it.credential.as_ref());
            if let Some(credential) = credential.filter(|_| self.is_metered()) {
                let tokens = forecast.usage.likely_input();
                claim.add_limits(Level::Credential, credential.id, &credential.limits, tokens);
            }
            let decision = self.gateway.limiter.reserve(&claim, now).await;
            if let Some((holds, fit)) = decision.grant {
                if fit.lowered_cap.is_some() {
                    drop(passage);
                    passage = match self.passage(target, fit.lowered_cap) {
                        Ok(passage) => passage,
                        Err(error) => {
                            self.gateway.limiter.settle(
                                holds,
                                &Settlement::unused(claim.user),
                                now,
                            );
                            return Finding::refused(claim, decision.statuses, error);
                        }
                    };
                }
                let grant = Grant {
                    place: place.clone(),
                    passage,
                    forecast,
                    holds,
                    fit,
                };
                return Finding {
                    claim,
                    readings: decision.statuses,
                    outcome: Ok(grant),
                };
            }
            let own_readings = &readings.insert(decision.statuses)[..own_asks];
            if own_readings.iter().any(|it| it.shortfall.is_some()) {
                break;
            }
        }
        let error = match &readings {
            Some(readings) => refusal(&claim, readings, now),
            None => ApiError::NoCredential(target.provider().name().to_string()),
        };
        Finding::refused(claim, readings.unwrap_or_default(), error)
    }

    /// What is taken once a request, whichever target serves it.
    pub(super) fn request_claim(
        &self,
        caller: &Principal,
        tokens: impl FnOnce() -> u64,
    ) -> ReservationRequest<'static> {
        let identity = self
            .gateway
            .snapshot()
            .stored_keys
            .identity_of(caller.key());
        let mut claim = match self.is_metered() {
            true => caller.claim(identity.as_deref(), tokens()),
            false => ReservationRequest::default(),
        };
        if self.purpose == Purpose::Routing {
            let counts_tokens = |it: &Limit| {
                matches!(
                    it,
                    Limit::Window {
                        name: WindowName::Tokens,
                        ..
                    }
                )
            };
            claim.checks.retain(|ask| counts_tokens(&ask.limit));
        }
        claim.is_dry_run = self.is_dry_run;
        claim
    }

    pub(super) fn is_metered(&self) -> bool {
        self.purpose != Purpose::Own && *self.sent.payload.operation() != Operation::COUNT_TOKENS
    }

    /// What would be sent to `target`, what that may cost, and what the key is asked for.
    fn terms<'a>(
        &'a self,
        caller: &'a Principal,
        target: &Target,
        takes_request: bool,
    ) -> Result<(Passage, CostEstimate, ReservationRequest<'a>), ApiError> {
        let (payload, prices) = (&self.sent.payload, &self.view.config.prices);
        let passage = self.passage(target, None)?;
        let budgets = caller.budgets().filter(|_| self.is_metered());
        let budgets: Vec<_> = (budgets.filter(|(.., it)| it.covers(target.names()))).collect();
        let forecast =
            CostEstimate::of(payload, &passage.edits, target, prices, !budgets.is_empty());
        let mut claim = match takes_request {
            true => self.request_claim(caller, || forecast.usage.likely_input()),
            false => ReservationRequest::default(),
        };
        if !budgets.is_empty() {
            let unpriced = || ApiError::ModelUnpriced(target.requested().to_owned());
            let worst_case = forecast.worst_case(target).ok_or_else(unpriced)?;
            for (holder, id, budget) in budgets.into_iter().filter(|_| !worst_case.is_free()) {
                claim.add(holder, id, Limit::Budget(budget));
            }
            claim.user = self.user.as_deref().unwrap_or_default();
            claim.worst_case = Some(worst_case);
        }
        Ok((passage, forecast, claim))
    }

    /// Prompt caches, stored responses and encrypted reasoning belong to one account, so the turns
    /// of a conversation must stay with it.
    fn conversation(&self, caller: &Principal) -> Option<Fingerprint> {
        let payload = &self.sent.payload;
        let is_stateful = payload.operation().kind == ApiKind::Responses;
        (payload.conversation().map(|name| Fingerprint::of(&*name)))
            .or_else(|| is_stateful.then(|| Fingerprint::of(caller.key().id)))
    }
}

/// Of several refusals, the client is told the one that leaves it most hope.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Hope {
    NoneAsItIs,
    IfTheOperatorActs,
    Later,
    Soon,
    Granted,
}

impl<'a> Finding<'a> {
    fn refused(claim: ReservationRequest<'a>, readings: Vec<LimitStatus>, error: ApiError) -> Self {
        Self {
            claim,
            readings,
            outcome: Err(error),
        }
    }

    fn hope(&self) -> Hope {
        match &self.outcome {
            Ok(_) => Hope::Granted,
            Err(error) if error.retry_after().is_some() => Hope::Soon,
            Err(ApiError::RateLimited { .. } | ApiError::QuotaExceeded(_)) => Hope::Later,
            Err(ApiError::BadRequest { .. }) => Hope::NoneAsItIs,
            Err(_) => Hope::IfTheOperatorActs,
        }
    }
}
