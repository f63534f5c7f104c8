//! `/api/v1/admin-tokens`

use http::StatusCode;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;
use uuid::Uuid;

use super::AdminError;
use super::access::{Changer, Reader};
use super::input::{self, Body, Id, Query};
use super::output::{Answer, Created, One, Source, one};
use super::paging::{Page, Paging};
use crate::auth::{AdminToken, Scope};
use crate::secret::{self, ADMIN_TOKEN_PREFIX, Digest};
use crate::store::AuditAction;
use crate::types::UnixMicros;

pub fn routes() -> OpenApiRouter {
    OpenApiRouter::new()
        .routes(routes!(list, create))
        .routes(routes!(delete))
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct AdminTokenForm {
    name: String,
    /// By default, the caller's.
    scopes: Option<Vec<Scope>>,
    /// Confines the token. By default, it is confined as the caller is.
    organization_id: Option<String>,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = AdminToken)]
struct Shown {
    id: Uuid,
    name: String,
    scopes: Vec<Scope>,
    organization_id: Option<Uuid>,
    source: Source,
    #[schema(format = DateTime)]
    created_at: String,
    /// Only in the answer to its creation.
    #[serde(skip_serializing_if = "Option::is_none")]
    token: Option<String>,
}

fn show(token: &AdminToken) -> Shown {
    Shown {
        id: token.id,
        name: token.name.clone(),
        scopes: token.scopes.clone(),
        organization_id: token.organization_id,
        source: Source::of(token.is_in_file),
        created_at: token.created_at.to_string(),
        token: None,
    }
}

/// List admin tokens
#[utoipa::path(get, path = "/api/v1/admin-tokens", tag = "admin tokens", params(Paging),
    responses((status = OK, body = Page<Shown>)))]
async fn list(session: Reader, Query(paging): Query<Paging>) -> Answer<Page<Shown>> {
    let view = session.gateway.snapshot();
    let own = view
        .admin_tokens()
        .filter(|token| session.token.governs(token.organization_id));
    paging.apply(own, &[], show)
}

/// Create a token that is no stronger than the caller's
#[utoipa::path(post, path = "/api/v1/admin-tokens", tag = "admin tokens",
    request_body = AdminTokenForm, responses((status = CREATED, body = One<Shown>)))]
async fn create(session: Changer, body: Body) -> Created<One<Shown>> {
    let (form, own) = (body.read::<AdminTokenForm>()?, &session.token);
    let mut scopes = form.scopes.unwrap_or_else(|| own.scopes.clone());
    scopes.sort();
    scopes.dedup();
    if scopes.is_empty() {
        return Err(AdminError::field("scopes", "needs at least one scope"));
    }
    if !scopes.iter().all(|scope| own.scopes.contains(scope)) {
        return Err(AdminError::forbidden(
            "A token can't give `scopes` that it lacks.",
        ));
    }
    let writer = session.writer().await?;
    let organization_id = match form.organization_id.as_deref() {
        None if body.has("organizationId") => {
            session.require_system("make another").map(|()| None)?
        }
        None if own.is_system() => None,
        id => Some(session.organization(&writer.snapshot, id)?.id),
    };
    let secret = secret::generate(ADMIN_TOKEN_PREFIX)?;
    let token = AdminToken {
        id: Uuid::new_v4(),
        name: input::name(&form.name)?,
        digest: Digest::of(&secret),
        scopes,
        organization_id,
        created_at: UnixMicros::now(),
        is_in_file: false,
    };
    let saved = writer
        .put(token, session.authorship(AuditAction::Create, &body))
        .await?;
    let shown = Shown {
        token: Some(secret),
        ..show(&saved)
    };
    Ok((StatusCode::CREATED, one(shown)))
}

/// Revoke a token
#[utoipa::path(delete, path = "/api/v1/admin-tokens/{id}", tag = "admin tokens",
    responses((status = NO_CONTENT)))]
async fn delete(session: Changer, Id(id): Id) -> Result<StatusCode, AdminError> {
    let writer = session.writer().await?;
    let old = session.governed(writer.snapshot.admin_tokens().find(|token| token.id == id))?;
    if old.is_in_file {
        return Err(AdminError::conflict(
            "This token is in the config file. Remove it there.",
        ));
    }
    writer.delete(&*old, &session.token).await?;
    Ok(StatusCode::NO_CONTENT)
}
