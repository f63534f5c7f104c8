//! Writes behind what requests have noted: usage, credits and last uses. It also sends alerts, and
//! deletes what is past its time.

use std::collections::{HashMap, HashSet};
use std::mem;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use tokio::time::sleep;

use super::{Gateway, View};
use crate::keys::VirtualKey;
use crate::moment::Moment;
use crate::store::{Activity, Store};
use crate::usage::{Alert, Batch, Entry, Journal, Unsaved};

const INTERVAL: Duration = Duration::from_millis(400);
const LAST_ATTEMPTS: usize = 3;

#[derive(Default)]
pub struct Books {
    unsaved: Unsaved,
    /// With the ends of their periods.
    sent_alerts: HashMap<String, Option<Moment>>,
    pruned_at: Moment,
    is_store_down: bool,
    is_closed: bool,
}

impl Books {
    pub async fn restore(&mut self, store: &Store) -> sqlx::Result<()> {
        for (key, tag) in store.load_tags().await? {
            self.unsaved.remember_tag(key, &tag);
        }
        self.sent_alerts = store.load_sent_alerts().await?;
        Ok(())
    }
}

impl Gateway {
    /// `None` without a store, where there is nothing to keep notes for.
    pub fn journal(&self) -> Option<&Journal> {
        self.store.as_ref().map(|_| &self.journal)
    }

    pub fn note_request(&self, entry: impl FnOnce() -> Entry) {
        if let Some(journal) = self.journal() {
            journal.note_request(entry(), self.view.load().config.request_log_days > 0);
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
        for batch in self.journal.take() {
            // A post that is begun now would not outlast the process.
            if !books.is_closed {
                self.send_alerts(books, &batch);
            }
            books.unsaved.absorb(batch);
        }
        let Unsaved { batch, alerts, .. } = &mut books.unsaved;
        self.metrics
            .count_dropped_rows(mem::take(&mut batch.dropped_rows));

        let view = self.view();
        let keys = self.keys_in(batch, &view);
        let credentials = view
            .directory
            .credentials
            .values()
            .map(|it| (it.id, &it.last_use));
        let (last_uses, uses): (Vec<_>, Vec<_>) = (credentials
            .chain(keys.iter().map(|key| (key.id, &key.last_use))))
        .filter_map(|(id, last_use)| Some(((id, last_use.unsaved()?), last_use)))
        .unzip();
        let balances: Vec<_> = (keys.iter())
            .filter_map(|key| Some((key.id, self.meters.balance(key.id)?)))
            .collect();
        if batch.is_empty() && last_uses.is_empty() {
            return Ok(());
        }
        let activity = Activity {
            batch,
            last_uses: &last_uses,
            balances: &balances,
            alerts,
        };
        (store.save_activity(activity).await)
            .inspect_err(|_| self.metrics.count_failed_usage_write())?;
        for ((_, at), last_use) in last_uses.iter().zip(uses) {
            last_use.mark_saved(*at);
        }
        (*batch, *alerts) = Default::default();
        Ok(())
    }

    /// As they are now, less those that have been revoked.
    fn keys_in(&self, batch: &Batch, view: &View) -> Vec<Arc<VirtualKey>> {
        (batch.keys.iter().filter_map(|&id| self.key(view, id))).collect()
    }

    fn send_alerts(&self, books: &mut Books, batch: &Batch) {
        let (view, now) = (self.view(), Moment::now());
        let Some(settings) = &view.config.alerts else {
            return;
        };
        let organization = |id| view.directory.organizations.get(&id).map(|it| &**it);
        let keys = self.keys_in(batch, &view);
        let owners: HashSet<_> = keys.iter().map(|key| key.organization_id).collect();
        let keys = (keys.iter()).map(|key| {
            (
                "key",
                key.id,
                key.label(organization(key.organization_id)),
                &*key.budgets,
            )
        });
        let owners = (owners.into_iter().filter_map(organization)).map(|owner| {
            (
                "organization",
                owner.id,
                owner.name.as_str().into(),
                &*owner.budgets,
            )
        });
        for (holder, subject, name, budgets) in keys.chain(owners) {
            let states = budgets
                .iter()
                .filter_map(|b| Some((b, self.meters.budget_state(subject, b, now)?)));
            for (budget, state) in states {
                for &threshold in &settings.thresholds {
                    let alert = Alert {
                        holder,
                        subject,
                        name: &name,
                        budget,
                        state: &state,
                        threshold,
                    };
                    if alert.is_due()
                        && books
                            .sent_alerts
                            .insert(alert.id(), alert.period_end())
                            .is_none()
                    {
                        books.unsaved.alerts.push((alert.id(), alert.period_end()));
                        alert.post(&settings.webhook);
                    }
                }
            }
        }
    }

    async fn prune(&self, books: &mut Books, store: &Store) -> sqlx::Result<()> {
        let now = Moment::now();
        if (now.0 - books.pruned_at.0).abs() < Moment::MINUTE {
            return Ok(());
        }
        let days = i64::from(self.view().config.request_log_days);
        if store
            .prune_requests(Moment(now.0 - days * Moment::DAY))
            .await?
        {
            store.forget_alerts_before(now).await?;
            books
                .sent_alerts
                .retain(|_, end| end.is_none_or(|end| end >= now));
            books.pruned_at = now;
        }
        Ok(())
    }
}
