//! Routing's calls to an embedder or a classifier. They take the way of any other request, less the
//! key's lists.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use http_body_util::BodyExt;
use serde_json::Value;

use super::inquiry::Purpose;
use super::{Inquiry, Reservation};
use crate::auth::Organization;
use crate::auth::{Permit, Principal};
use crate::request_body::RequestBody;
use crate::routing::{ModelClient, RemoteModel, RoutingError};
use crate::state::{AppState, Snapshot};
use crate::types::ApiError;
use crate::types::Operation;
use crate::types::UnixMicros;

/// For a client's request, and at its key's expense.
pub struct KeyErrands<'a> {
    client: &'a Inquiry,
    caller: &'a Principal,
}

/// At the operator's expense, and in no report.
pub struct OwnErrands {
    gateway: &'static AppState,
    caller: Principal,
}

impl<'a> KeyErrands<'a> {
    pub fn new(client: &'a Inquiry, caller: &'a Principal) -> Self {
        Self { client, caller }
    }
}

impl ModelClient for KeyErrands<'_> {
    type Own = OwnErrands;

    async fn post(
        &self,
        model: &RemoteModel,
        operation: &'static Operation,
        body: Value,
    ) -> Result<Value, RoutingError> {
        let Self { client, caller } = *self;
        let view = client.view.clone();
        let (mut errand, permit) = draft(client.gateway, view, caller, model, operation, &body)?;
        // Counting tokens takes nothing from a key's rate, so its errand has to.
        let is_counted = client.is_metered();
        errand.purpose = if is_counted {
            Purpose::Routing
        } else {
            Purpose::Client
        };
        errand.user = client.user.clone();
        if client.is_dry_run {
            errand.is_dry_run = true;
            let (now, own) = (
                UnixMicros::now(),
                OwnErrands::like(client.gateway, caller.organization()),
            );
            let finding = errand
                .search(&permit, &errand.places(&permit, now), true, now)
                .await;
            finding.outcome.map_err(refused)?;
            return own.post(model, operation, body).await;
        }
        let reservation = errand.reserve(permit).await.map_err(refused)?;
        client
            .ticket
            .iter()
            .for_each(|it| it.is_used.store(true, Relaxed));
        (errand.record.facts()).stand_for_routing(&client.record.facts());
        answer(errand, reservation).await
    }

    fn on_the_gateways_account(&self) -> OwnErrands {
        OwnErrands::of_the_system(self.client.gateway)
    }
}

impl OwnErrands {
    /// With the system's credentials, or the default organization's where it has its own.
    pub fn of_the_system(gateway: &'static AppState) -> Self {
        Self::like(gateway, &Organization::the_default())
    }

    fn like(gateway: &'static AppState, organization: &Organization) -> Self {
        let caller = Principal::internal(organization);
        Self { gateway, caller }
    }
}

impl ModelClient for OwnErrands {
    type Own = Self;

    async fn post(
        &self,
        model: &RemoteModel,
        operation: &'static Operation,
        body: Value,
    ) -> Result<Value, RoutingError> {
        let Self { gateway, caller } = self;
        let (mut errand, permit) =
            draft(gateway, gateway.snapshot(), caller, model, operation, &body)?;
        errand.purpose = Purpose::Own;
        let reservation = errand.reserve(permit).await.map_err(refused)?;
        answer(errand, reservation).await
    }

    fn on_the_gateways_account(&self) -> Self {
        Self::of_the_system(self.gateway)
    }
}

fn draft(
    gateway: &'static AppState,
    view: Arc<Snapshot>,
    caller: &Principal,
    model: &RemoteModel,
    operation: &'static Operation,
    body: &Value,
) -> Result<(Box<Inquiry>, Permit), RoutingError> {
    let payload = RequestBody::scan(operation, None, body.to_string().into()).map_err(refused)?;
    let errand = Inquiry::made_up(gateway, view, payload);
    let target = errand
        .providers(caller)
        .target(&model.provider, &model.name);
    let target =
        target.ok_or_else(|| refused(ApiError::NoCredential(model.provider.to_string())))?;
    Ok((errand, caller.clone().authorize_for_routing(target)))
}

async fn answer(
    errand: Box<Inquiry>,
    reservation: Box<Reservation>,
) -> Result<Value, RoutingError> {
    let record = errand.record.clone();
    let (head, body) = errand.dispatch(reservation).await.into_parts();
    let body = body
        .collect()
        .await
        .map_err(|_| RoutingError::Nonsense)?
        .to_bytes();
    match record.facts().error {
        _ if head.status.is_success() => {
            serde_json::from_slice(&body).or(Err(RoutingError::Nonsense))
        }
        Some(reason) => Err(RoutingError::Error(format!(
            "the call failed with {reason}"
        ))),
        None => Err(RoutingError::Error(format!(
            "the call failed with {}",
            head.status
        ))),
    }
}

fn refused(error: ApiError) -> RoutingError {
    RoutingError::Refused(error.reason())
}
