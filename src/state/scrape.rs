//! The metrics that are no counts, but are read from the gateway's state at each scrape.

use super::AppState;
use crate::limits::Level;
use crate::providers::Symptom;
use crate::telemetry::Gauges;

/// Keys may be many, and alerts need only these.
const BUDGETS_SHOWN: usize = 100;

impl AppState {
    pub fn metrics_page(&self) -> prometheus::Result<String> {
        let (view, mut gauges) = (self.view(), Gauges::default());
        let help = "Whether an endpoint passes its checks and takes connections.";
        let healthy = gauges.add("endpoint_healthy", help, &["endpoint"])?;
        for (name, is_healthy) in view.providers.endpoint_health() {
            healthy.with_label_values(&[name]).set(is_healthy.into());
        }

        let help = "Whether one of a provider's keys was rejected when it was last used.";
        let rejected = gauges.add("provider_key_rejected", help, &["provider"])?;
        for status in view.providers.statuses(None) {
            let is_rejected = (status.troubles.iter()).any(|it| it.symptom == Symptom::KeyRejected);
            rejected
                .with_label_values(&[&status.name])
                .set(is_rejected.into());
        }

        let help = "The part of a budget that is spent, for the fullest.";
        let used = gauges.add("budget_used_ratio", help, &["holder", "name", "budget"])?;
        for it in self.fullest_budgets(&view, BUDGETS_SHOWN, |_| true) {
            let holder = if it.level == Level::Key {
                "key"
            } else {
                "organization"
            };
            used.with_label_values(&[holder, &it.name, &it.budget.to_string()])
                .set(it.used());
        }
        if let Some(cluster) = &self.cluster {
            let up = gauges.add("redis_up", "Whether this node can use Redis.", &[])?;
            up.with_label_values::<&str>(&[])
                .set(cluster.meters.is_up().into());
        }
        self.metrics.render(gauges)
    }
}
