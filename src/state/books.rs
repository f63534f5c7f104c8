//! Writes behind what requests have noted: usage, credits and last uses. It also deletes what is
//! past its time.

use std::collections::{BTreeMap, HashMap};
use std::mem;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use tokio::time::sleep;
use uuid::Uuid;

use super::{AppState, Snapshot};
use crate::auth::VirtualKey;
use crate::limits::CreditBalance;
use crate::store::{BatchId, Store, UsageSnapshot, UsageWrite};
use crate::types::UnixMicros;
use crate::usage::{AlertPayload, PendingUsage, UsageBatch, UsageBuffer, UsageEntry};

const INTERVAL: Duration = Duration::from_millis(400);
const LAST_ATTEMPTS: usize = 3;

#[derive(Default)]
pub struct Books {
    pub(super) unsaved: PendingUsage,
    /// It failed, but may have been committed. So it is tried again as it is, under its number.
    in_doubt: Option<UsageWrite>,
    /// With the ends of their periods.
    pub(super) sent_alerts: HashMap<String, Option<UnixMicros>>,
    /// Another node may have posted these.
    pub(super) unclaimed_alerts: Vec<AlertPayload>,
    pruned_at: UnixMicros,
    is_store_down: bool,
    is_closed: bool,
}

impl Books {
    pub async fn restore(&mut self, past: &mut UsageSnapshot) -> sqlx::Result<()> {
        for (key, tag) in past.tags().await? {
            self.unsaved.remember_tag(key, &tag);
        }
        self.sent_alerts = past.sent_alerts().await?;
        Ok(())
    }
}

impl AppState {
    /// `None` without a store, where there is nothing to keep notes for.
    pub fn journal(&self) -> Option<&UsageBuffer> {
        self.store.as_ref().map(|_| &self.journal)
    }

    pub fn note_request(&self, entry: impl FnOnce() -> UsageEntry) {
        if let Some(journal) = self.journal() {
            journal.record_request(entry(), self.snapshot.load().config.request_log_days > 0);
        }
    }

    pub async fn keep_books(&self) {
        let Some(store) = &self.store else { return };
        loop {
            sleep(INTERVAL).await;
            let mut books = self.books.lock().await;
            if books.is_closed {
                return;
            }
            let mut outcome = self.write_books(&mut books, store).await;
            if outcome.is_ok() {
                outcome = self.prune(&mut books, store).await;
            }
            match (
                mem::replace(&mut books.is_store_down, outcome.is_err()),
                outcome,
            ) {
                (false, Err(error)) => {
                    tracing::error!("the store failed, so usage waits in memory: {error}")
                }
                (true, Ok(())) => tracing::info!("the store works again, and has all usage"),
                _ => {}
            }
        }
    }

    /// After this, the store has every request that had ended before it.
    pub async fn save_usage(&self, store: &Store) -> sqlx::Result<()> {
        self.write_books(&mut *self.books.lock().await, store).await
    }

    /// For when no request is left.
    pub async fn close_books(&self) -> anyhow::Result<()> {
        let Some(store) = &self.store else {
            return Ok(());
        };
        let mut books = self.books.lock().await;
        books.is_closed = true;
        let mut outcome = Ok(());
        for _ in 0..LAST_ATTEMPTS {
            outcome = self.write_books(&mut books, store).await;
            if outcome.is_ok() {
                break;
            }
            sleep(INTERVAL).await;
        }
        store.close().await;
        outcome.context("the store failed, so the usage that was waiting for it is lost")
    }

    pub(super) async fn write_books(&self, books: &mut Books, store: &Store) -> sqlx::Result<()> {
        let (number, batches) = self.journal.take();
        for batch in batches {
            // A post that is begun now would not outlast the process.
            if !books.is_closed {
                self.look_at_meters(&Vec::from_iter(batch.keys.iter().copied()))
                    .await;
                self.send_alerts(books, &batch, store);
            }
            books.unsaved.absorb(batch);
        }
        self.metrics
            .count_dropped_rows(mem::take(&mut books.unsaved.batch.dropped_rows));
        self.write_activity(&mut books.in_doubt, store).await?;
        books.in_doubt = self.activity(&mut books.unsaved, number);
        self.write_activity(&mut books.in_doubt, store).await?;
        self.claim_alerts(books, store).await
    }

    async fn write_activity(
        &self,
        activity: &mut Option<UsageWrite>,
        store: &Store,
    ) -> sqlx::Result<()> {
        if let Some(activity) = activity {
            (store.save_activity(activity).await)
                .inspect_err(|_| self.metrics.count_failed_usage_write())?;
        }
        *activity = None;
        Ok(())
    }

    /// Takes all that waits. `None` if nothing does.
    fn activity(&self, unsaved: &mut PendingUsage, number: u64) -> Option<UsageWrite> {
        let view = self.view();
        let keys = self.keys_in(&unsaved.batch, &view);
        let credentials = view
            .records
            .credentials
            .values()
            .map(|it| (it.id, &it.last_use));
        let last_uses: BTreeMap<_, _> = (credentials
            .chain(keys.iter().map(|key| (key.id, &key.last_use))))
        .filter_map(|(id, last_use)| {
            Some((
                id,
                last_use.unsaved().inspect(|at| last_use.mark_saved(*at))?,
            ))
        })
        .collect();
        let balances: BTreeMap<Uuid, CreditBalance> = match &self.cluster {
            Some(cluster) => cluster.meters.take_balances().into_iter().collect(),
            None => (keys
                .iter()
                .filter_map(|key| Some((key.id, self.meters.balance(key.id)?))))
            .collect(),
        };
        (!unsaved.batch.is_empty() || !last_uses.is_empty() || !balances.is_empty()).then(|| {
            UsageWrite {
                id: BatchId {
                    writer: self.node,
                    number,
                },
                batch: mem::take(&mut unsaved.batch),
                last_uses: last_uses.into_iter().collect(),
                balances: balances.into_iter().collect(),
                alerts: mem::take(&mut unsaved.alerts),
            }
        })
    }

    /// As they are now, less those that have been revoked.
    pub(super) fn keys_in(&self, batch: &UsageBatch, view: &Snapshot) -> Vec<Arc<VirtualKey>> {
        (batch.keys.iter().filter_map(|&id| self.key(view, id))).collect()
    }

    async fn prune(&self, books: &mut Books, store: &Store) -> sqlx::Result<()> {
        let now = UnixMicros::now();
        if (now.0 - books.pruned_at.0).abs() < UnixMicros::MINUTE {
            return Ok(());
        }
        let days = i64::from(self.view().config.request_log_days);
        if store
            .prune_requests(UnixMicros(now.0 - days * UnixMicros::DAY))
            .await?
        {
            store.forget_what_is_past(now).await?;
            books
                .sent_alerts
                .retain(|_, end| end.is_none_or(|end| end >= now));
            books.pruned_at = now;
        }
        Ok(())
    }
}
