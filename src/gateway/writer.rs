//! Changes to the store. Each is committed, then published, and only then acknowledged.

use std::sync::Arc;

use tokio::sync::MutexGuard;
use uuid::Uuid;

use super::directory::Shelf;
use super::{Gateway, View};
use crate::keys::{Cutoff, Identity, VirtualKey};
use crate::limits::{Budget, Holder};
use crate::moment::Moment;
use crate::providers::{Credential, ModelConfiguration};
use crate::store::{Action, Authorship, Entity, Store};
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
        self.start_counting(&record, by.action).await?;
        self.store.put(&record, Some(&by)).await?;
        Ok(self.publish(record))
    }

    /// As [`Self::put`], together with the identity that the key has made or changed.
    pub async fn put_key(
        self,
        key: VirtualKey,
        identity: Option<Identity>,
        by: Authorship<'_>,
    ) -> sqlx::Result<Arc<VirtualKey>> {
        self.start_counting(&key, by.action).await?;
        self.store.put_key(&key, identity.as_ref(), &by).await?;
        if let Some(identity) = identity {
            self.gateway.keys.put_identity(identity);
        }
        Ok(self.publish(key))
    }

    pub async fn delete<T: Published>(self, record: &T, actor: &AdminToken) -> sqlx::Result<()> {
        self.store.delete(record, actor).await?;
        T::publish(self.gateway, record.id(), None);
        self.gateway.meters.forget(record.id());
        Ok(())
    }

    async fn start_counting<T: Published>(&self, record: &T, action: Action) -> sqlx::Result<()> {
        let (meters, id) = (&self.gateway.meters, record.id());
        match (record.budgets(), action) {
            (None, _) => {}
            // What is new has no past to read.
            (Some((_, budgets)), Action::Create) => {
                meters.open_tallies(id, budgets, Moment::now());
                meters.finish_seeding(id);
            }
            (Some((holder, budgets)), _) => {
                self.gateway
                    .start_counting(&[(holder, id, budgets)])
                    .await?
            }
        }
        Ok(())
    }

    fn publish<T: Published>(self, record: T) -> Arc<T> {
        let record = Arc::new(record);
        T::publish(self.gateway, record.id(), Some(record.clone()));
        if let Some((_, budgets)) = record.budgets() {
            self.gateway.meters.keep_tallies(record.id(), budgets);
        }
        record
    }
}

pub trait Published: Entity {
    /// Puts a committed record in force, or with `None` its deletion.
    fn publish(gateway: &Gateway, id: Uuid, record: Option<Arc<Self>>);

    fn budgets(&self) -> Option<(Holder, &[Budget])> {
        None
    }
}

impl Published for VirtualKey {
    fn publish(gateway: &Gateway, id: Uuid, record: Option<Arc<Self>>) {
        let Some(old) = gateway.keys.replace(id, record.clone()) else {
            return;
        };
        match record {
            Some(new) if new.rules.disabled => old.cutoff.trip(Cutoff::Disabled),
            Some(new) if new.digest == old.digest || new.retired.is_some() => {}
            _ => old.cutoff.trip(Cutoff::Removed),
        }
    }

    fn budgets(&self) -> Option<(Holder, &[Budget])> {
        Some((Holder::Key, &self.budgets))
    }
}

impl Published for Organization {
    fn budgets(&self) -> Option<(Holder, &[Budget])> {
        Some((Holder::Organization, &self.budgets))
    }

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
