//! `/api/v1/organizations`

use http::StatusCode;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;
use uuid::Uuid;

use super::AdminError;
use super::access::{Changer, Reader};
use super::budgets::Standing;
use super::error::Named;
use super::input::{self, Body, Id, Query, yes};
use super::output::{Answer, Created, One, one};
use super::paging::{Page, Paging, Sort, SortKey};
use crate::auth::Organization;
use crate::limits::{Budget, Limits};
use crate::state::{AppState, Snapshot};
use crate::store::AuditAction;
use crate::sync::CancelSignal;
use crate::types::UnixMicros;

pub fn routes() -> OpenApiRouter {
    OpenApiRouter::new()
        .routes(routes!(list, create))
        .routes(routes!(read, update, delete))
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct OrganizationForm {
    name: String,
    /// While it is not, its keys are refused.
    #[serde(default = "yes")]
    enabled: bool,
    limits: Option<Limits>,
    budgets: Option<Vec<Budget>>,
    /// Whether the system's credentials serve it where it has none of its own.
    #[serde(default)]
    use_system_credentials: bool,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = Organization)]
struct Shown {
    id: Uuid,
    name: String,
    enabled: bool,
    limits: Limits,
    budgets: Vec<Budget>,
    budget_states: Vec<Standing>,
    use_system_credentials: bool,
    #[schema(format = DateTime)]
    created_at: String,
    #[schema(format = DateTime)]
    updated_at: String,
}

fn show(gateway: &AppState, organization: &Organization) -> Shown {
    Shown {
        id: organization.id,
        name: organization.name.clone(),
        enabled: organization.is_enabled,
        limits: organization.limits,
        budgets: organization.budgets.clone(),
        budget_states: Standing::all(gateway, organization.id, &organization.budgets),
        use_system_credentials: organization.uses_system_credentials,
        created_at: organization.created_at.to_string(),
        updated_at: organization.updated_at.to_string(),
    }
}

impl OrganizationForm {
    fn of(organization: &Organization) -> Self {
        Self {
            name: organization.name.clone(),
            enabled: organization.is_enabled,
            limits: Some(organization.limits),
            budgets: Some(organization.budgets.clone()),
            use_system_credentials: organization.uses_system_credentials,
        }
    }

    fn applied_to(self, old: &Organization, view: &Snapshot) -> Result<Organization, AdminError> {
        let name = input::name(&self.name)?;
        if old.id == Organization::DEFAULT_ID {
            input::unchanged("name", &old.name, &name)?;
        }
        if name.contains('/') {
            return Err(AdminError::field(
                "name",
                "can't have a `/`, which follows it in metrics",
            ));
        }
        let mut all = view.records.organizations.values();
        if all.any(|other| other.name == name && other.id != old.id) {
            return Err(AdminError::conflict(
                "Another organization has that `name`.",
            ));
        }
        let budgets = self.budgets.unwrap_or_default();
        Budget::check_all(&budgets).named("budgets")?;
        Ok(Organization {
            name,
            is_enabled: self.enabled,
            limits: self.limits.unwrap_or_default(),
            budgets,
            uses_system_credentials: self.use_system_credentials,
            updated_at: UnixMicros::now(),
            // A latch that has been tripped stays so.
            cancel: if old.is_enabled {
                old.cancel.clone()
            } else {
                CancelSignal::default()
            },
            ..old.clone()
        })
    }
}

/// List organizations
#[utoipa::path(get, path = "/api/v1/organizations", tag = "organizations", params(Paging),
    responses((status = OK, body = Page<Shown>)))]
async fn list(session: Reader, Query(paging): Query<Paging>) -> Answer<Page<Shown>> {
    let view = session.gateway.snapshot();
    let own = (view.records.organizations.values()).filter(|o| session.token.governs(Some(o.id)));
    let sorts: [Sort<Organization>; 2] = [
        ("updatedAt", |o| SortKey::Time(Some(o.updated_at))),
        ("enabled", |o| SortKey::Flag(o.is_enabled)),
    ];
    let (found, total) = paging.choose(own, &sorts)?;
    session
        .gateway
        .refresher
        .counters(&Vec::from_iter(found.iter().map(|it| it.id)))
        .await;
    Ok(paging.page(
        found.iter().map(|it| show(session.gateway, it)).collect(),
        total,
    ))
}

/// Create an organization
#[utoipa::path(post, path = "/api/v1/organizations", tag = "organizations",
    request_body = OrganizationForm, responses((status = CREATED, body = One<Shown>)))]
async fn create(session: Changer, body: Body) -> Created<One<Shown>> {
    session.require_system("create an organization")?;
    let writer = session.writer().await?;
    let blank = Organization {
        id: Uuid::new_v4(),
        created_at: UnixMicros::now(),
        ..Organization::default()
    };
    let new = body
        .read::<OrganizationForm>()?
        .applied_to(&blank, &writer.snapshot)?;
    let saved = writer
        .put(new, session.authorship(AuditAction::Create, &body))
        .await?;
    Ok((StatusCode::CREATED, one(show(session.gateway, &saved))))
}

/// Read an organization
#[utoipa::path(get, path = "/api/v1/organizations/{id}", tag = "organizations",
    responses((status = OK, body = One<Shown>)))]
async fn read(session: Reader, Id(id): Id) -> Answer<One<Shown>> {
    let found = session.governed(session.gateway.snapshot().records.organizations.get(&id))?;
    session.gateway.refresher.counters(&[id]).await;
    Ok(one(show(session.gateway, &found)))
}

/// Change the fields that are given
#[utoipa::path(put, path = "/api/v1/organizations/{id}", tag = "organizations",
    request_body = OrganizationForm, responses((status = OK, body = One<Shown>)))]
async fn update(session: Changer, Id(id): Id, body: Body) -> Answer<One<Shown>> {
    let writer = session.writer().await?;
    let old = session.governed(writer.snapshot.records.organizations.get(&id))?;
    session.require_system("change an organization")?;
    let new = body
        .over(&OrganizationForm::of(&old))?
        .applied_to(&old, &writer.snapshot)?;
    let saved = writer
        .put(new, session.authorship(AuditAction::Update, &body))
        .await?;
    session.gateway.refresher.counters(&[id]).await;
    Ok(one(show(session.gateway, &saved)))
}

/// Delete an organization that owns nothing but admin tokens, which go with it
#[utoipa::path(delete, path = "/api/v1/organizations/{id}", tag = "organizations",
    responses((status = NO_CONTENT)))]
async fn delete(session: Changer, Id(id): Id) -> Result<StatusCode, AdminError> {
    let writer = session.writer().await?;
    let directory = &writer.snapshot.records;
    let old = session.governed(directory.organizations.get(&id))?;
    session.require_system("delete an organization")?;
    if id == Organization::DEFAULT_ID {
        return Err(AdminError::conflict(
            "The default organization can't be deleted.",
        ));
    }
    let owns_something = (directory.credentials.values()).any(|c| c.organization_id == Some(id))
        || (directory.configurations.values()).any(|c| c.organization_id == Some(id))
        || (session.gateway.snapshot().stored_keys.all().iter())
            .any(|key| key.organization_id == id);
    if owns_something {
        return Err(AdminError::conflict(
            "This organization still has keys, credentials or model configurations. Delete those \
             first, or set `enabled` to false.",
        ));
    }
    writer.delete(&*old, &session.token).await?;
    Ok(StatusCode::NO_CONTENT)
}
