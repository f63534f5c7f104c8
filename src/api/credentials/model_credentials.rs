//! `/api/model-credentials`: every kind of credential, in both scopes. It shows nothing of a key.

use std::num::NonZeroU64;

use http::StatusCode;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;
use uuid::Uuid;

use super::form::ModelCredentialForm;
use super::{blank, test_and_record};
use crate::api::AdminError;
use crate::api::access::{Changer, Ownership, Reader, Session};
use crate::api::input::{self, Body, Id, Query};
use crate::api::model_providers::{self, AuthType, ProviderSummary};
use crate::api::output::{Answer, Created, Data, Json, SUCCESS, Success, data};
use crate::providers::Credential;
use crate::providers::probe::{Depth, Reason, Status, Verdict};
use crate::store::AuditAction;

pub fn routes() -> OpenApiRouter {
    OpenApiRouter::new()
        .routes(routes!(list, create))
        .routes(routes!(read, update, delete))
        .routes(routes!(validate))
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = ModelCredential)]
struct Shown {
    id: Uuid,
    scope: Ownership,
    organization_id: Option<Uuid>,
    provider_id: Uuid,
    name: String,
    description: Option<String>,
    auth_type: AuthType,
    has_api_key: bool,
    has_service_account: bool,
    has_custom_headers: bool,
    aws_region: Option<String>,
    location: Option<String>,
    requests_per_minute: Option<u64>,
    tokens_per_minute: Option<u64>,
    tokens_per_day: Option<u64>,
    is_active: bool,
    #[schema(format = DateTime)]
    last_validated: Option<String>,
    validation_error: Option<String>,
    provider: ProviderSummary,
    organization: Option<OrganizationSummary>,
    #[serde(rename = "_count")]
    count: Count,
    #[schema(format = DateTime)]
    created_at: String,
    #[schema(format = DateTime)]
    updated_at: String,
}

#[derive(Serialize, ToSchema)]
struct OrganizationSummary {
    id: Uuid,
    name: String,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct Count {
    model_configs: usize,
}

fn show(session: &Session, credential: &Credential) -> Shown {
    let directory = &session.gateway.snapshot().records;
    let Credential {
        login,
        limits,
        last_test,
        ..
    } = credential;
    let provider = ProviderSummary::of(&credential.provider);
    let organization = (credential.organization_id).and_then(|id| directory.organizations.get(&id));
    let configurations = directory.configurations_on(credential.id);
    let usual_location = (credential.provider == "vertexai").then(|| "global".to_owned());
    Shown {
        id: credential.id,
        scope: Ownership::of(credential.organization_id),
        organization_id: credential.organization_id,
        provider_id: provider.id,
        name: credential.name.clone(),
        description: credential.description.clone(),
        auth_type: auth_type(credential),
        has_api_key: login.secrets.api_key.is_some(),
        has_service_account: login.secrets.service_account_json.is_some(),
        has_custom_headers: !login.secrets.custom_headers.is_empty(),
        aws_region: login.aws_region.clone(),
        location: login.location.clone().or(usual_location),
        requests_per_minute: limits.requests_per_minute.map(NonZeroU64::get),
        tokens_per_minute: limits.tokens_per_minute.map(NonZeroU64::get),
        tokens_per_day: limits.tokens_per_day.map(NonZeroU64::get),
        is_active: credential.is_active,
        last_validated: last_test.as_ref().map(|test| test.at.to_string()),
        validation_error: last_test.as_ref().and_then(|test| error_of(&test.verdict)),
        provider,
        organization: organization.map(|organization| OrganizationSummary {
            id: organization.id,
            name: organization.name.clone(),
        }),
        count: Count {
            model_configs: configurations
                .filter(|c| session.token.sees(c.organization_id))
                .count(),
        },
        created_at: credential.created_at.to_string(),
        updated_at: credential.updated_at.to_string(),
    }
}

/// Of what it holds, the provider's usual kind comes first.
fn auth_type(
    Credential {
        login, provider, ..
    }: &Credential,
) -> AuthType {
    let has_role = login.aws_role_arn.is_some();
    let has_account = login.secrets.service_account_json.is_some();
    match AuthType::usual_for(provider) {
        usual @ AuthType::Iam if has_role => usual,
        usual @ AuthType::ServiceAccount if has_account => usual,
        _ if login.secrets.api_key.is_some() => AuthType::ApiKey,
        _ if has_account => AuthType::ServiceAccount,
        _ if has_role => AuthType::Iam,
        usual => usual,
    }
}

fn error_of(verdict: &Verdict) -> Option<String> {
    match verdict.status() {
        Status::Verified => None,
        Status::Invalid => Some(verdict.detail.clone()),
        Status::Unverified => Some(verdict.message()),
    }
}

#[derive(Deserialize, IntoParams)]
#[serde(rename_all = "camelCase")]
#[into_params(parameter_in = Query)]
struct Filters {
    /// That organization's, and the system's.
    organization_id: Option<String>,
    #[param(inline)]
    scope: Option<Ownership>,
    provider_id: Option<String>,
    /// `true` by default.
    active_only: Option<bool>,
}

/// List credentials, newest first
#[utoipa::path(get, path = "/api/model-credentials", tag = "model credentials", params(Filters),
    responses((status = OK, body = Data<Vec<Shown>>)))]
async fn list(session: Reader, Query(filters): Query<Filters>) -> Answer<Data<Vec<Shown>>> {
    let view = session.gateway.snapshot();
    let is_listed = session.listing(&view, filters.scope, filters.organization_id.as_deref())?;
    let provider = filters.provider_id.as_deref();
    let mut found: Vec<_> = (view.records.credentials.values())
        .filter(|c| is_listed(c.organization_id))
        .filter(|c| c.is_active || filters.active_only == Some(false))
        .filter(|c| provider.is_none_or(|wanted| model_providers::names(wanted, &c.provider)))
        .collect();
    found.sort_by_key(|credential| std::cmp::Reverse(credential.created_at));
    Ok(data(found.into_iter().map(|c| show(&session, c)).collect()))
}

/// Store a credential
#[utoipa::path(post, path = "/api/model-credentials", tag = "model credentials",
    request_body = ModelCredentialForm, responses((status = CREATED, body = Data<Shown>)))]
async fn create(session: Changer, body: Body) -> Created<Data<Shown>> {
    let form: ModelCredentialForm = body.read()?;
    let writer = session.writer().await?;
    let owner = session.owner(
        &writer.snapshot,
        form.scope,
        form.organization_id.as_deref(),
    )?;
    let site = model_providers::find(&writer.snapshot, "providerId", &form.provider_id)?;
    let new = form.applied_to(&blank(&session, &site, owner), &session, &body)?;
    let saved = writer
        .put(new, session.authorship(AuditAction::Create, &body))
        .await?;
    Ok((StatusCode::CREATED, data(show(&session, &saved))))
}

/// Read a credential
#[utoipa::path(get, path = "/api/model-credentials/{id}", tag = "model credentials",
    responses((status = OK, body = Data<Shown>)))]
async fn read(session: Reader, Id(id): Id) -> Answer<Data<Shown>> {
    let found = session.seen(session.gateway.snapshot().records.credentials.get(&id))?;
    Ok(data(show(&session, &found)))
}

/// Change the fields that are given; `null` clears one
#[utoipa::path(put, path = "/api/model-credentials/{id}", tag = "model credentials",
    request_body = ModelCredentialForm, responses((status = OK, body = Data<Shown>)))]
async fn update(session: Changer, Id(id): Id, body: Body) -> Answer<Data<Shown>> {
    let writer = session.writer().await?;
    let old = session.changeable(writer.snapshot.records.credentials.get(&id))?;
    let form = body.over(&ModelCredentialForm::of(&old))?;
    input::same_owner(
        old.organization_id,
        form.scope,
        form.organization_id.as_deref(),
    )?;
    input::unchanged(
        "providerId",
        true,
        model_providers::names(&form.provider_id, &old.provider),
    )?;
    let new = form.applied_to(&old, &session, &body)?;
    let saved = writer
        .put(new, session.authorship(AuditAction::Update, &body))
        .await?;
    Ok(data(show(&session, &saved)))
}

/// Delete a credential that no model configuration uses
#[utoipa::path(delete, path = "/api/model-credentials/{id}", tag = "model credentials",
    responses((status = OK, body = Success)))]
async fn delete(session: Changer, Id(id): Id) -> Answer<Success> {
    let writer = session.writer().await?;
    let old = session.changeable(writer.snapshot.records.credentials.get(&id))?;
    let uses = writer.snapshot.records.configurations_on(id).count();
    if uses > 0 {
        let details = format!("This credential is used by {uses} model configuration(s)");
        return Err(
            AdminError::bad_request(details).titled("Cannot delete credential that is in use")
        );
    }
    writer.delete(&*old, &session.token).await?;
    Ok(SUCCESS)
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct Validation {
    /// Only if the status is `verified`.
    valid: bool,
    error: Option<String>,
    #[schema(format = DateTime)]
    last_validated: String,
    provider: String,
    status: Status,
    reason: Reason,
}

/// Validate a credential and record the result. For Anthropic this costs one output token
#[utoipa::path(post, path = "/api/model-credentials/{id}/validate", tag = "model credentials",
    responses((status = OK, body = Validation)))]
async fn validate(session: Reader, Id(id): Id) -> Answer<Validation> {
    let credential = session.changeable(session.gateway.snapshot().records.credentials.get(&id))?;
    let provider = credential.provider.clone();
    let test = test_and_record(&session, credential, Depth::Deep).await?;
    Ok(Json(Validation {
        valid: test.verdict.status() == Status::Verified,
        error: error_of(&test.verdict),
        last_validated: test.at.to_string(),
        provider,
        status: test.verdict.status(),
        reason: test.verdict.reason,
    }))
}
