//! `GET /v1/key`: what the caller's key may do. `null` is unrestricted.

use http::StatusCode;
use serde_json::{Value, json};

use super::reply::{self, Reply};
use crate::keys::Caller;

pub fn describe(caller: &Caller) -> Reply {
    let (name, rules) = (&caller.key().name, &caller.key().rules);
    let description = json!({
        "object": "key",
        "name": Some(&**name).filter(|name| !name.is_empty()),
        "allowed_models": rules.models.allowed.as_deref().map(texts),
        "denied_models": texts(&rules.models.denied),
        "allowed_routes": rules.routes,
        "allowed_endpoints": rules.endpoints.as_deref().map(texts),
        "allowed_ips": rules.networks.as_deref().map(texts),
        "expires_at": rules.expires_at.map(|at| at.to_string()),
    });
    reply::json(StatusCode::OK, &description)
}

fn texts<T: ToString>(items: &[T]) -> Value {
    items.iter().map(T::to_string).collect()
}
