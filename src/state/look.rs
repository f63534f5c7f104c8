//! Brings this node's copy of spend, budgets and credits up to date with all nodes', to show it. What
//! can't be had is shown as this node last knew it.

use std::collections::HashSet;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::timeout;
use uuid::Uuid;

use super::{AppState, SUBJECTS_AT_A_TIME};
use crate::limits::{Level, MemoryLimiter};
use crate::store::Store;
use crate::types::UnixMicros;

const PATIENCE_FOR_THE_STORE: Duration = Duration::from_secs(1);

impl AppState {
    /// The budgets and credits of these keys or organizations, and of the keys' organizations.
    pub async fn look_at_meters(&self, ids: &[Uuid]) {
        let Some(cluster) = &self.cluster else { return };
        let view = self.view();
        let owners = HashSet::<_>::from_iter(
            ids.iter()
                .filter_map(|id| Some(self.key(&view, *id)?.organization_id)),
        );
        for subjects in self
            .subjects(ids.iter().copied().chain(owners))
            .chunks(SUBJECTS_AT_A_TIME)
        {
            cluster
                .meters
                .copy_into(&self.meters, subjects, UnixMicros::now())
                .await;
        }
    }

    /// As [`Self::look_at_meters`], and their spend too.
    pub async fn look_at_keys(&'static self, ids: &[Uuid]) {
        self.look_at_meters(ids).await;
        let store = self
            .store
            .as_ref()
            .filter(|it| it.is_shared() && !self.is_store_down.load(Relaxed));
        if let Some(store) = store.filter(|_| !ids.is_empty()) {
            let reading = self
                .control_runtime
                .spawn(self.read_spend(store, ids.to_vec()));
            let _ = timeout(PATIENCE_FOR_THE_STORE, reading).await;
        }
    }

    /// The budgets that are fullest, on whichever node they were used.
    pub async fn look_at_fullest_budgets(&self) {
        let Some(cluster) = &self.cluster else { return };
        let mut ids = cluster
            .meters
            .fullest(SUBJECTS_AT_A_TIME, &[])
            .await
            .unwrap_or_default();
        self.look_at_meters(&ids).await;
        ids.retain(|id| self.subjects([*id]).iter().all(|it| it.budgets.is_empty()));
        if !ids.is_empty() {
            cluster.meters.fullest(1, &ids).await;
        }
    }

    async fn read_spend(&self, store: &Store, ids: Vec<Uuid>) -> sqlx::Result<()> {
        self.save_usage(store).await?;
        let (sums, now) = (MemoryLimiter::default(), UnixMicros::now());
        let holders = Vec::from_iter(ids.iter().map(|id| (Level::Key, *id)));
        let mut past = store.usage_snapshot().await?;
        past.each_spend(Some(&holders), now, |it| sums.restore_spend(it, now))
            .await?;
        ids.iter()
            .for_each(|id| self.meters.set_spend(*id, sums.spend(*id, now)));
        past.close().await
    }
}
