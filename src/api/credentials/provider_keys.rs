//! `/api/v1/ai/provider-keys`: credentials as plain API keys.

use http::StatusCode;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;
use uuid::Uuid;

use super::form::ModelCredentialForm;
use super::{blank, run_test, test_and_record};
use crate::api::access::{Changer, Ownership, Reader, Session};
use crate::api::input::{self, Body, Id, Query, yes};
use crate::api::output::{Answer, Created, One, one};
use crate::api::paging::{Page, Paging, Sort, SortKey};
use crate::api::{AdminError, model_providers};
use crate::auth::Scope;
use crate::providers::probe::{Depth, Reason, Status};
use crate::providers::{Credential, Test};
use crate::secret::masked;
use crate::state::Snapshot;
use crate::store::AuditAction;

pub fn routes() -> OpenApiRouter {
    OpenApiRouter::new()
        .routes(routes!(list, create))
        .routes(routes!(read, update, delete))
        .routes(routes!(test))
        .routes(routes!(validate))
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct ProviderKeyForm {
    name: String,
    /// A slug from `/api/model-providers`.
    provider: String,
    api_key: String,
    description: Option<String>,
    /// Sent as `OpenAI-Organization`.
    provider_organization: Option<String>,
    /// Only a system token may set it, and a change must come with the key again.
    base_url: Option<String>,
    /// By default the caller's, or for a system token `default`.
    organization_id: Option<String>,
    #[serde(default = "yes")]
    is_active: bool,
    /// Probe first. An invalid key is then 422, and is not saved.
    #[serde(default)]
    validate: bool,
}

impl ProviderKeyForm {
    fn of(credential: &Credential) -> Self {
        let all = ModelCredentialForm::of(credential);
        Self {
            name: all.name,
            provider: all.provider_id,
            api_key: all.api_key.unwrap_or_default(),
            description: all.description,
            provider_organization: all.provider_organization,
            base_url: all.base_url,
            organization_id: all.organization_id,
            is_active: all.is_active,
            validate: false,
        }
    }

    fn applied_to(
        self,
        old: &Credential,
        session: &Session,
        body: &Body,
    ) -> Result<Credential, AdminError> {
        let rest = ModelCredentialForm::of(old);
        let all = ModelCredentialForm {
            name: self.name,
            // One that was stored through the other view may have none.
            api_key: body
                .has("apiKey")
                .then_some(self.api_key)
                .or(rest.api_key.clone()),
            description: self.description,
            provider_organization: self.provider_organization,
            base_url: self.base_url,
            is_active: self.is_active,
            ..rest
        };
        all.applied_to(old, session, body)
    }
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = ProviderKey)]
struct Shown {
    id: String,
    name: String,
    provider: String,
    description: Option<String>,
    provider_organization: Option<String>,
    /// The name of the token that created it.
    owner: String,
    organization_id: Option<Uuid>,
    is_active: bool,
    #[schema(format = DateTime)]
    last_used_at: Option<String>,
    #[schema(format = DateTime)]
    last_tested_at: Option<String>,
    test_result: Option<TestResult>,
    masked_key: String,
    #[schema(format = DateTime)]
    created_at: String,
    #[schema(format = DateTime)]
    updated_at: String,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct TestResult {
    /// Only if the status is `verified`.
    success: bool,
    message: String,
    #[schema(format = DateTime)]
    tested_at: String,
    status: Status,
    reason: Reason,
}

fn show(credential: &Credential) -> Shown {
    let Credential {
        login, last_test, ..
    } = credential;
    Shown {
        id: format!("pk_{}", credential.id.simple()),
        name: credential.name.clone(),
        provider: credential.provider.clone(),
        description: credential.description.clone(),
        provider_organization: login.provider_organization.clone(),
        owner: credential.owner.clone(),
        organization_id: credential.organization_id,
        is_active: credential.is_active,
        last_used_at: credential.last_use.get().map(|at| at.to_string()),
        last_tested_at: last_test.as_ref().map(|test| test.at.to_string()),
        test_result: last_test.as_ref().map(show_test),
        masked_key: masked(login.secrets.api_key.as_deref().unwrap_or_default(), 3),
        created_at: credential.created_at.to_string(),
        updated_at: credential.updated_at.to_string(),
    }
}

fn show_test(Test { verdict, at }: &Test) -> TestResult {
    TestResult {
        success: verdict.status() == Status::Verified,
        message: verdict.message(),
        tested_at: at.to_string(),
        status: verdict.status(),
        reason: verdict.reason,
    }
}

#[derive(Clone, Copy, PartialEq, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum Activity {
    Active,
    Inactive,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Filters {
    provider: Option<String>,
    #[param(inline)]
    status: Option<Activity>,
}

/// List provider keys
#[utoipa::path(get, path = "/api/v1/ai/provider-keys", tag = "provider keys", params(Filters, Paging),
    responses((status = OK, body = Page<Shown>)))]
async fn list(
    session: Reader,
    Query(filters): Query<Filters>,
    Query(paging): Query<Paging>,
) -> Answer<Page<Shown>> {
    let view = session.gateway.snapshot();
    let provider = filters.provider.as_deref();
    let found = (view.records.credentials.values())
        .filter(|c| session.token.governs(c.organization_id))
        .filter(|c| provider.is_none_or(|wanted| model_providers::names(wanted, &c.provider)))
        .filter(|c| {
            filters
                .status
                .is_none_or(|status| c.is_active == (status == Activity::Active))
        });
    let sorts: [Sort<Credential>; 6] = [
        ("updatedAt", |c| SortKey::Time(Some(c.updated_at))),
        ("lastUsedAt", |c| SortKey::Time(c.last_use.get())),
        ("lastTestedAt", |c| {
            SortKey::Time(c.last_test.as_ref().map(|test| test.at))
        }),
        ("provider", |c| SortKey::text(&c.provider)),
        ("owner", |c| SortKey::text(&c.owner)),
        ("isActive", |c| SortKey::Flag(c.is_active)),
    ];
    paging.apply(found, &sorts, show)
}

/// Store a provider key
#[utoipa::path(post, path = "/api/v1/ai/provider-keys", tag = "provider keys",
    request_body = ProviderKeyForm, responses((status = CREATED, body = One<Shown>)))]
async fn create(session: Changer, body: Body) -> Created<One<Shown>> {
    let build = |view: &Snapshot| {
        let form: ProviderKeyForm = body.read()?;
        let owner = session
            .organization(view, form.organization_id.as_deref())?
            .id;
        let site = model_providers::find(view, "provider", &form.provider)?;
        let validate = form.validate;
        Ok((
            form.applied_to(&blank(&session, &site, Some(owner)), &session, &body)?,
            validate,
        ))
    };
    let shown = save(&session, AuditAction::Create, &body, build).await?;
    Ok((StatusCode::CREATED, one(shown)))
}

/// Read a provider key
#[utoipa::path(get, path = "/api/v1/ai/provider-keys/{id}", tag = "provider keys",
    responses((status = OK, body = One<Shown>)))]
async fn read(session: Reader, Id(id): Id) -> Answer<One<Shown>> {
    let found = session.governed(session.gateway.snapshot().records.credentials.get(&id))?;
    Ok(one(show(&found)))
}

/// Change the fields that are given. A new key serves the next request
#[utoipa::path(put, path = "/api/v1/ai/provider-keys/{id}", tag = "provider keys",
    request_body = ProviderKeyForm, responses((status = OK, body = One<Shown>)))]
async fn update(session: Changer, Id(id): Id, body: Body) -> Answer<One<Shown>> {
    let build = |view: &Snapshot| {
        let old = session.governed(view.records.credentials.get(&id))?;
        let form = body.over(&ProviderKeyForm::of(&old))?;
        let scope = Ownership::of(old.organization_id);
        input::same_owner(old.organization_id, scope, form.organization_id.as_deref())?;
        input::unchanged(
            "provider",
            true,
            model_providers::names(&form.provider, &old.provider),
        )?;
        let validate = form.validate;
        Ok((form.applied_to(&old, &session, &body)?, validate))
    };
    Ok(one(save(&session, AuditAction::Update, &body, build).await?))
}

/// `build` gives the record, and whether to probe it first. A probe must not hold up other
/// changes, so it runs on a draft, and the record is built again once this is the only writer.
async fn save(
    session: &Session,
    action: AuditAction,
    body: &Body,
    build: impl Fn(&Snapshot) -> Result<(Credential, bool), AdminError>,
) -> Result<Shown, AdminError> {
    let view = session.gateway.snapshot();
    let (draft, validate) = build(&view)?;
    let mut test = None;
    if validate {
        let Test { verdict, .. } = test.insert(run_test(&view, &draft, Depth::Free).await);
        if verdict.status() == Status::Invalid {
            let message = format!("{}. The key was not saved.", verdict.message());
            return Err(AdminError::new(StatusCode::UNPROCESSABLE_ENTITY, message));
        }
    }
    let writer = session.writer().await?;
    let (mut new, _) = build(&writer.snapshot)?;
    new.last_test = test.filter(|_| new.login == draft.login).or(new.last_test);
    Ok(show(
        &*writer.put(new, session.authorship(action, body)).await?,
    ))
}

/// Delete a provider key, even one in use
#[utoipa::path(delete, path = "/api/v1/ai/provider-keys/{id}", tag = "provider keys",
    responses((status = NO_CONTENT)))]
async fn delete(session: Changer, Id(id): Id) -> Result<StatusCode, AdminError> {
    let writer = session.writer().await?;
    let old = session.governed(writer.snapshot.records.credentials.get(&id))?;
    writer.delete(&*old, &session.token).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Probe a stored key, at no cost, and record the result
#[utoipa::path(post, path = "/api/v1/ai/provider-keys/{id}/test", tag = "provider keys",
    responses((status = OK, body = One<TestResult>)))]
async fn test(session: Reader, Id(id): Id) -> Answer<One<TestResult>> {
    let credential = session.governed(session.gateway.snapshot().records.credentials.get(&id))?;
    Ok(one(show_test(
        &test_and_record(&session, credential, Depth::Free).await?,
    )))
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct KeyToValidate {
    provider: String,
    api_key: String,
    /// Needs a system token that may write.
    base_url: Option<String>,
}

/// Probe a key without saving it
#[utoipa::path(post, path = "/api/v1/ai/provider-keys/validate", tag = "provider keys",
    request_body = KeyToValidate, responses((status = OK, body = One<TestResult>)))]
async fn validate(session: Reader, body: Body) -> Answer<One<TestResult>> {
    let (given, view) = (body.read::<KeyToValidate>()?, session.gateway.snapshot());
    if given.base_url.is_some() && !session.token.scopes.contains(&Scope::Write) {
        return Err(AdminError::forbidden(
            "`baseUrl` needs a system token that may write.",
        ));
    }
    let site = model_providers::find(&view, "provider", &given.provider)?;
    let blank = blank(&session, &site, session.token.organization_id);
    let form = ModelCredentialForm {
        name: blank.provider.clone(),
        api_key: Some(given.api_key),
        base_url: given.base_url,
        ..ModelCredentialForm::of(&blank)
    };
    let draft = form.applied_to(&blank, &session, &body)?;
    Ok(one(show_test(&run_test(&view, &draft, Depth::Free).await)))
}
