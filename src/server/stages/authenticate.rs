//! Finds the caller's key, and checks that it is in force.

use super::{Exchange, Next, Outcome};
use crate::auth::{Principal, VirtualKey};
use crate::types::ApiError;
use crate::types::UnixMicros;

pub struct Authenticated {
    pub exchange: Box<Exchange>,
    pub caller: Principal,
    _sealed: (),
}

pub async fn authenticate(exchange: Box<Exchange>, next: impl Next<Authenticated>) -> Outcome {
    exchange.begin_trace();
    let caller = admit(&exchange)?;
    let authenticated = Authenticated {
        exchange,
        caller,
        _sealed: (),
    };
    next.run(authenticated).await
}

pub fn admit(exchange: &Exchange) -> Result<Principal, ApiError> {
    let (view, now) = (&exchange.view, UnixMicros::now());
    let secret = exchange.envelope().api_key(&exchange.head.headers)?;
    let key = (secret.and_then(|secret| view.keys().with_secret(secret, now)))
        .or_else(|| view.config.keys.anonymous().cloned())
        .ok_or(secret.map_or(ApiError::MissingKey, |_| ApiError::InvalidKey))?;
    let organization = exchange.note_key(&key);
    let api = Some(VirtualKey::GATEWAY_API);
    let caller = key.admit(organization, api, exchange.client, now)?;
    caller.key().last_use.record(now);
    Ok(caller)
}
