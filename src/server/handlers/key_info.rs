//! `GET /v1/key`: what the client's key may do, and has spent. `null` means unrestricted.

use http::StatusCode;
use serde_json::{Value, json};

use crate::auth::{Principal, VirtualKey};
use crate::limits::{Budget, MemoryLimiter};
use crate::pipeline::response::{self, ClientResponse};
use crate::server::request::InboundRequest;
use crate::types::UnixMicros;

pub async fn handle(request: &InboundRequest, principal: &Principal) -> ClientResponse {
    let key = principal.key();
    request.state.refresher.keys(&[key.id]).await;
    let (counters, now) = (&request.state.limiter.local, UnixMicros::now());
    let (rules, limits) = (&key.rules, &key.limits);
    let description = json!({
        "object": "key",
        "id": VirtualKey::public_id(key.id),
        "name": Some(&*key.name).filter(|name| !name.is_empty()),
        "allowed_models": rules.allowed_models,
        "denied_models": rules.denied_models,
        "allowed_routes": rules.routes,
        "allowed_endpoints": rules.api_kinds,
        "allowed_ips": rules.networks,
        "expires_at": rules.expires_at.map(|at| at.timestamp().to_string()),
        "limits": {
            "requests_per_minute": limits.requests_per_minute,
            "tokens_per_minute": limits.tokens_per_minute,
            "tokens_per_day": limits.tokens_per_day,
            "max_concurrent": limits.max_concurrent,
        },
        "ratelimits": key.rate_limits,
        "remaining": key.credits.map(|credits| counters.credits_left(key.id, &credits, now)),
        "budgets": key.budgets.iter().map(|b| describe_budget(counters, key, b, now)).collect::<Value>(),
        "spend": counters.spend(key.id, now),
    });
    response::json(StatusCode::OK, &description)
}

fn describe_budget(
    counters: &MemoryLimiter,
    key: &VirtualKey,
    budget: &Budget,
    now: UnixMicros,
) -> Value {
    let mut description = json!(budget);
    description["resets_at"] = budget
        .period
        .end(now)
        .map(|at| at.timestamp().to_string())
        .into();
    if let Some(state) = counters.budget_state(key.id, budget, now) {
        description["spent"] = json!(state.spent);
        description["reserved"] = json!(state.reserved);
        description["remaining"] = json!(budget.usd - state.spent);
    }
    description
}
