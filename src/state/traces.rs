//! Sends the spans of finished requests to whichever collector the config names.

use std::mem;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::AppState;

const INTERVAL: Duration = Duration::from_millis(400);
const PATIENCE_AT_EXIT: Duration = Duration::from_secs(2);

impl AppState {
    pub async fn keep_exporting_traces(&self) {
        let mut is_down = false;
        loop {
            sleep(INTERVAL).await;
            let outcome = self.export_traces().await;
            let Some(outcome) = outcome else { continue };
            match (mem::replace(&mut is_down, outcome.is_err()), outcome) {
                (false, Err(why)) => {
                    tracing::warn!("traces don't reach `tracing.otlp_endpoint`: {why}")
                }
                (true, Ok(())) => tracing::info!("traces reach the collector again"),
                _ => {}
            }
        }
    }

    pub async fn export_last_traces(&self) {
        let _ = timeout(PATIENCE_AT_EXIT, self.export_traces()).await;
    }

    /// `None` if there was nothing to send.
    async fn export_traces(&self) -> Option<Result<(), String>> {
        let collector = self.view().config.collector.clone();
        let outcome = self.spans.deliver(collector.as_deref()).await;
        self.metrics.count_dropped_spans(self.spans.take_dropped());
        outcome
    }
}
