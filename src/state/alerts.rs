//! Posts an alert when a budget passes a threshold: once, however many nodes see it.

use std::collections::HashMap;

use uuid::Uuid;

use super::Snapshot;
use super::levels::LevelRecord;
use super::snapshot::CurrentSnapshot;
use crate::limits::MemoryLimiter;
use crate::store::Store;
use crate::types::UnixMicros;
use crate::usage::{Alert, AlertPayload};

#[derive(Default)]
pub struct BudgetAlerts {
    /// The ids of the alerts already raised, each with the end of its budget's period.
    sent: HashMap<String, Option<UnixMicros>>,
    /// Alerts that another node may have posted. The shared store decides which node does.
    unclaimed: Vec<AlertPayload>,
}

impl BudgetAlerts {
    pub fn with_sent(sent: HashMap<String, Option<UnixMicros>>) -> Self {
        Self {
            sent,
            unclaimed: Vec::new(),
        }
    }

    /// The alerts that have newly become due for these keys and the levels above them.
    pub fn find_due(
        &mut self,
        key_ids: &[Uuid],
        snapshot: &Snapshot,
        counters: &MemoryLimiter,
    ) -> Vec<AlertPayload> {
        let Some(settings) = &snapshot.config.alerts else {
            return Vec::new();
        };
        let (mut due, now) = (Vec::new(), UnixMicros::now());
        for record in LevelRecord::with_parents(snapshot, key_ids) {
            let (subject, name) = (record.id(), record.label(snapshot));
            for budget in record.budgets() {
                let Some(state) = counters.budget_state(subject, budget, now) else {
                    continue;
                };
                for &threshold in &settings.thresholds {
                    let alert = Alert {
                        level: record.level().name(),
                        subject,
                        name: &name,
                        budget,
                        state: &state,
                        threshold,
                    };
                    if alert.is_due(&settings.thresholds)
                        && self.sent.insert(alert.id(), alert.period_end()).is_none()
                    {
                        due.push(alert.payload());
                    }
                }
            }
        }
        due
    }

    pub fn post(alert: AlertPayload, snapshot: &Snapshot) {
        if let Some(settings) = &snapshot.config.alerts {
            alert.post(&settings.webhook);
        }
    }

    pub fn queue_for_claim(&mut self, alerts: Vec<AlertPayload>) {
        self.unclaimed.extend(alerts);
    }

    /// Posts the queued alerts that no other node has claimed first.
    pub async fn claim_and_post(
        &mut self,
        store: &Store,
        current: &CurrentSnapshot,
    ) -> sqlx::Result<()> {
        while let Some(alert) = self.unclaimed.first() {
            let is_first = store.claim_alert(&alert.id, alert.period_end).await?;
            let alert = self.unclaimed.remove(0);
            if is_first {
                Self::post(alert, &current.get());
            }
        }
        Ok(())
    }

    pub fn forget_ended_periods(&mut self, now: UnixMicros) {
        self.sent.retain(|_, end| end.is_none_or(|end| end >= now));
    }
}
