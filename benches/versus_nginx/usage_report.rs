//! The latency of requests while the gateway builds a usage report over a year.
//!
//! The gateway with a usage history serves the requests and builds the report on the same core. The
//! gateway without one only serves the requests.

use std::iter::zip;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use jiff::{SignedDuration, Timestamp};
use serde_json::Value;
use tokio::time::sleep;

use crate::admin::{self, Admin};
use crate::client::{Call, LatencyRecorder};
use crate::exchange::Exchange;
use crate::measure::{Measure, Sample, quantile};
use crate::proxy::Proxy;
use crate::seed::{DAYS_OF_HISTORY, NANO_DOLLARS_PER_DAY, REQUESTS_PER_DAY};

const TURNS: usize = 2;
const QUIET_TURN: Duration = Duration::from_secs(1);

/// Returns a sample for each proxy.
pub async fn measure(proxies: &[Proxy], exchange: &Exchange) -> Result<Vec<Sample>> {
    let mut all_timings = Vec::new();
    for proxy in proxies {
        let call = Call::new(exchange, proxy.address, &proxy.contender.client_key(0));
        all_timings.push(Timings {
            recorder: proxy.run_step(LatencyRecorder::new(call)).await?,
            report_seconds: Vec::new(),
        });
        if has_history(proxy) {
            proxy
                .run_step(expect_report_without_request_log(proxy))
                .await?;
        }
    }
    for _ in 0..TURNS {
        for (proxy, timings) in zip(proxies, &mut all_timings) {
            proxy.run_step(timings.take_turn(proxy, exchange)).await?;
        }
    }
    Ok(all_timings.iter().map(Timings::sample).collect())
}

struct Timings {
    recorder: LatencyRecorder,
    report_seconds: Vec<f64>,
}

impl Timings {
    async fn take_turn(&mut self, proxy: &Proxy, exchange: &Exchange) -> Result<()> {
        if has_history(proxy) {
            let start = Instant::now();
            let response = self
                .recorder
                .time_calls_during(fetch_report(proxy))
                .await??;
            self.report_seconds.push(start.elapsed().as_secs_f64());
            check_report(&response, proxy)?;
        } else {
            self.recorder.time_calls_during(sleep(QUIET_TURN)).await?;
        }
        // Wait for the flush, so that it doesn't run during the other proxy's turn.
        let served = self.recorder.seconds.len() as u64;
        proxy.expect_recorded(served, exchange.usage).await
    }

    fn sample(&self) -> Sample {
        let mut sample = self.recorder.latencies();
        if !self.report_seconds.is_empty() {
            sample.push((Measure::ReportTime, quantile(&self.report_seconds, 0.5)));
        }
        sample
    }
}

fn has_history(proxy: &Proxy) -> bool {
    proxy.contender.store.is_some_and(|it| it.has_history)
}

/// Requests the whole history by key. The range starts early, in case midnight passed after
/// seeding.
async fn fetch_report(proxy: &Proxy) -> Result<String> {
    let days = i64::from(DAYS_OF_HISTORY) + 2;
    let from = Timestamp::now() - SignedDuration::from_hours(24 * days);
    let path = format!(
        "/api/v1/ai/usage?groupBy=key&from={}",
        from.as_millisecond()
    );
    let mut admin = Admin::connect(proxy.address).await?;
    admin.send("GET", &path, "").await
}

fn check_report(response: &str, proxy: &Proxy) -> Result<()> {
    let rows = admin::data(response)?;
    let rows = rows.as_array().filter(|rows| !rows.is_empty());
    let rows = rows.context("the report has no rows")?;
    let keys = proxy.contender.stored_keys();
    ensure!(rows.len() == keys, "{} rows for {keys} keys", rows.len());

    let requests = DAYS_OF_HISTORY * REQUESTS_PER_DAY;
    let dollars = f64::from(DAYS_OF_HISTORY) * f64::from(NANO_DOLLARS_PER_DAY) / 1e9;
    let is_expected = |row: &Value| {
        // The first key has the benchmark's own requests on top.
        row["key"] == "key-0" && row["requests"].as_u64() >= Some(requests.into())
            || row["requests"] == requests && row["costUsd"].as_f64() == Some(dollars)
    };
    for row in rows {
        ensure!(
            is_expected(row),
            "a row differs from the stored history: {row}"
        );
    }
    Ok(())
}

/// Hides the request log, so that a report that reads it fails.
async fn expect_report_without_request_log(proxy: &Proxy) -> Result<()> {
    let mut store = proxy.open_store().await?;
    let hide = sqlx::query("ALTER TABLE request_log RENAME TO hidden");
    hide.execute(&mut store).await?;
    let response = fetch_report(proxy).await;
    check_report(&response.context("without the request log")?, proxy)?;
    let restore = sqlx::query("ALTER TABLE hidden RENAME TO request_log");
    restore.execute(&mut store).await?;
    Ok(())
}
