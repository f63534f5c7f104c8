//! Unkey's `keys.verifyKey`: the proxy's own decision on a key, for other services.

mod request;

use std::net::IpAddr;
use std::sync::Arc;

use serde::Serialize;

pub use request::Request;

use super::principal::AdmissionError;
use super::{Identity, Principal, VirtualKey};
use crate::auth::Organization;
use crate::limits::{
    Level, Limit, LimitStatus, Limiter, RateLimit, ReservationRequest, Shortfall, WindowName,
};
use crate::types::ApiError;
use crate::types::UnixMicros;

pub const NOT_FOUND: &str = "NOT_FOUND";
pub const VALID: &str = "VALID";

pub struct Verdict {
    pub code: &'static str,
    /// The key's credits after this call, if the meters were asked.
    pub remaining: Option<u64>,
    /// The limit that failed, or else the tightest.
    pub rate_limit: Option<LimitState>,
}

impl Verdict {
    pub fn without_meters(code: &'static str) -> Self {
        Self {
            code,
            remaining: None,
            rate_limit: None,
        }
    }
}

#[derive(Serialize)]
pub struct LimitState {
    limit: u64,
    remaining: u64,
    /// Unix milliseconds.
    reset: i64,
}

pub struct Presented<'a> {
    pub key: &'a Arc<VirtualKey>,
    pub organization: Option<&'a Arc<Organization>>,
    pub identity: Option<&'a Identity>,
    pub address: Option<IpAddr>,
}

/// Consumes something only if the code is `VALID`. The error says what is wrong with the request.
pub async fn verify(
    request: &Request,
    Presented {
        key,
        organization,
        identity,
        address,
    }: Presented<'_>,
    meters: &Limiter,
    now: UnixMicros,
) -> Result<Verdict, ApiError> {
    let refused = |code| Ok(Verdict::without_meters(code));
    let caller = match key
        .clone()
        .admit(organization, request.api_id.as_deref(), address, now)
    {
        Ok(caller) => caller,
        Err(AdmissionError::Disabled) => return refused("DISABLED"),
        Err(AdmissionError::OrganizationDisabled) => return refused("UNAUTHORIZED"),
        Err(AdmissionError::OtherApi | AdmissionError::Address) => return refused("FORBIDDEN"),
        Err(AdmissionError::Expired(_)) => return refused("EXPIRED"),
    };
    key.last_use.record(now);
    if !request.is_satisfied_by(key.profile.permissions.as_deref().unwrap_or_default()) {
        return refused("INSUFFICIENT_PERMISSIONS");
    }
    let claim = claim(request, &caller, identity).map_err(ApiError::bad_request)?;
    let decision = meters.reserve(&claim, now).await;
    if decision
        .statuses
        .iter()
        .any(|it| it.shortfall == Some(Shortfall::Unknown))
    {
        return Err(ApiError::LimitsUnavailable);
    }

    let readings = || {
        claim
            .checks
            .iter()
            .map(|ask| &ask.limit)
            .zip(&decision.statuses)
    };
    let windows = readings().filter_map(|(meter, reading)| match meter {
        Limit::Window { limit, .. } => Some((*limit, reading)),
        _ => None,
    });
    let tightest =
        windows.min_by_key(|(_, reading)| (reading.shortfall.is_none(), reading.remaining));
    let credits = readings().find(|(meter, _)| matches!(meter, Limit::Credits { .. }));
    Ok(Verdict {
        code: match tightest {
            _ if decision.grant.is_some() => VALID,
            Some((_, reading)) if reading.shortfall.is_some() => "RATE_LIMITED",
            _ => "USAGE_EXCEEDED",
        },
        remaining: credits.map(|(_, reading)| reading.remaining),
        rate_limit: tightest.map(|(limit, reading)| state(limit, reading, now)),
    })
}

fn state(limit: u64, reading: &LimitStatus, now: UnixMicros) -> LimitState {
    let reset = match reading.shortfall {
        Some(Shortfall::Until(at)) => at,
        _ => reading.resets_at.unwrap_or(now),
    };
    LimitState {
        limit,
        remaining: reading.remaining,
        reset: (reset.0 + 999) / 1000,
    }
}

fn claim<'a>(
    request: &Request,
    caller: &'a Principal,
    identity: Option<&Identity>,
) -> Result<ReservationRequest<'a>, String> {
    let (key, mut claim) = (caller.key(), ReservationRequest::default());
    let asks = request.ratelimits.as_deref().unwrap_or_default();
    let default_cost = request.ratelimit.as_ref().and_then(|given| given.cost);
    for ask in asks {
        let is_default = &*ask.name == RateLimit::DEFAULT_NAME;
        let cost = ask
            .cost
            .or(default_cost.filter(|_| is_default))
            .unwrap_or(1);
        let (stored, ad_hoc) = (caller.rate_limit(identity, &ask.name), ask.ad_hoc());
        if stored.is_none() && ad_hoc.is_none() {
            return Err("`ratelimits` names a limit that this key does not have; give it a `limit` and a `duration`.".into());
        }
        // An ad-hoc limit comes on top of a stored one, so it can't loosen it.
        if let Some((holder, id, limit)) = stored {
            ask_window(
                &mut claim,
                holder,
                id,
                limit.window(WindowName::Named, cost),
            );
        }
        if let Some(limit) = ad_hoc {
            ask_window(
                &mut claim,
                Level::Key,
                key.id,
                limit.window(WindowName::AdHoc, cost),
            );
        }
    }
    if !asks.iter().any(|ask| &*ask.name == RateLimit::DEFAULT_NAME)
        && let Some((holder, id, limit)) = caller.rate_limit(identity, RateLimit::DEFAULT_NAME)
    {
        claim.add(
            holder,
            id,
            limit.window(WindowName::Named, default_cost.unwrap_or(1)),
        );
    }
    if let Some(credits) = key.credits {
        let cost = request
            .remaining
            .as_ref()
            .and_then(|given| given.cost)
            .unwrap_or(1);
        claim.add(Level::Key, key.id, Limit::Credits { credits, cost });
    }
    for (holder, id, budget) in caller
        .budgets()
        .filter(|(_, _, b)| b.models.is_none() && b.per.is_none())
    {
        claim.add(holder, id, Limit::Budget(budget));
    }
    Ok(claim)
}

/// A window that is asked for twice is asked once, for the sum.
fn ask_window(
    claim: &mut ReservationRequest<'_>,
    holder: Level,
    subject: uuid::Uuid,
    meter: Limit<'static>,
) {
    for earlier in claim
        .checks
        .iter_mut()
        .filter(|earlier| earlier.subject == subject)
    {
        if let Limit::Window {
            name,
            span,
            limit,
            amount,
        } = &mut earlier.limit
            && let Limit::Window {
                name: new_name,
                span: new_span,
                limit: new_limit,
                amount: more,
            } = &meter
            && (&*name, *span) == (new_name, *new_span)
        {
            (*limit, *amount) = ((*limit).min(*new_limit), amount.saturating_add(*more));
            return;
        }
    }
    claim.add(holder, subject, meter);
}
