//! Changes to the store. Each is committed, then published, and only then acknowledged.

use std::sync::Arc;

use tokio::sync::MutexGuard;
use uuid::Uuid;

use super::stored_records::Shelf;
use super::{AppState, Snapshot};
use crate::auth::{AdminToken, CancelReason, Organization};
use crate::auth::{Identity, VirtualKey};
use crate::limits::{Level, LimitSubject};
use crate::providers::{Credential, ModelConfiguration};
use crate::store::{AuditAction, AuditContext, Entity, Store, Transaction};
use crate::types::UnixMicros;

/// The right to make one change. No other is made on any node while this is held, so what was
/// checked against [`Self::view`] still holds at the commit. Its future must not be dropped midway.
pub struct Writer {
    gateway: &'static AppState,
    change: Transaction<'static>,
    pub snapshot: Arc<Snapshot>,
    latest_change: MutexGuard<'static, UnixMicros>,
}

impl AppState {
    pub async fn writer(&'static self, store: &'static Store) -> sqlx::Result<Writer> {
        let mut latest_change = self.writing.lock().await;
        let change = store.begin_change().await?;
        self.catch_up(store, &mut latest_change).await?;
        Ok(Writer {
            gateway: self,
            change,
            snapshot: self.view(),
            latest_change,
        })
    }
}

impl Writer {
    pub async fn put<T: Published>(
        mut self,
        record: T,
        by: AuditContext<'_>,
    ) -> sqlx::Result<Arc<T>> {
        self.start_counting(&record, by.action).await?;
        self.change.put(&record, Some(&by)).await?;
        *self.latest_change = self.change.commit().await?;
        Ok(self.gateway.publish(record))
    }

    /// As [`Self::put`], together with the identity that the key has made or changed.
    pub async fn put_key(
        mut self,
        key: VirtualKey,
        identity: Option<Identity>,
        by: AuditContext<'_>,
    ) -> sqlx::Result<Arc<VirtualKey>> {
        self.start_counting(&key, by.action).await?;
        if let Some(identity) = &identity {
            self.change.put(identity, None).await?;
        }
        self.change.put(&key, Some(&by)).await?;
        *self.latest_change = self.change.commit().await?;
        if let Some(identity) = identity {
            self.gateway.publish(identity);
        }
        Ok(self.gateway.publish(key))
    }

    pub async fn delete<T: Published>(
        mut self,
        record: &T,
        actor: &AdminToken,
    ) -> sqlx::Result<()> {
        self.change.delete(record, actor).await?;
        *self.latest_change = self.change.commit().await?;
        self.gateway.withdraw::<T>(record.id());
        Ok(())
    }

    async fn start_counting<T: Published>(
        &mut self,
        record: &T,
        action: AuditAction,
    ) -> sqlx::Result<()> {
        let (gateway, now) = (self.gateway, UnixMicros::now());
        let Some(subject) = record.subject() else {
            return Ok(());
        };
        if matches!(action, AuditAction::Create) {
            // What is new has no past to read.
            gateway
                .meters
                .open_budgets(subject.id, &subject.budgets, now);
            gateway.meters.finish_seeding(subject.id);
            if let Some(cluster) = &gateway.cluster {
                cluster.meters.open(&[subject], now).await;
            }
        } else if !gateway
            .start_counting(&[(subject.level, subject.id, &subject.budgets)])
            .await?
            .is_empty()
        {
            gateway.count_anew(vec![subject]).await;
        }
        Ok(())
    }
}

impl AppState {
    pub(super) fn publish<T: Published>(&self, record: T) -> Arc<T> {
        let record = Arc::new(record);
        T::publish(self, record.id(), Some(record.clone()));
        if let Some(subject) = record.subject() {
            self.meters.retain_budgets(subject.id, &subject.budgets);
        }
        record
    }

    pub(super) fn withdraw<T: Published>(&self, id: Uuid) {
        T::publish(self, id, None);
        self.meters.forget(id);
    }
}

pub trait Published: Entity {
    /// Puts a committed record in force, or with `None` its deletion.
    fn publish(gateway: &AppState, id: Uuid, record: Option<Arc<Self>>);

    fn subject(&self) -> Option<LimitSubject> {
        None
    }

    /// For a record that another node has changed: takes over what only this node knows of it.
    fn succeed(&mut self, _: &AppState) {}
}

impl Published for Identity {
    fn publish(gateway: &AppState, _: Uuid, record: Option<Arc<Self>>) {
        record.inspect(|identity| gateway.keys.put_identity(Self::clone(identity)));
    }
}

impl Published for VirtualKey {
    fn publish(gateway: &AppState, id: Uuid, record: Option<Arc<Self>>) {
        let Some(old) = gateway.keys.replace(id, record.clone()) else {
            return;
        };
        match record {
            Some(new) if new.rules.disabled => old.cancel.cancel(CancelReason::Disabled),
            Some(new) if new.honours_secret_of(&old) => {}
            _ => old.cancel.cancel(CancelReason::Removed),
        }
    }

    fn subject(&self) -> Option<LimitSubject> {
        let (id, budgets, credits) = (self.id, self.budgets.to_vec(), self.credits);
        Some(LimitSubject {
            level: Level::Key,
            id,
            budgets,
            credits,
        })
    }

    fn succeed(&mut self, gateway: &AppState) {
        let Some(old) = gateway.keys.get(self.id) else {
            return;
        };
        self.last_use = old.last_use.clone();
        if !old.rules.disabled && self.honours_secret_of(&old) {
            self.cancel = old.cancel.clone();
        }
    }
}

impl Published for Organization {
    fn subject(&self) -> Option<LimitSubject> {
        let (id, budgets) = (self.id, self.budgets.clone());
        Some(LimitSubject {
            level: Level::Organization,
            id,
            budgets,
            credits: None,
        })
    }

    fn succeed(&mut self, gateway: &AppState) {
        if let Some(old) = gateway
            .view()
            .records
            .organizations
            .get(&self.id)
            .filter(|it| it.is_enabled)
        {
            self.cancel = old.cancel.clone();
        }
    }

    fn publish(gateway: &AppState, id: Uuid, record: Option<Arc<Self>>) {
        gateway.edit_directory(|directory| {
            let is_enabled = record.as_ref().is_some_and(|record| record.is_enabled);
            if record.is_none() {
                (directory.tokens).retain(|_, token| token.organization_id != Some(id));
            }
            let previous = replace(&mut directory.organizations, id, record);
            if let Some(previous) = previous.filter(|_| !is_enabled) {
                previous.cancel.cancel(CancelReason::Disabled);
            }
        });
    }
}

impl Published for AdminToken {
    fn publish(gateway: &AppState, id: Uuid, record: Option<Arc<Self>>) {
        gateway.edit_directory(|directory| drop(replace(&mut directory.tokens, id, record)));
    }
}

impl Published for Credential {
    fn publish(gateway: &AppState, id: Uuid, record: Option<Arc<Self>>) {
        gateway.edit_directory(|directory| drop(replace(&mut directory.credentials, id, record)));
    }

    fn succeed(&mut self, gateway: &AppState) {
        if let Some(old) = gateway.view().records.credentials.get(&self.id) {
            self.last_use = old.last_use.clone();
        }
    }
}

impl Published for ModelConfiguration {
    fn publish(gateway: &AppState, id: Uuid, record: Option<Arc<Self>>) {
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
