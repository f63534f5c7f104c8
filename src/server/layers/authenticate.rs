//! Finds the client's virtual key, and checks that it is in force and may be used from this
//! address.

use super::Matched;
use crate::auth::Principal;
use crate::pipeline::{Rejection, admit};
use crate::server::layer::{LayerResult, Next};
use crate::server::request::InboundRequest;
use crate::types::{ApiError, ApiKind, UnixMicros};

pub struct Authenticated {
    pub matched: Matched,
    pub principal: Principal,
    _sealed: (),
}

pub async fn authenticate(matched: Matched, next: impl Next<Authenticated>) -> LayerResult {
    let request = &matched.request;
    if request.snapshot.config.collector.is_some() {
        (request.record).start_trace(&request.head.headers, &request.state.spans);
    }
    // The API kind is checked by the next layer, once the path and the method are known to be
    // right.
    let principal = admit_request(request, None)?;
    let key = principal.key().clone();
    let authenticated = Authenticated {
        matched,
        principal,
        _sealed: (),
    };
    (next.run(authenticated).await).map_err(|rejection| rejection.with_key(key))
}

/// Looks the request's key up in its snapshot, and admits it.
pub(super) fn admit_request(
    request: &InboundRequest,
    api_kind: Option<ApiKind>,
) -> Result<Principal, Rejection> {
    let (snapshot, now) = (&request.snapshot, UnixMicros::now());
    let secret = request.protocol.api_key(&request.head)?;
    let key = (secret.and_then(|secret| snapshot.keys().with_secret(secret, now)))
        .or_else(|| snapshot.config.keys.anonymous().cloned())
        .ok_or(secret.map_or(ApiError::MissingKey, |_| ApiError::InvalidKey))?;
    request.record.set_key(snapshot.keys().label(&key));
    let principal = admit(snapshot, &key, request.client_address, api_kind, now)
        .map_err(|error| Rejection::from(error).with_key(key))?;
    principal.key().last_use.record(now);
    Ok(principal)
}
