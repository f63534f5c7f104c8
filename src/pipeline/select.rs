//! Selects the best deployment whose limits and budgets all admit the request, and reserves them.

use super::RequestContext;
use super::context::Purpose;
use super::prepare::{PreparedRequest, RequestPlan};
use crate::auth::{Permit, Principal, limit_error};
use crate::limits::{
    BudgetFit, Holds, Level, Limit, LimitStatus, ReservationRequest, Settlement, WindowName,
};
use crate::providers::{self, Deployment, Fingerprint, Target};
use crate::types::{ApiError, ApiKind, UnixMicros};
use crate::usage::CostEstimate;

/// Rate and credits are taken once a request, while money is reserved once an attempt.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum RateCheck {
    Take,
    AlreadyTaken,
}

/// The result of [`select`], with the limits that decided it.
pub struct Selection<'a> {
    pub checks: ReservationRequest<'a>,
    /// One for each check. Empty if the outcome did not depend on a limit.
    pub statuses: Vec<LimitStatus>,
    pub outcome: Result<Grant, ApiError>,
}

/// A deployment that the limiter has admitted. Only this module can make one.
pub struct Grant {
    pub deployment: Deployment,
    pub prepared: PreparedRequest,
    pub estimate: CostEstimate,
    pub holds: Holds,
    pub fit: BudgetFit,
    _sealed: (),
}

/// Ranks rejections. When all deployments reject, the client gets the most retryable one.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum RejectionPriority {
    InvalidRequest,
    NeedsOperator,
    RetryLater,
    RetrySoon,
}

impl RejectionPriority {
    fn from_error(error: &ApiError) -> Self {
        match error {
            _ if error.retry_after().is_some() => Self::RetrySoon,
            ApiError::RateLimited { .. } | ApiError::QuotaExceeded(_) => Self::RetryLater,
            ApiError::BadRequest { .. } => Self::InvalidRequest,
            _ => Self::NeedsOperator,
        }
    }
}

impl Selection<'_> {
    /// For an error that no limit caused.
    fn failed(error: ApiError) -> Self {
        Self {
            checks: ReservationRequest::default(),
            statuses: Vec::new(),
            outcome: Err(error),
        }
    }
}

/// The permit's deployments, best first.
pub fn deployments(request: &RequestContext, permit: &Permit, now: UnixMicros) -> Vec<Deployment> {
    let principal = permit.principal();
    let affinity = (permit.has_alternatives()).then(|| session_affinity(request, principal));
    providers::deployments(
        permit.targets(),
        principal.tenant(),
        affinity.flatten(),
        now,
    )
}

/// Prompt caches, stored responses and encrypted reasoning belong to one provider account, so all
/// the turns of a conversation must go to the same deployment.
fn session_affinity(request: &RequestContext, principal: &Principal) -> Option<Fingerprint> {
    let body = request.body();
    let is_stateful = body.operation().kind == ApiKind::Responses;
    (body.conversation_id().map(|name| Fingerprint::new(&*name)))
        .or_else(|| is_stateful.then(|| Fingerprint::new(principal.key().id)))
}

/// Takes the first of `deployments` that admits the request.
pub async fn select<'a>(
    request: &'a RequestContext,
    permit: &'a Permit,
    deployments: &[Deployment],
    rate: RateCheck,
    now: UnixMicros,
) -> Selection<'a> {
    let is_breaker_open = |it: &Deployment| it.cooldown_until.is_some();
    let groups = deployments
        .chunk_by(|a, b| a.target == b.target && is_breaker_open(a) == is_breaker_open(b));
    // With no deployment at all, the first target is still tried, to find the right error.
    let groups = groups.chain(deployments.is_empty().then_some(deployments));

    let mut best: Option<(RejectionPriority, Selection)> = None;
    for group in groups {
        // A short wait for a healthy deployment is better than trying one that has just failed.
        let can_retry_soon = matches!(best, Some((RejectionPriority::RetrySoon, _)));
        if can_retry_soon && group.first().is_some_and(is_breaker_open) {
            break;
        }
        let target = &permit.targets()[group.first().map_or(0, |it| it.target)];
        let selection = try_target(request, permit.principal(), target, group, rate, now).await;
        let Err(error) = &selection.outcome else {
            return selection;
        };
        let priority = RejectionPriority::from_error(error);
        if best.as_ref().is_none_or(|(best, _)| priority > *best) {
            best = Some((priority, selection));
        }
    }
    best.expect("at least one group is tried").1
}

/// Tries the deployments of one target, for as long as only a credential's limits are in the way.
pub async fn try_target<'a>(
    request: &'a RequestContext,
    principal: &'a Principal,
    target: &Target,
    deployments: &[Deployment],
    rate: RateCheck,
    now: UnixMicros,
) -> Selection<'a> {
    let (plan, estimate, mut checks) = match plan_reservation(request, principal, target, rate) {
        Ok(planned) => planned,
        Err(error) => return Selection::failed(error),
    };
    if let Some(worst_case) = checks.worst_case.as_mut().filter(|it| it.is_unbounded()) {
        Box::pin(estimate.fit_to_listed_window(worst_case, target, principal.tenant())).await;
    }
    let (limiter, principal_checks) = (request.state.limiter, checks.checks.len());
    let mut last_statuses = None;
    for deployment in deployments {
        checks.checks.truncate(principal_checks);
        let credential = (deployment.backend.upstream()).and_then(|it| it.credential.as_ref());
        if let Some(credential) = credential.filter(|_| request.is_metered()) {
            let tokens = estimate.usage.input_tokens();
            checks.add_limits(Level::Credential, credential.id, &credential.limits, tokens);
        }
        let decision = limiter.reserve(&checks, now).await;
        let Some((holds, fit)) = decision.grant else {
            let statuses = &last_statuses.insert(decision.statuses)[..principal_checks];
            match statuses.iter().any(|it| it.shortfall.is_some()) {
                true => break,
                false => continue,
            }
        };
        let has_budget = checks.worst_case.is_some_and(|it| !it.is_free());
        return match plan.prepare(request, target, fit.lowered_cap, has_budget) {
            Ok(prepared) => Selection {
                checks,
                statuses: decision.statuses,
                outcome: Ok(Grant {
                    deployment: deployment.clone(),
                    prepared,
                    estimate,
                    holds,
                    fit,
                    _sealed: (),
                }),
            },
            // A request that can't be translated is never sent, so it gets back all that it took.
            Err(error) => {
                if !request.is_dry_run {
                    limiter.refund(&checks, now);
                    limiter.settle(holds, &Settlement::unused(checks.user), now);
                }
                Selection::failed(error)
            }
        };
    }
    match last_statuses {
        Some(statuses) => Selection {
            outcome: Err(limit_error(&checks, &statuses, now)),
            checks,
            statuses,
        },
        None => Selection::failed(ApiError::NoCredential(target.provider().name().to_string())),
    }
}

/// Works out what would be sent to `target`, what that may cost, and which of the principal's
/// limits and budgets it must fit.
fn plan_reservation<'a>(
    request: &'a RequestContext,
    principal: &'a Principal,
    target: &Target,
    rate: RateCheck,
) -> Result<(RequestPlan, CostEstimate, ReservationRequest<'a>), ApiError> {
    let plan = RequestPlan::new(request, target)?;
    let budgets: Vec<_> = (principal.budgets())
        .filter(|(.., budget)| request.is_metered() && budget.covers(target.names()))
        .collect();
    let (prices, has_budgets) = (&request.snapshot.config.prices, !budgets.is_empty());
    let estimate = CostEstimate::new(request.body(), &plan.edits, target, prices, has_budgets);
    let mut checks = match rate {
        RateCheck::Take => rate_checks(request, principal, estimate.usage.input_tokens()),
        RateCheck::AlreadyTaken => ReservationRequest::default(),
    };
    checks.is_dry_run = request.is_dry_run;
    if has_budgets {
        let unpriced = || ApiError::ModelUnpriced(target.requested().to_owned());
        let worst_case = estimate.worst_case(target).ok_or_else(unpriced)?;
        for (level, id, budget) in budgets.into_iter().filter(|_| !worst_case.is_free()) {
            checks.add(level, id, Limit::Budget(budget));
        }
        checks.user = request.user.as_deref().unwrap_or_default();
        checks.worst_case = Some(worst_case);
    }
    Ok((plan, estimate, checks))
}

/// The checks that are made once a request, whichever target serves it.
pub fn rate_checks(
    request: &RequestContext,
    principal: &Principal,
    tokens: u64,
) -> ReservationRequest<'static> {
    if !request.is_metered() {
        return ReservationRequest::default();
    }
    let identity = request.snapshot.stored_keys.identity_of(principal.key());
    let mut checks = principal.rate_checks(identity.as_deref(), tokens);
    if request.purpose == Purpose::Routing {
        checks.checks.retain(|check| {
            matches!(&check.limit, Limit::Window { name, .. } if *name == WindowName::Tokens)
        });
    }
    checks.is_dry_run = request.is_dry_run;
    checks
}
