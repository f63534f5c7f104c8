//! Who is calling, and what that token may see and do.

use std::ops::Deref;
use std::sync::Arc;

use axum::extract::FromRequestParts;
use http::StatusCode;
use http::request::Parts;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use uuid::Uuid;

use super::AdminError;
use super::input::Body;
use crate::auth::{AdminToken, Organization, Scope};
use crate::state::{AppState, Snapshot, Writer};
use crate::store::{AuditAction, AuditContext, Entity, Store};

#[derive(Clone)]
pub struct Session {
    pub gateway: &'static AppState,
    pub token: Arc<AdminToken>,
}

/// A session whose token may read and test.
pub struct Reader(Session);

/// A session whose token may change things.
pub struct Changer(Session);

/// Whose a credential or a model configuration is.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Ownership {
    System,
    Organization,
}

impl Ownership {
    pub fn of(owner: Option<Uuid>) -> Self {
        owner.map_or(Self::System, |_| Self::Organization)
    }
}

impl Session {
    fn with_scope(head: &Parts, scope: Scope) -> Result<Self, AdminError> {
        let session = head.extensions.get::<Self>();
        let allowed = session.filter(|session| session.token.scopes.contains(&scope));
        let refusal = || AdminError::forbidden(format!("This needs the scope {}.", scope.name()));
        allowed.cloned().ok_or_else(refusal)
    }

    pub fn store(&self) -> Result<&'static Store, AdminError> {
        self.gateway.storage.map(|it| it.store).ok_or_else(no_store)
    }

    pub async fn writer(&self) -> Result<Writer, AdminError> {
        let writer = Writer::begin(self.gateway.storage.ok_or_else(no_store)?).await?;
        // The token may have been revoked while this waited for its turn.
        let is_in_force =
            (writer.snapshot.admin_tokens()).any(|token| token.digest == self.token.digest);
        let refusal = || {
            AdminError::new(
                StatusCode::UNAUTHORIZED,
                "This admin token has been revoked.",
            )
        };
        is_in_force.then_some(writer).ok_or_else(refusal)
    }

    pub fn authorship<'a>(&'a self, action: AuditAction, body: &'a Body) -> AuditContext<'a> {
        AuditContext {
            actor: &self.token,
            action,
            fields: body.names().collect(),
        }
    }

    /// `what` completes "Only a system token may".
    pub fn require_system(&self, what: &str) -> Result<(), AdminError> {
        match self.token.is_system() {
            true => Ok(()),
            false => Err(AdminError::forbidden(format!(
                "Only a system token may {what}."
            ))),
        }
    }

    /// Another organization's record is not found, just as one that does not exist.
    pub fn governed<T: Entity>(&self, found: Option<&Arc<T>>) -> Result<Arc<T>, AdminError> {
        let found = found.filter(|record| self.token.governs(record.owner()));
        found.cloned().ok_or_else(|| AdminError::not_found(T::NOUN))
    }

    /// As [`Self::governed`], and the system's too.
    pub fn seen<T: Entity>(&self, found: Option<&Arc<T>>) -> Result<Arc<T>, AdminError> {
        let found = found.filter(|record| self.token.sees(record.owner()));
        found.cloned().ok_or_else(|| AdminError::not_found(T::NOUN))
    }

    /// For a record that the token sees: it is not found, or it is refused, or it may be changed.
    pub fn changeable<T: Entity>(&self, found: Option<&Arc<T>>) -> Result<Arc<T>, AdminError> {
        let record = self.seen(found)?;
        if record.owner().is_none() {
            self.require_system("change or test what has the scope `system`")?;
        }
        Ok(record)
    }

    /// The organization that `id` names, or without one the token's own, or the default.
    pub fn organization(
        &self,
        view: &Snapshot,
        id: Option<&str>,
    ) -> Result<Arc<Organization>, AdminError> {
        let own = self
            .token
            .organization_id
            .unwrap_or(Organization::DEFAULT_ID);
        let id = id.map_or(Some(own), Organization::parse_id);
        self.governed(id.and_then(|id| view.records.organizations.get(&id)))
    }

    /// Tells by its owner whether a record belongs in a list with these filters.
    pub fn listing(
        &self,
        view: &Snapshot,
        scope: Option<Ownership>,
        organization: Option<&str>,
    ) -> Result<impl Fn(Option<Uuid>) -> bool + use<>, AdminError> {
        let only = organization
            .map(|id| self.organization(view, Some(id)))
            .transpose()?;
        let only = only
            .map(|organization| organization.id)
            .or(self.token.organization_id);
        Ok(move |owner: Option<Uuid>| {
            scope.is_none_or(|scope| scope == Ownership::of(owner))
                && (owner.is_none() || only.is_none() || owner == only)
        })
    }

    /// The owner that a body's `scope` and `organizationId` name.
    pub fn owner(
        &self,
        view: &Snapshot,
        scope: Ownership,
        id: Option<&str>,
    ) -> Result<Option<Uuid>, AdminError> {
        match (scope, id) {
            (Ownership::Organization, Some(_)) => Ok(Some(self.organization(view, id)?.id)),
            (Ownership::Organization, None) => Err(AdminError::field(
                "organizationId",
                "is needed for the scope `organization`",
            )),
            (Ownership::System, id) => {
                self.require_system("create what has the scope `system`")?;
                let refusal =
                    AdminError::field("organizationId", "can't go with the scope `system`");
                id.map_or(Ok(None), |_| Err(refusal))
            }
        }
    }
}

fn no_store() -> AdminError {
    let advice = "This gateway runs without a store. Restart it.";
    AdminError::new(StatusCode::SERVICE_UNAVAILABLE, advice)
}

impl<S: Sync> FromRequestParts<S> for Reader {
    type Rejection = AdminError;

    async fn from_request_parts(head: &mut Parts, _: &S) -> Result<Self, AdminError> {
        Session::with_scope(head, Scope::Read).map(Self)
    }
}

impl<S: Sync> FromRequestParts<S> for Changer {
    type Rejection = AdminError;

    async fn from_request_parts(head: &mut Parts, _: &S) -> Result<Self, AdminError> {
        Session::with_scope(head, Scope::Write).map(Self)
    }
}

impl Deref for Reader {
    type Target = Session;

    fn deref(&self) -> &Session {
        &self.0
    }
}

impl Deref for Changer {
    type Target = Session;

    fn deref(&self) -> &Session {
        &self.0
    }
}
