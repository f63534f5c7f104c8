//! `/api/model-configurations`: names that clients can send as `model`, each pinned to a credential.

use std::num::NonZeroU32;

use http::StatusCode;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;
use uuid::Uuid;

use super::AdminError;
use super::access::{Changer, Ownership, Reader, Session};
use super::input::{self, Body, Id, Query, yes};
use super::model_providers::ProviderSummary;
use super::output::{Answer, Created, Data, SUCCESS, Success, data};
use crate::providers::ModelConfiguration;
use crate::request_body::is_model_name;
use crate::state::Snapshot;
use crate::store::AuditAction;
use crate::types::UnixMicros;

pub fn routes() -> OpenApiRouter {
    OpenApiRouter::new()
        .routes(routes!(list, create))
        .routes(routes!(read, update, delete))
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct ModelConfigurationForm {
    scope: Ownership,
    organization_id: Option<String>,
    /// What clients send as `model`.
    name: String,
    description: Option<String>,
    /// What the provider gets.
    model: String,
    credential_id: String,
    /// For a request that has none.
    default_temperature: Option<f64>,
    /// For a request that has no output cap.
    #[schema(value_type = Option<u32>, minimum = 1)]
    default_max_tokens: Option<NonZeroU32>,
    /// How many milliseconds to wait for the provider's first byte.
    #[schema(value_type = Option<u32>, minimum = 1)]
    default_timeout: Option<NonZeroU32>,
    /// Whether `/v1/models` lists it.
    #[serde(default = "yes")]
    is_visible: bool,
    /// Of several with one name, the lowest is tried first.
    #[serde(default)]
    priority: i32,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = ModelConfiguration)]
struct Shown {
    id: Uuid,
    scope: Ownership,
    organization_id: Option<Uuid>,
    name: String,
    description: Option<String>,
    model: String,
    credential_id: Uuid,
    provider: ProviderSummary,
    default_temperature: Option<f64>,
    default_max_tokens: Option<u32>,
    default_timeout: Option<u32>,
    is_visible: bool,
    priority: i32,
    #[schema(format = DateTime)]
    created_at: String,
    #[schema(format = DateTime)]
    updated_at: String,
}

fn show(configuration: &ModelConfiguration) -> Shown {
    let c = configuration.clone();
    Shown {
        id: c.id,
        scope: Ownership::of(c.organization_id),
        organization_id: c.organization_id,
        name: c.name,
        description: c.description,
        model: c.model,
        credential_id: c.credential_id,
        provider: ProviderSummary::of(&c.provider),
        default_temperature: c.default_temperature,
        default_max_tokens: c.default_max_tokens,
        default_timeout: c.default_timeout_ms,
        is_visible: c.is_visible,
        priority: c.priority,
        created_at: c.created_at.to_string(),
        updated_at: c.updated_at.to_string(),
    }
}

impl ModelConfigurationForm {
    fn of(configuration: &ModelConfiguration) -> Self {
        let c = configuration.clone();
        Self {
            scope: Ownership::of(c.organization_id),
            organization_id: c.organization_id.map(|id| id.to_string()),
            name: c.name,
            description: c.description,
            model: c.model,
            credential_id: c.credential_id.to_string(),
            default_temperature: c.default_temperature,
            default_max_tokens: c.default_max_tokens.and_then(NonZeroU32::new),
            default_timeout: c.default_timeout_ms.and_then(NonZeroU32::new),
            is_visible: c.is_visible,
            priority: c.priority,
        }
    }

    fn applied_to(
        self,
        old: &ModelConfiguration,
        view: &Snapshot,
    ) -> Result<ModelConfiguration, AdminError> {
        let name = input::name(&self.name)?;
        for (field, name) in [("name", &name), ("model", &self.model)] {
            if !is_model_name(name) {
                let complaint = "must have 1 to 512 bytes, no comma, and no space at either end";
                return Err(AdminError::field(field, complaint));
            }
        }
        if self
            .default_temperature
            .is_some_and(|t| !(0.0..=2.0).contains(&t))
        {
            return Err(AdminError::field(
                "defaultTemperature",
                "must be from 0 to 2",
            ));
        }
        let Id(credential_id) = Id::parse(&self.credential_id);
        let is_as_before = credential_id == old.credential_id && !old.provider.is_empty();
        Ok(ModelConfiguration {
            name,
            description: input::description(self.description)?,
            model: self.model,
            credential_id,
            provider: match is_as_before {
                true => old.provider.clone(),
                false => provider_of(view, credential_id, old.organization_id)?,
            },
            default_temperature: self.default_temperature,
            default_max_tokens: self.default_max_tokens.map(u32::from),
            default_timeout_ms: self.default_timeout.map(u32::from),
            is_visible: self.is_visible,
            priority: self.priority,
            updated_at: UnixMicros::now(),
            ..old.clone()
        })
    }

    fn owner(&self, session: &Session, view: &Snapshot) -> Result<Option<Uuid>, AdminError> {
        session.owner(view, self.scope, self.organization_id.as_deref())
    }
}

/// A credential that `owner` may not use is not found. The system's configurations serve everyone,
/// so they can use only the system's credentials.
fn provider_of(
    view: &Snapshot,
    credential: Uuid,
    owner: Option<Uuid>,
) -> Result<String, AdminError> {
    let directory = &view.records;
    let tenant = owner
        .and_then(|id| directory.organizations.get(&id))
        .map(|o| o.tenant());
    let usable = directory
        .credentials
        .get(&credential)
        .filter(|credential| match tenant {
            Some(tenant) => tenant.may_use_credential_of(credential.organization_id),
            None => credential.organization_id.is_none(),
        });
    let refusal = || AdminError::not_found("credential for this scope; check `credentialId`");
    usable
        .map(|credential| credential.provider.clone())
        .ok_or_else(refusal)
}

#[derive(Deserialize, IntoParams)]
#[serde(rename_all = "camelCase")]
#[into_params(parameter_in = Query)]
struct Filters {
    /// That organization's, and the system's.
    organization_id: Option<String>,
    #[param(inline)]
    scope: Option<Ownership>,
    credential_id: Option<String>,
}

/// List model configurations, in the order in which they are tried
#[utoipa::path(get, path = "/api/model-configurations", tag = "model configurations",
    params(Filters), responses((status = OK, body = Data<Vec<Shown>>)))]
async fn list(session: Reader, Query(filters): Query<Filters>) -> Answer<Data<Vec<Shown>>> {
    let view = session.gateway.snapshot();
    let is_listed = session.listing(&view, filters.scope, filters.organization_id.as_deref())?;
    let credential = filters.credential_id.as_deref().map(Id::parse);
    let mut found: Vec<_> = (view.records.configurations.values())
        .filter(|c| is_listed(c.organization_id))
        .filter(|c| {
            credential
                .as_ref()
                .is_none_or(|Id(id)| *id == c.credential_id)
        })
        .collect();
    found.sort_by_key(|c| (c.priority, c.organization_id.is_none(), c.created_at));
    Ok(data(found.into_iter().map(|c| show(c)).collect()))
}

/// Create a model configuration
#[utoipa::path(post, path = "/api/model-configurations", tag = "model configurations",
    request_body = ModelConfigurationForm, responses((status = CREATED, body = Data<Shown>)))]
async fn create(session: Changer, body: Body) -> Created<Data<Shown>> {
    let form: ModelConfigurationForm = body.read()?;
    let writer = session.writer().await?;
    let blank = ModelConfiguration {
        id: Uuid::new_v4(),
        organization_id: form.owner(&session, &writer.snapshot)?,
        created_at: UnixMicros::now(),
        ..ModelConfiguration::default()
    };
    let new = form.applied_to(&blank, &writer.snapshot)?;
    let saved = writer
        .put(new, session.authorship(AuditAction::Create, &body))
        .await?;
    Ok((StatusCode::CREATED, data(show(&saved))))
}

/// Read a model configuration
#[utoipa::path(get, path = "/api/model-configurations/{id}", tag = "model configurations",
    responses((status = OK, body = Data<Shown>)))]
async fn read(session: Reader, Id(id): Id) -> Answer<Data<Shown>> {
    let found = session.seen(session.gateway.snapshot().records.configurations.get(&id))?;
    Ok(data(show(&found)))
}

/// Change the fields that are given; `null` clears one
#[utoipa::path(put, path = "/api/model-configurations/{id}", tag = "model configurations",
    request_body = ModelConfigurationForm, responses((status = OK, body = Data<Shown>)))]
async fn update(session: Changer, Id(id): Id, body: Body) -> Answer<Data<Shown>> {
    let writer = session.writer().await?;
    let old = session.changeable(writer.snapshot.records.configurations.get(&id))?;
    let form = body.over(&ModelConfigurationForm::of(&old))?;
    input::same_owner(
        old.organization_id,
        form.scope,
        form.organization_id.as_deref(),
    )?;
    let new = form.applied_to(&old, &writer.snapshot)?;
    let saved = writer
        .put(new, session.authorship(AuditAction::Update, &body))
        .await?;
    Ok(data(show(&saved)))
}

/// Delete a model configuration
#[utoipa::path(delete, path = "/api/model-configurations/{id}", tag = "model configurations",
    responses((status = OK, body = Success)))]
async fn delete(session: Changer, Id(id): Id) -> Answer<Success> {
    let writer = session.writer().await?;
    let old = session.changeable(writer.snapshot.records.configurations.get(&id))?;
    writer.delete(&*old, &session.token).await?;
    Ok(SUCCESS)
}
