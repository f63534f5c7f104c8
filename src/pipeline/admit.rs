//! The checks that need no body: the key, the client's address and the API kind.

use std::net::IpAddr;
use std::sync::Arc;

use crate::auth::{Principal, VirtualKey};
use crate::state::Snapshot;
use crate::types::{ApiError, ApiKind, UnixMicros};

/// Reads only local state, and takes nothing from any limit. `api_kind` is `None` for a route that
/// `allowed_endpoints` does not restrict.
pub fn admit(
    snapshot: &Snapshot,
    key: &Arc<VirtualKey>,
    address: Option<IpAddr>,
    api_kind: Option<ApiKind>,
    now: UnixMicros,
) -> Result<Principal, ApiError> {
    let organization = snapshot.organization(key.organization_id);
    let api_id = Some(VirtualKey::GATEWAY_API);
    let principal = key
        .clone()
        .authenticate(organization, api_id, address, now)?;
    if let Some(kind) = api_kind {
        principal.check_api_kind(kind)?;
    }
    Ok(principal)
}
