//! Changes to the store. Each is committed, then published, and only then acknowledged.

use std::sync::Arc;

use tokio::sync::MutexGuard;
use uuid::Uuid;

use super::directory::Shelf;
use super::{Gateway, View};
use crate::keys::Cutoff;
use crate::providers::{Credential, ModelConfiguration};
use crate::store::{Authorship, Entity, Store};
use crate::tenancy::{AdminToken, Organization};

/// The right to make one change. No other is made while this is held, so what was checked against
/// [`Self::view`] still holds at the commit. Its future must not be dropped midway.
pub struct Writer {
    gateway: &'static Gateway,
    store: &'static Store,
    pub view: Arc<View>,
    _only_writer: MutexGuard<'static, ()>,
}

impl Gateway {
    /// `None` without a store.
    pub async fn writer(&'static self) -> Option<Writer> {
        let store = self.store.as_ref()?;
        let _only_writer = self.writing.lock().await;
        Some(Writer {
            gateway: self,
            store,
            view: self.view(),
            _only_writer,
        })
    }
}

impl Writer {
    pub async fn put<T: Published>(self, record: T, by: Authorship<'_>) -> sqlx::Result<Arc<T>> {
        self.store.put(&record, Some(&by)).await?;
        let record = Arc::new(record);
        T::publish(self.gateway, record.id(), Some(record.clone()));
        Ok(record)
    }

    pub async fn delete<T: Published>(self, record: &T, actor: &AdminToken) -> sqlx::Result<()> {
        self.store.delete(record, actor).await?;
        T::publish(self.gateway, record.id(), None);
        Ok(())
    }
}

pub trait Published: Entity {
    /// Puts a committed record in force, or with `None` its deletion.
    fn publish(gateway: &Gateway, id: Uuid, record: Option<Arc<Self>>);
}

impl Published for Organization {
    fn publish(gateway: &Gateway, id: Uuid, record: Option<Arc<Self>>) {
        gateway.edit_directory(|directory| {
            let is_enabled = record.as_ref().is_some_and(|record| record.is_enabled);
            if record.is_none() {
                (directory.tokens).retain(|_, token| token.organization_id != Some(id));
            }
            let previous = replace(&mut directory.organizations, id, record);
            if let Some(previous) = previous.filter(|_| !is_enabled) {
                previous.cutoff.trip(Cutoff::Disabled);
            }
        });
    }
}

impl Published for AdminToken {
    fn publish(gateway: &Gateway, id: Uuid, record: Option<Arc<Self>>) {
        gateway.edit_directory(|directory| drop(replace(&mut directory.tokens, id, record)));
    }
}

impl Published for Credential {
    fn publish(gateway: &Gateway, id: Uuid, record: Option<Arc<Self>>) {
        gateway.edit_directory(|directory| drop(replace(&mut directory.credentials, id, record)));
    }
}

impl Published for ModelConfiguration {
    fn publish(gateway: &Gateway, id: Uuid, record: Option<Arc<Self>>) {
        gateway
            .edit_directory(|directory| drop(replace(&mut directory.configurations, id, record)));
    }
}

fn replace<T>(shelf: &mut Shelf<T>, id: Uuid, record: Option<Arc<T>>) -> Option<Arc<T>> {
    match record {
        Some(record) => shelf.insert(id, record),
        None => shelf.remove(&id),
    }
}
