//! Finds the best place that has room for a request within every limit and budget.

use super::Inquiry;
use super::inquiry::Purpose;
use super::passage::Passage;
use crate::endpoint::{Endpoint, Operation};
use crate::error::ApiError;
use crate::keys::{Caller, Permit, refusal};
use crate::limits::{Claim, Fit, Holder, Holds, Meter, Meters, Reading, Settlement, WindowName};
use crate::moment::Moment;
use crate::providers::{self, Fingerprint, Place, Target};
use crate::usage::Forecast;

/// What came of asking the meters.
pub struct Finding<'a> {
    pub claim: Claim<'a>,
    pub readings: Vec<Reading>,
    pub outcome: Result<Grant, ApiError>,
}

pub struct Grant {
    pub place: Place,
    pub passage: Passage,
    pub forecast: Forecast,
    pub holds: Holds,
    pub fit: Fit,
}

impl Inquiry {
    /// Best first.
    pub(super) fn places(&self, permit: &Permit, now: Moment) -> Vec<Place> {
        let (targets, tenant) = (permit.targets(), permit.caller().tenant());
        let conversation = permit
            .has_choice()
            .then(|| self.conversation(permit.caller()));
        providers::places(targets, tenant, conversation.flatten(), now)
    }

    /// A target that does not fit is passed over. `takes_request` is false where the meters that
    /// count once a request have been taken already.
    pub(super) async fn search<'a>(
        &'a self,
        permit: &'a Permit,
        places: &[Place],
        takes_request: bool,
        now: Moment,
    ) -> Finding<'a> {
        let mut best: Option<Finding> = None;
        let is_alike =
            |a: &Place, b: &Place| a.target == b.target && a.due.is_some() == b.due.is_some();
        for places in places.chunk_by(is_alike) {
            // Waiting for a sound place is better than trying one that has just failed.
            if places[0].due.is_some() && best.as_ref().is_some_and(|it| it.hope() == Hope::Soon) {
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
        caller: &'a Caller,
        target: &Target,
        places: &[Place],
        takes_request: bool,
        now: Moment,
    ) -> Finding<'a> {
        let (mut passage, forecast, mut claim) = match self.terms(caller, target, takes_request) {
            Ok(terms) => terms,
            Err(error) => return Finding::refused(Claim::default(), Vec::new(), error),
        };
        let (own_asks, mut readings) = (claim.asks.len(), None);
        for place in places {
            claim.asks.truncate(own_asks);
            let credential = place.access.account().and_then(|it| it.credential.as_ref());
            if let Some(credential) = credential.filter(|_| self.is_metered()) {
                let tokens = forecast.demand.likely_input();
                claim.ask_within(
                    Holder::Credential,
                    credential.id,
                    &credential.limits,
                    tokens,
                );
            }
            let decision = self.gateway.reserve(&claim, now).await;
            if let Some((holds, fit)) = decision.grant {
                if fit.lowered_cap.is_some() {
                    drop(passage);
                    passage = match self.passage(target, fit.lowered_cap) {
                        Ok(passage) => passage,
                        Err(error) => {
                            self.gateway
                                .settle(holds, &Settlement::of_nothing(claim.user), now);
                            return Finding::refused(claim, decision.readings, error);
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
                    readings: decision.readings,
                    outcome: Ok(grant),
                };
            }
            let own_readings = &readings.insert(decision.readings)[..own_asks];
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
        caller: &Caller,
        tokens: impl FnOnce() -> u64,
    ) -> Claim<'static> {
        let identity = self.gateway.keys.identity_of(caller.key());
        let mut claim = match self.is_metered() {
            true => caller.claim(identity.as_deref(), tokens()),
            false => Claim::default(),
        };
        if self.purpose == Purpose::Routing {
            let counts_tokens = |it: &Meter| {
                matches!(
                    it,
                    Meter::Window {
                        name: WindowName::Tokens,
                        ..
                    }
                )
            };
            claim.asks.retain(|ask| counts_tokens(&ask.meter));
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
        caller: &'a Caller,
        target: &Target,
        takes_request: bool,
    ) -> Result<(Passage, Forecast, Claim<'a>), ApiError> {
        let (payload, prices) = (&self.sent.payload, &self.view.config.prices);
        let passage = self.passage(target, None)?;
        let budgets = caller.budgets().filter(|_| self.is_metered());
        let budgets: Vec<_> = (budgets.filter(|(.., it)| it.covers(target.names()))).collect();
        let forecast = Forecast::of(payload, &passage.edits, target, prices, !budgets.is_empty());
        let mut claim = match takes_request {
            true => self.request_claim(caller, || forecast.demand.likely_input()),
            false => Claim::default(),
        };
        if !budgets.is_empty() {
            let unpriced = || ApiError::ModelUnpriced(target.requested().to_owned());
            let worst_case = forecast.worst_case(target).ok_or_else(unpriced)?;
            for (holder, id, budget) in budgets.into_iter().filter(|_| !worst_case.is_free()) {
                claim.ask(holder, id, Meter::Budget(budget));
            }
            claim.user = self.user.as_deref().unwrap_or_default();
            claim.worst_case = Some(worst_case);
        }
        Ok((passage, forecast, claim))
    }

    /// Prompt caches, stored responses and encrypted reasoning belong to one account, so the turns
    /// of a conversation must stay with it.
    fn conversation(&self, caller: &Caller) -> Option<Fingerprint> {
        let payload = &self.sent.payload;
        let is_stateful = payload.operation().endpoint == Endpoint::Responses;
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
    fn refused(claim: Claim<'a>, readings: Vec<Reading>, error: ApiError) -> Self {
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
            Err(ApiError::RateLimited { .. } | ApiError::QuotaSpent(_)) => Hope::Later,
            Err(ApiError::BadRequest { .. }) => Hope::NoneAsItIs,
            Err(_) => Hope::IfTheOperatorActs,
        }
    }
}
