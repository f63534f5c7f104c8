//! Puts in force what other nodes have changed in a store that is shared.

use std::collections::HashSet;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::{sleep, timeout};
use uuid::Uuid;

use super::writer::Published;
use super::{AppState, SUBJECTS_AT_A_TIME};
use crate::auth::{AdminToken, Organization};
use crate::auth::{Identity, VirtualKey};
use crate::providers::{Credential, ModelConfiguration};
use crate::store::{ChangeLogEntry, Store};
use crate::types::UnixMicros;

/// So that a change is in force within a second even if word of it is lost.
const BETWEEN_POLLS: Duration = Duration::from_millis(400);
const BETWEEN_LAST_USES: Duration = Duration::from_secs(2);

impl AppState {
    pub async fn keep_following(&self) {
        let Some(store) = self.store.as_ref().filter(|it| it.is_shared()) else {
            return;
        };
        let bell = Notify::new();
        let changes = async {
            loop {
                let _ = timeout(BETWEEN_POLLS, bell.notified()).await;
                let outcome = self.follow(store).await;
                match (self.is_store_down.swap(outcome.is_err(), Relaxed), outcome) {
                    (false, Err(error)) => {
                        tracing::error!("other nodes' changes can't be read: {error}")
                    }
                    (true, Ok(())) => tracing::info!("other nodes' changes are in force again"),
                    _ => {}
                }
            }
        };
        let last_uses = async {
            let mut since = UnixMicros::now();
            loop {
                sleep(BETWEEN_LAST_USES).await;
                // With some overlap, since a use is written a little after it.
                if self
                    .load_last_uses(store, UnixMicros(since.0 - 10 * UnixMicros::SECOND))
                    .await
                    .is_ok()
                {
                    since = UnixMicros::now();
                }
            }
        };
        tokio::join!(store.keep_listening(&bell), changes, last_uses);
    }

    pub(super) async fn follow(&self, store: &Store) -> sqlx::Result<()> {
        // Asked first, so that a store that hangs does not hold up a reload.
        let latest = store.latest_change().await?;
        let mut applied = self.writing.lock().await;
        if latest > *applied {
            self.catch_up(store, &mut applied).await?;
        }
        Ok(())
    }

    /// For the holder of `writing`, which has the number of the last change that is `applied`.
    pub(super) async fn catch_up(
        &self,
        store: &Store,
        applied: &mut UnixMicros,
    ) -> sqlx::Result<()> {
        if !store.is_shared() {
            return Ok(());
        }
        let changes = store.changes_after(*applied).await?;
        for changes in changes.chunks(SUBJECTS_AT_A_TIME) {
            // Each kind after those that it refers to.
            self.apply::<Organization>(store, changes).await?;
            self.apply::<AdminToken>(store, changes).await?;
            self.apply::<Credential>(store, changes).await?;
            self.apply::<ModelConfiguration>(store, changes).await?;
            self.apply::<Identity>(store, changes).await?;
            self.apply::<VirtualKey>(store, changes).await?;
        }
        *applied = changes.last().map_or(*applied, |it| it.sequence);
        Ok(())
    }

    async fn apply<T: Published>(
        &self,
        store: &Store,
        changes: &[ChangeLogEntry],
    ) -> sqlx::Result<()> {
        let ids = Vec::from_iter(
            changes
                .iter()
                .filter(|it| it.table == T::TABLE)
                .map(|it| it.id),
        );
        if ids.is_empty() {
            return Ok(());
        }
        let mut records = Vec::<T>::new();
        let loading = store
            .load_each(Some(&ids), |record| records.push(record))
            .await;
        loading.map_err(|error| sqlx::Error::Decode(error.into()))?;
        let present = HashSet::<Uuid>::from_iter(records.iter().map(T::id));
        ids.iter()
            .filter(|id| !present.contains(id))
            .for_each(|id| self.withdraw::<T>(*id));

        let subjects = Vec::from_iter(records.iter().filter_map(T::subject));
        let budgets = Vec::from_iter(subjects.iter().map(|it| (it.level, it.id, &*it.budgets)));
        let counted = self.start_counting(&budgets).await?;
        for mut record in records {
            record.succeed(self);
            self.publish(record);
        }
        self.rebuild_soon(counted.into_iter().map(|(_, id)| id));
        Ok(())
    }
}
