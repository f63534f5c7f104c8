//! Requests one at a time, beside a usage report over a year.
//!
//! A gateway with a history serves them while it makes the report, on the same core. One without
//! serves them and does nothing else.

use std::iter::zip;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use jiff::{SignedDuration, Timestamp};
use serde_json::Value;
use tokio::time::sleep;

use crate::admin::{self, Admin};
use crate::client::{Call, Stopwatch};
use crate::exchange::Exchange;
use crate::measure::{Measure, Sample, quantile};
use crate::proxy::Proxy;
use crate::seed::{DAYS_OF_HISTORY, NANO_DOLLARS_A_DAY, REQUESTS_A_DAY};

const TURNS: usize = 2;
const QUIET_TURN: Duration = Duration::from_secs(1);

/// Returns a sample for each proxy.
pub async fn measure(proxies: &[Proxy], exchange: &Exchange) -> Result<Vec<Sample>> {
    let mut sides = Vec::new();
    for proxy in proxies {
        let call = Call::new(exchange, proxy.address, &proxy.contender.client_key(0));
        sides.push(Side {
            stopwatch: proxy.watch(Stopwatch::new(call)).await?,
            report_seconds: Vec::new(),
        });
        if has_history(proxy) {
            proxy.watch(reports_without_request_log(proxy)).await?;
        }
    }
    for _ in 0..TURNS {
        for (proxy, side) in zip(proxies, &mut sides) {
            proxy.watch(side.take_turn(proxy, exchange)).await?;
        }
    }
    Ok(sides.iter().map(Side::sample).collect())
}

struct Side {
    stopwatch: Stopwatch,
    report_seconds: Vec<f64>,
}

impl Side {
    async fn take_turn(&mut self, proxy: &Proxy, exchange: &Exchange) -> Result<()> {
        if has_history(proxy) {
            let start = Instant::now();
            let answer = self.stopwatch.call_during(report(proxy)).await??;
            self.report_seconds.push(start.elapsed().as_secs_f64());
            check(&answer, proxy)?;
        } else {
            self.stopwatch.call_during(sleep(QUIET_TURN)).await?;
        }
        // So that its writes don't fall into the other's turn.
        let served = self.stopwatch.seconds.len() as u64;
        proxy.has_recorded(served, exchange.usage).await
    }

    fn sample(&self) -> Sample {
        let mut sample = self.stopwatch.latencies();
        if !self.report_seconds.is_empty() {
            sample.push((Measure::ReportTime, quantile(&self.report_seconds, 0.5)));
        }
        sample
    }
}

fn has_history(proxy: &Proxy) -> bool {
    proxy.contender.store.is_some_and(|it| it.has_history)
}

/// Asks for the whole history, by key. It starts early enough should midnight have passed since.
async fn report(proxy: &Proxy) -> Result<String> {
    let days = i64::from(DAYS_OF_HISTORY) + 2;
    let from = Timestamp::now() - SignedDuration::from_hours(24 * days);
    let path = format!(
        "/api/v1/ai/usage?groupBy=key&from={}",
        from.as_millisecond()
    );
    let mut admin = Admin::connect(proxy.address).await?;
    admin.send("GET", &path, "").await
}

fn check(answer: &str, proxy: &Proxy) -> Result<()> {
    let rows = admin::data(answer)?;
    let rows = rows.as_array().filter(|rows| !rows.is_empty());
    let rows = rows.context("the report has no rows")?;
    let keys = proxy.contender.stored_keys();
    ensure!(rows.len() == keys, "{} rows for {keys} keys", rows.len());

    let requests = DAYS_OF_HISTORY * REQUESTS_A_DAY;
    let dollars = f64::from(DAYS_OF_HISTORY) * f64::from(NANO_DOLLARS_A_DAY) / 1e9;
    let is_right = |row: &Value| {
        // The first key has the benchmark's own requests on top.
        row["key"] == "key-0" && row["requests"].as_u64() >= Some(requests.into())
            || row["requests"] == requests && row["costUsd"].as_f64() == Some(dollars)
    };
    for row in rows {
        ensure!(is_right(row), "not the history that was stored: {row}");
    }
    Ok(())
}

/// Hides the request log, so that a report that reads it fails.
async fn reports_without_request_log(proxy: &Proxy) -> Result<()> {
    let mut store = proxy.open_store().await?;
    let hide = sqlx::query("ALTER TABLE request_log RENAME TO hidden");
    hide.execute(&mut store).await?;
    let answer = report(proxy).await;
    check(&answer.context("without the request log")?, proxy)?;
    let restore = sqlx::query("ALTER TABLE hidden RENAME TO request_log");
    restore.execute(&mut store).await?;
    Ok(())
}
