//! `GET /v1/key`: what the caller's key may do, and has spent. `null` is unrestricted.

use http::StatusCode;
use serde_json::{Value, json};

use super::reply::{self, Reply};
use crate::auth::{Principal, VirtualKey};
use crate::limits::{Budget, MemoryLimiter};
use crate::state::AppState;
use crate::types::UnixMicros;

pub fn describe(gateway: &AppState, caller: &Principal) -> Reply {
    let (key, meters, now) = (caller.key(), &gateway.limiter.local, UnixMicros::now());
    let (rules, limits) = (&key.rules, &key.limits);
    let description = json!({
        "object": "key",
        "id": VirtualKey::public_id(key.id),
        "name": Some(&*key.name).filter(|name| !name.is_empty()),
        "allowed_models": rules.allowed_models,
        "denied_models": rules.denied_models,
        "allowed_routes": rules.routes,
        "allowed_endpoints": rules.endpoints,
        "allowed_ips": rules.networks,
        "expires_at": rules.expires_at.map(|at| at.timestamp().to_string()),
        "limits": {
            "requests_per_minute": limits.requests_per_minute,
            "tokens_per_minute": limits.tokens_per_minute,
            "tokens_per_day": limits.tokens_per_day,
            "max_concurrent": limits.max_concurrent,
        },
        "ratelimits": key.rate_limits,
        "remaining": key.credits.map(|credits| meters.credits_left(key.id, &credits, now)),
        "budgets": key.budgets.iter().map(|b| budget(meters, key, b, now)).collect::<Value>(),
        "spend": meters.spend(key.id, now),
    });
    reply::json(StatusCode::OK, &description)
}

fn budget(meters: &MemoryLimiter, key: &VirtualKey, budget: &Budget, now: UnixMicros) -> Value {
    let mut shown = json!(budget);
    shown["resets_at"] = budget
        .period
        .end(now)
        .map(|at| at.timestamp().to_string())
        .into();
    if let Some(state) = meters.budget_state(key.id, budget, now) {
        shown["spent"] = json!(state.spent);
        shown["reserved"] = json!(state.reserved);
        shown["remaining"] = json!(budget.usd - state.spent);
    }
    shown
}
