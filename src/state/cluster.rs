//! This node among those that share their meters in Redis.
//!
//! A budget or a balance that Redis does not have is rebuilt in three steps. It is marked. Every node
//! then meets that mark, by writing all the usage that it had. Only then is the store read.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use uuid::Uuid;

use super::writer::Published;
use super::{AppState, SUBJECTS_AT_A_TIME};
use crate::limits::{
    FlushRequest, Holds, LimitDecision, LimitSubject, MemoryLimiter, Meters, RedisLimiter,
    ReservationRequest, Settlement,
};
use crate::store::Store;
use crate::sync::lock;
use crate::types::UnixMicros;

const BETWEEN_BEATS: Duration = Duration::from_millis(200);
const BETWEEN_QUESTIONS: Duration = Duration::from_millis(40);

pub struct Cluster {
    pub meters: RedisLimiter,
    demanded: watch::Sender<FlushRequest>,
    met: watch::Sender<FlushRequest>,
    /// The subjects to rebuild before any claim asks, so that none then needs the store.
    backlog: Mutex<VecDeque<Uuid>>,
}

impl Cluster {
    pub(super) fn new(meters: RedisLimiter) -> Self {
        Self {
            meters,
            demanded: Default::default(),
            met: Default::default(),
            backlog: Mutex::default(),
        }
    }

    /// Gives the epoch, and the latest mark that every node has met.
    async fn beat(&self) -> Option<(String, u64)> {
        let met = self.met.borrow().clone();
        let (demand, met_by_all) = self.meters.beat(&met).await?;
        let epoch = demand.epoch.clone();
        self.demanded
            .send_if_modified(|known| std::mem::replace(known, demand) != *known);
        Some((epoch, met_by_all))
    }
}

impl Meters for AppState {
    async fn reserve(&self, claim: &ReservationRequest<'_>, now: UnixMicros) -> LimitDecision {
        match self.cluster.as_ref().filter(|_| !claim.checks.is_empty()) {
            Some(Cluster { meters, .. }) => {
                let is_readable = !self.is_store_down.load(Relaxed);
                // Boxed, so that other requests do not carry room for it.
                Box::pin(meters.reserve(claim, &self.meters, is_readable, now)).await
            }
            None => self.meters.reserve(claim, now).await,
        }
    }

    fn settle(&self, holds: Holds, settlement: &Settlement<'_>, now: UnixMicros) {
        match &self.cluster {
            Some(it) => it.meters.settle(
                holds,
                settlement,
                &self.meters,
                self.journal.next_taking(),
                now,
            ),
            None => self.meters.settle(holds, settlement, now),
        }
    }

    fn refund(&self, claim: &ReservationRequest<'_>, granted_at: UnixMicros) {
        match &self.cluster {
            Some(cluster) => cluster.meters.refund(claim, &self.meters, granted_at),
            None => self.meters.refund(claim, granted_at),
        }
    }
}

impl AppState {
    /// For the threads that serve requests: while those run, the node is alive.
    pub async fn keep_lease(&self) {
        let Some(cluster) = &self.cluster else { return };
        let mut met = cluster.met.subscribe();
        loop {
            cluster.beat().await;
            let _ = timeout(BETWEEN_BEATS, met.changed()).await;
        }
    }

    pub async fn keep_rebuilding(&self) {
        if let Some((cluster, store)) = self.cluster.as_ref().zip(self.store.as_ref()) {
            tokio::join!(
                self.keep_meeting_demands(cluster, store),
                self.keep_seeding(cluster, store)
            );
        }
    }

    /// Whether all that has been settled so far has reached Redis.
    pub async fn has_settled_everything(&self) -> bool {
        let Some(cluster) = &self.cluster else {
            return true;
        };
        let is_idle = self.metrics.requests_in_flight() == 0;
        cluster.beat().await.is_some() && is_idle
    }

    pub async fn leave_cluster(&self, has_settled_everything: bool) {
        if let Some(cluster) = &self.cluster {
            cluster.meters.leave(!has_settled_everything).await;
        }
    }

    /// For subjects with a budget that is new, so that what Redis has under its name is out of date.
    pub(super) async fn count_anew(&self, subjects: Vec<LimitSubject>) {
        let Some(cluster) = &self.cluster else { return };
        for subjects in subjects.chunks(SUBJECTS_AT_A_TIME) {
            cluster.meters.void(subjects, UnixMicros::now()).await;
        }
        self.rebuild_soon(subjects.iter().map(|it| it.id));
    }

    pub(super) fn rebuild_soon(&self, subjects: impl Iterator<Item = Uuid>) {
        if let Some(cluster) = &self.cluster {
            lock(&cluster.backlog).extend(subjects);
        }
    }

    /// Those that exist and have a budget or credits, as they are now.
    pub(super) fn subjects(&self, ids: impl IntoIterator<Item = Uuid>) -> Vec<LimitSubject> {
        let view = self.view();
        let subject = |id| match self.key(&view, id) {
            Some(key) => key.subject(),
            None => view.records.organizations.get(&id)?.subject(),
        };
        let subjects = ids.into_iter().filter_map(subject);
        subjects
            .filter(|it| !it.budgets.is_empty() || it.credits.is_some())
            .collect()
    }

    async fn keep_meeting_demands(&self, cluster: &Cluster, store: &Store) {
        let (mut demands, mut epoch) = (cluster.demanded.subscribe(), String::new());
        loop {
            let demand = demands.borrow_and_update().clone();
            if std::mem::replace(&mut epoch, demand.epoch.clone()) != demand.epoch {
                let view = self.view();
                let keys = self
                    .all_keys(&view)
                    .into_iter()
                    .filter(|it| !it.budgets.is_empty() || it.credits.is_some());
                *lock(&cluster.backlog) = view
                    .records
                    .organizations
                    .keys()
                    .copied()
                    .chain(keys.map(|it| it.id))
                    .collect();
            }
            // The changes too, so that from now on this node charges a budget that is new.
            if self.follow(store).await.is_ok() && self.save_usage(store).await.is_ok() {
                cluster.met.send_replace(demand);
                let _ = demands.changed().await;
            } else {
                sleep(BETWEEN_BEATS).await;
            }
        }
    }

    async fn keep_seeding(&self, cluster: &Cluster, store: &Store) {
        loop {
            let has_backlog = !lock(&cluster.backlog).is_empty();
            let mut ids = cluster
                .meters
                .take_wanted(if has_backlog {
                    BETWEEN_QUESTIONS
                } else {
                    BETWEEN_BEATS
                })
                .await;
            {
                let mut backlog = lock(&cluster.backlog);
                ids.drain(ids.len().min(SUBJECTS_AT_A_TIME)..)
                    .for_each(|id| backlog.push_front(id));
                let room = (SUBJECTS_AT_A_TIME - ids.len()).min(backlog.len());
                ids.extend(backlog.drain(..room));
            }
            ids.sort();
            ids.dedup();
            let subjects = self.subjects(ids);
            if !subjects.is_empty() && self.rebuild(cluster, store, &subjects).await.is_none() {
                self.rebuild_soon(subjects.iter().map(|it| it.id));
                sleep(BETWEEN_BEATS).await;
            }
        }
    }

    /// `None` if it has to be tried again.
    async fn rebuild(
        &self,
        cluster: &Cluster,
        store: &Store,
        subjects: &[LimitSubject],
    ) -> Option<()> {
        let (epoch, _) = cluster.beat().await?;
        let now = UnixMicros::now();
        let marked = cluster.meters.mark(subjects, now).await?;
        let Some(mark) = marked.latest() else {
            return Some(());
        };
        while cluster
            .beat()
            .await
            .filter(|(current, _)| *current == epoch)?
            .1
            < mark
        {
            sleep(BETWEEN_QUESTIONS).await;
        }

        let spend = MemoryLimiter::default();
        let holders = Vec::from_iter(subjects.iter().map(|it| (it.level, it.id)));
        let ids = Vec::from_iter(subjects.iter().map(|it| it.id));
        subjects
            .iter()
            .for_each(|it| _ = spend.open_budgets(it.id, &it.budgets, now));
        let mut past = store.usage_snapshot().await.ok()?;
        past.each_spend(Some(&holders), now, |it| spend.seed(it))
            .await
            .ok()?;
        let (balances, batches) = (
            past.balances(Some(&ids)).await.ok()?,
            past.batches().await.ok()?,
        );
        past.close().await.ok()?;
        ids.iter().for_each(|id| spend.finish_seeding(*id));
        cluster
            .meters
            .seed(marked, &epoch, &spend, &balances, &batches)
            .await?;
        // Which also ranks them among the fullest.
        cluster
            .meters
            .copy_into(&self.meters, subjects, UnixMicros::now())
            .await
    }
}
