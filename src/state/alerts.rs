//! Posts an alert when a budget passes a threshold: once, however many nodes see it.

use std::collections::HashSet;

use super::AppState;
use super::books::Books;
use crate::store::Store;
use crate::types::UnixMicros;
use crate::usage::{Alert, UsageBatch};

impl AppState {
    pub(super) fn send_alerts(&self, books: &mut Books, batch: &UsageBatch, store: &Store) {
        let (view, now) = (self.view(), UnixMicros::now());
        let Some(settings) = &view.config.alerts else {
            return;
        };
        let organization = |id| view.records.organizations.get(&id).map(|it| &**it);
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
                    if alert.is_due(&settings.thresholds)
                        && books
                            .sent_alerts
                            .insert(alert.id(), alert.period_end())
                            .is_none()
                    {
                        if store.is_shared() {
                            books.unclaimed_alerts.push(alert.notice());
                        } else {
                            books.unsaved.alerts.push((alert.id(), alert.period_end()));
                            alert.notice().post(&settings.webhook);
                        }
                    }
                }
            }
        }
    }

    pub(super) async fn claim_alerts(&self, books: &mut Books, store: &Store) -> sqlx::Result<()> {
        while let Some(notice) = books.unclaimed_alerts.first() {
            let is_first = store.claim_alert(&notice.id, notice.period_end).await?;
            let notice = books.unclaimed_alerts.remove(0);
            if let Some(settings) = self.view().config.alerts.as_ref().filter(|_| is_first) {
                notice.post(&settings.webhook);
            }
        }
        Ok(())
    }
}
