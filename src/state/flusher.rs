//! Writes buffered usage, credit balances and last-use times to the store, and deletes what has
//! passed its retention.

use std::collections::BTreeMap;
use std::mem;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use tokio::sync::{Mutex, MutexGuard};
use tokio::time::sleep;
use uuid::Uuid;

use super::alerts::BudgetAlerts;
use super::refresh::refresh_counters;
use super::snapshot::CurrentSnapshot;
use crate::auth::VirtualKey;
use crate::limits::{CreditBalance, Limiter};
use crate::store::{BatchId, Store, UsageSnapshot, UsageWrite};
use crate::telemetry::Metrics;
use crate::types::UnixMicros;
use crate::usage::{PendingUsage, UsageBuffer, UsageEntry};

const FLUSH_INTERVAL: Duration = Duration::from_millis(400);
const ATTEMPTS_AT_SHUTDOWN: usize = 3;

pub struct UsageFlusher {
    pub buffer: UsageBuffer,
    store: &'static Store,
    current: &'static CurrentSnapshot,
    limiter: &'static Limiter,
    metrics: &'static Metrics,
    /// Identifies this run of this node to the others.
    node: Uuid,
    state: Mutex<FlushState>,
}

#[derive(Default)]
struct FlushState {
    pending: PendingUsage,
    /// A write that failed but may have been committed. It is retried unchanged, under its batch
    /// number, so that the store applies it once.
    unconfirmed: Option<UsageWrite>,
    alerts: BudgetAlerts,
    pruned_at: UnixMicros,
    is_closed: bool,
}

/// Keeps every other flush out until dropped.
pub(super) struct FlushLock<'a> {
    flusher: &'a UsageFlusher,
    state: MutexGuard<'a, FlushState>,
}

impl FlushLock<'_> {
    pub async fn flush(&mut self) -> sqlx::Result<()> {
        self.flusher.write_buffered(&mut self.state).await
    }
}

impl UsageFlusher {
    pub(super) fn new(
        store: &'static Store,
        current: &'static CurrentSnapshot,
        limiter: &'static Limiter,
        metrics: &'static Metrics,
        node: Uuid,
    ) -> Self {
        Self {
            buffer: UsageBuffer::default(),
            store,
            current,
            limiter,
            metrics,
            node,
            state: Mutex::default(),
        }
    }

    /// Loads the known tags and the alerts already sent, at start-up.
    pub(super) async fn restore(&self, usage: &mut UsageSnapshot) -> sqlx::Result<()> {
        let mut state = self.state.lock().await;
        for (key, tag) in usage.tags().await? {
            state.pending.record_stored_tag(key, &tag);
        }
        state.alerts = BudgetAlerts::with_sent(usage.sent_alerts().await?);
        Ok(())
    }

    /// Buffers a finished request for the totals, and for the request log if that is on.
    pub fn record_request(&self, entry: UsageEntry) {
        let is_logged = self.current.read(|it| it.config.request_log_days > 0);
        self.buffer.record_request(entry, is_logged);
    }

    /// Flushes buffered usage to the store every [`FLUSH_INTERVAL`], until [`Self::close`].
    pub(super) async fn run(&self) {
        let mut is_store_down = false;
        loop {
            sleep(FLUSH_INTERVAL).await;
            let mut state = self.state.lock().await;
            if state.is_closed {
                return;
            }
            let mut outcome = self.write_buffered(&mut state).await;
            if outcome.is_ok() {
                outcome = self.prune(&mut state).await;
            }
            match (mem::replace(&mut is_store_down, outcome.is_err()), outcome) {
                (false, Err(error)) => {
                    tracing::error!("the store failed, so usage waits in memory: {error}")
                }
                (true, Ok(())) => tracing::info!("the store works again, and has all usage"),
                _ => {}
            }
        }
    }

    /// When this returns, the store has every request that had ended before the call.
    pub async fn flush(&self) -> sqlx::Result<()> {
        self.lock().await.flush().await
    }

    pub(super) async fn lock(&self) -> FlushLock<'_> {
        FlushLock {
            flusher: self,
            state: self.state.lock().await,
        }
    }

    /// Flushes for the last time and closes the store. No request may be running.
    pub(super) async fn close(&self) -> anyhow::Result<()> {
        let mut state = self.state.lock().await;
        state.is_closed = true;
        let mut outcome = Ok(());
        for _ in 0..ATTEMPTS_AT_SHUTDOWN {
            outcome = self.write_buffered(&mut state).await;
            if outcome.is_ok() {
                break;
            }
            sleep(FLUSH_INTERVAL).await;
        }
        self.store.close().await;
        outcome.context("the store failed, so the usage that was waiting for it is lost")
    }

    async fn write_buffered(&self, state: &mut FlushState) -> sqlx::Result<()> {
        // Numbered before it is taken, so that a settlement never names an earlier batch than its
        // own.
        let number = self.limiter.begin_usage_batch();
        for batch in self.buffer.take() {
            // A webhook call that starts during shutdown would not finish.
            if !state.is_closed {
                let keys = Vec::from_iter(batch.keys.iter().copied());
                refresh_counters(self.limiter, &self.current.get(), &keys).await;
                let due = (state.alerts).find_due(&keys, &self.current.get(), &self.limiter.local);
                if self.store.is_shared() {
                    state.alerts.queue_for_claim(due);
                } else {
                    for alert in due {
                        (state.pending.alerts).push((alert.id.clone(), alert.period_end));
                        BudgetAlerts::post(alert, &self.current.get());
                    }
                }
            }
            state.pending.add_batch(batch);
        }
        let dropped_rows = mem::take(&mut state.pending.batch.dropped_rows);
        self.metrics.count_dropped_rows(dropped_rows);
        self.write(&mut state.unconfirmed).await?;
        state.unconfirmed = self.take_pending(&mut state.pending, number);
        self.write(&mut state.unconfirmed).await?;
        state.alerts.claim_and_post(self.store, self.current).await
    }

    /// Empties `write` once the store has confirmed it.
    async fn write(&self, write: &mut Option<UsageWrite>) -> sqlx::Result<()> {
        if let Some(write) = write {
            (self.store.write_usage(write).await)
                .inspect_err(|_| self.metrics.count_failed_usage_write())?;
        }
        *write = None;
        Ok(())
    }

    /// Moves all that is pending into one write. `None` if nothing is.
    fn take_pending(&self, pending: &mut PendingUsage, number: u64) -> Option<UsageWrite> {
        let snapshot = self.current.get();
        let used_keys = pending.batch.keys.iter();
        let keys = Vec::from_iter(used_keys.filter_map(|id| snapshot.keys().get(*id)));
        let credentials = snapshot.records.credentials.values();
        let last_uses: BTreeMap<_, _> = (credentials.map(|it| (it.id, &it.last_use)))
            .chain(keys.iter().map(|key| (key.id, &key.last_use)))
            .filter_map(|(id, last_use)| {
                let at = last_use.unsaved()?;
                last_use.mark_saved(at);
                Some((id, at))
            })
            .collect();
        let balances = self.changed_balances(&keys);
        let is_empty = pending.batch.is_empty() && last_uses.is_empty() && balances.is_empty();
        (!is_empty).then(|| UsageWrite {
            id: BatchId {
                writer: self.node,
                number,
            },
            batch: mem::take(&mut pending.batch),
            last_uses: last_uses.into_iter().collect(),
            balances: balances.into_iter().collect(),
            alerts: mem::take(&mut pending.alerts),
        })
    }

    /// Sorted by id, so that nodes lock rows in the same order.
    fn changed_balances(&self, used_keys: &[Arc<VirtualKey>]) -> BTreeMap<Uuid, CreditBalance> {
        match &self.limiter.redis {
            Some(redis) => redis.take_balances().into_iter().collect(),
            None => (used_keys.iter())
                .filter_map(|key| Some((key.id, self.limiter.local.balance(key.id)?)))
                .collect(),
        }
    }

    /// Deletes expired rows, once a minute.
    async fn prune(&self, state: &mut FlushState) -> sqlx::Result<()> {
        let now = UnixMicros::now();
        if (now.0 - state.pruned_at.0).abs() < UnixMicros::MINUTE {
            return Ok(());
        }
        let days = i64::from(self.current.read(|it| it.config.request_log_days));
        let oldest_kept = UnixMicros(now.0 - days * UnixMicros::DAY);
        let is_finished = self.store.prune_requests(oldest_kept).await?;
        if is_finished {
            self.store.prune_alerts_and_writers(now).await?;
            state.alerts.forget_ended_periods(now);
            state.pruned_at = now;
        }
        Ok(())
    }
}
