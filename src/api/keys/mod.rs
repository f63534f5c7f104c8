//! `/api/v1/ai/virtual-keys`

mod form;
mod matches;

use std::sync::Arc;

use bytes::Bytes;
use http::StatusCode;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;
use uuid::Uuid;

use super::AdminError;
use super::access::{Changer, Reader, Session};
use super::budgets::Standing;
use super::error::Named;
use super::input::{self, Body, Id, Query};
use super::output::{Answer, Created, One, Source, one};
use super::paging::{Page, Paging, Sort, SortKey};
use crate::auth::VirtualKey;
use crate::limits::Spend;
use crate::secret::{self, Digest, KEY_PREFIX};
use crate::state::{AppState, Snapshot};
use crate::store::AuditAction;
use crate::sync::CancelSignal;
use crate::types::UnixMicros;
use form::VirtualKeyForm;

const MAX_GRACE_SECONDS: u64 = 366 * 24 * 3600;

pub fn routes() -> OpenApiRouter {
    OpenApiRouter::new()
        .routes(routes!(list, create))
        .routes(routes!(read, update, delete))
        .routes(routes!(rotate))
        .routes(routes!(matches::matching_models))
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = VirtualKey)]
struct Shown {
    id: String,
    /// Only in the answer to its creation or rotation.
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<String>,
    masked_key: String,
    source: Source,
    #[serde(flatten)]
    settings: VirtualKeyForm,
    spend: Spend,
    budget_states: Vec<Standing>,
    #[schema(format = DateTime)]
    created_at: String,
    #[schema(format = DateTime)]
    updated_at: String,
    #[schema(format = DateTime)]
    last_used_at: Option<String>,
    /// Only in the answer to its creation.
    #[serde(skip_serializing_if = "Option::is_none")]
    warning: Option<&'static str>,
}

fn show(gateway: &AppState, key: &VirtualKey) -> Shown {
    let (meters, now) = (&gateway.limiter.local, UnixMicros::now());
    let mut settings = VirtualKeyForm::of(key, &gateway.snapshot().stored_keys);
    settings.remaining = key
        .credits
        .map(|credits| meters.credits_left(key.id, &credits, now));
    Shown {
        id: VirtualKey::public_id(key.id),
        key: None,
        masked_key: key.masked.to_string(),
        source: Source::of(key.is_in_file),
        settings,
        spend: meters.spend(key.id, now),
        budget_states: Standing::all(gateway, key.id, &key.budgets),
        created_at: key.created_at.to_string(),
        updated_at: key.updated_at.to_string(),
        last_used_at: key.last_use.get().map(|at| at.to_string()),
        warning: None,
    }
}

#[derive(Deserialize, IntoParams)]
#[serde(rename_all = "camelCase")]
#[into_params(parameter_in = Query)]
struct Filter {
    organization_id: Option<String>,
    /// The whole name.
    name: Option<String>,
    enabled: Option<bool>,
}

/// List the keys of the store and of the config
#[utoipa::path(get, path = "/api/v1/ai/virtual-keys", tag = "virtual keys", params(Paging, Filter),
    responses((status = OK, body = Page<Shown>)))]
async fn list(
    session: Reader,
    Query(paging): Query<Paging>,
    Query(filter): Query<Filter>,
) -> Answer<Page<Shown>> {
    let (gateway, view) = (session.gateway, session.gateway.snapshot());
    let is_listed = session.listing(&view, None, filter.organization_id.as_deref())?;
    let all = view.keys().all();
    let found = all.iter().filter(|key| {
        is_listed(Some(key.organization_id))
            && filter.name.as_ref().is_none_or(|name| *name == *key.name)
            && filter.enabled != Some(key.rules.disabled)
    });
    let sorts: [Sort<VirtualKey>; 4] = [
        ("updatedAt", |key| SortKey::Time(Some(key.updated_at))),
        ("lastUsedAt", |key| SortKey::Time(key.last_use.get())),
        ("expires", |key| SortKey::Time(key.rules.expires_at)),
        ("enabled", |key| SortKey::Flag(!key.rules.disabled)),
    ];
    let (keys, total) = paging.choose(found, &sorts)?;
    gateway
        .refresher
        .keys(&Vec::from_iter(keys.iter().map(|key| key.id)))
        .await;
    Ok(paging.page(keys.iter().map(|key| show(gateway, key)).collect(), total))
}

/// Mint a key, or import one by its hash
#[utoipa::path(post, path = "/api/v1/ai/virtual-keys", tag = "virtual keys",
    request_body = VirtualKeyForm, responses((status = CREATED, body = One<Shown>)))]
async fn create(session: Changer, body: Body) -> Created<One<Shown>> {
    let (gateway, form) = (session.gateway, body.read::<VirtualKeyForm>()?);
    let writer = session.writer().await?;
    let organization = session.organization(&writer.snapshot, form.organization_id.as_deref())?;
    let (secret, digest) = new_secret(&session, &writer.snapshot, form.key_sha256.as_deref())?;
    let blank = VirtualKey {
        organization_id: organization.id,
        masked: VirtualKey::mask(secret.as_deref().unwrap_or_default()),
        ..VirtualKey::new(Uuid::new_v4(), "", digest)
    };
    let (new, identity) = form.applied_to(&blank, &body, &gateway.snapshot().stored_keys)?;
    check_name_is_free(&writer.snapshot, &new)?;
    let warning = (writer.snapshot.config.keys.anonymous()).map(
        |_| "Access is open, so no key is required. Set `api_keys.enabled: true` in the config.",
    );
    let saved = writer
        .put_key(
            new,
            identity,
            session.authorship(AuditAction::Create, &body),
        )
        .await?;
    warning.inspect(|warning| tracing::warn!("a key was created. {warning}"));
    let shown = Shown {
        key: secret,
        warning,
        ..show(gateway, &saved)
    };
    Ok((StatusCode::CREATED, one(shown)))
}

/// Read a key
#[utoipa::path(get, path = "/api/v1/ai/virtual-keys/{id}", tag = "virtual keys",
    responses((status = OK, body = One<Shown>)))]
async fn read(session: Reader, Id(id): Id) -> Answer<One<Shown>> {
    let gateway = session.gateway;
    let key = session.governed(gateway.snapshot().keys().get(id).as_ref())?;
    gateway.refresher.keys(&[id]).await;
    Ok(one(show(gateway, &key)))
}

/// Change the fields that are given; null clears one
#[utoipa::path(put, path = "/api/v1/ai/virtual-keys/{id}", tag = "virtual keys",
    request_body = VirtualKeyForm, responses((status = OK, body = One<Shown>)))]
async fn update(session: Changer, Id(id): Id, body: Body) -> Answer<One<Shown>> {
    let (gateway, writer) = (session.gateway, session.writer().await?);
    let old = stored(&session, &writer.snapshot, id)?;
    let form = body.over(&VirtualKeyForm::of(&old, &gateway.snapshot().stored_keys))?;
    if form.key_sha256.is_some() {
        return Err(AdminError::field(
            "keySha256",
            "changes only by rotating the key",
        ));
    }
    let organization = form.organization_id.as_deref().map(|id| Id::parse(id).0);
    input::unchanged("organizationId", Some(old.organization_id), organization)?;
    let (new, identity) = form.applied_to(&old, &body, &gateway.snapshot().stored_keys)?;
    if new.name != old.name {
        check_name_is_free(&writer.snapshot, &new)?;
    }
    let saved = writer
        .put_key(
            new,
            identity,
            session.authorship(AuditAction::Update, &body),
        )
        .await?;
    gateway.refresher.keys(&[id]).await;
    Ok(one(show(gateway, &saved)))
}

/// Revoke a key, and end its open streams
#[utoipa::path(delete, path = "/api/v1/ai/virtual-keys/{id}", tag = "virtual keys",
    responses((status = NO_CONTENT)))]
async fn delete(session: Changer, Id(id): Id) -> Result<StatusCode, AdminError> {
    let writer = session.writer().await?;
    let old = stored(&session, &writer.snapshot, id)?;
    writer.delete(&*old, &session.token).await?;
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct Rotation {
    /// For how long the old secret still works. With 0, its open streams end.
    grace_seconds: Option<u64>,
    /// The hash of the new secret, from a system token. By default, one is made.
    key_sha256: Option<String>,
}

/// Give a key a new secret; its spend, counters and history stay
#[utoipa::path(post, path = "/api/v1/ai/virtual-keys/{id}/rotate", tag = "virtual keys",
    request_body = Option<Rotation>, responses((status = OK, body = One<Shown>)))]
async fn rotate(session: Changer, Id(id): Id, bytes: Bytes) -> Answer<One<Shown>> {
    let body = if bytes.is_empty() {
        Body::default()
    } else {
        Body::parse(&bytes)?
    };
    let rotation: Rotation = body.read()?;
    let grace = rotation.grace_seconds.unwrap_or(0);
    if grace > MAX_GRACE_SECONDS {
        return Err(AdminError::field("graceSeconds", "can be at most a year"));
    }
    let (writer, now) = (session.writer().await?, UnixMicros::now());
    let old = stored(&session, &writer.snapshot, id)?;
    let (secret, digest) = new_secret(&session, &writer.snapshot, rotation.key_sha256.as_deref())?;
    let new = VirtualKey {
        digest,
        retired: (grace > 0).then_some((
            old.digest,
            UnixMicros(now.0 + grace as i64 * UnixMicros::SECOND),
        )),
        masked: VirtualKey::mask(secret.as_deref().unwrap_or_default()),
        updated_at: now,
        cancel: if grace > 0 {
            old.cancel.clone()
        } else {
            CancelSignal::default()
        },
        ..VirtualKey::clone(&old)
    };
    let saved = writer
        .put(new, session.authorship(AuditAction::Rotate, &body))
        .await?;
    session.gateway.refresher.keys(&[id]).await;
    Ok(one(Shown {
        key: secret,
        ..show(session.gateway, &saved)
    }))
}

fn stored(session: &Session, view: &Snapshot, id: Uuid) -> Result<Arc<VirtualKey>, AdminError> {
    let key = session.governed(view.keys().get(id).as_ref())?;
    match key.is_in_file {
        true => Err(AdminError::conflict(
            "This key is in the config file. Change it there.",
        )),
        false => Ok(key),
    }
}

/// A fresh secret and its digest, or the digest alone of one that is imported.
fn new_secret(
    session: &Session,
    view: &Snapshot,
    imported: Option<&str>,
) -> Result<(Option<String>, Digest), AdminError> {
    let Some(imported) = imported else {
        let secret = secret::generate(KEY_PREFIX)?;
        let digest = Digest::of(&secret);
        return Ok((Some(secret), digest));
    };
    session.require_system("import a key")?;
    let digest = imported.trim().parse().named("keySha256")?;
    match view.keys().is_secret_taken(&digest) {
        true => Err(AdminError::conflict(
            "A key or an admin token has that `keySha256`.",
        )),
        false => Ok((None, digest)),
    }
}

fn check_name_is_free(view: &Snapshot, key: &VirtualKey) -> Result<(), AdminError> {
    match view.keys().is_name_taken(key.organization_id, &key.name) {
        true => Err(AdminError::conflict(
            "Another key of this organization has that `name`.",
        )),
        false => Ok(()),
    }
}
