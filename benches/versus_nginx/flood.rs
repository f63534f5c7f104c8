//! The highest rate at which the request log keeps every row.
//!
//! The first flood runs as fast as the gateway responds. If it drops rows, a slower one follows.

use std::cell::Cell;
use std::time::{Duration, Instant};

use anyhow::Result;
use futures_util::future::try_join_all;
use tokio::time::sleep_until;

use crate::client::Call;
use crate::closed_loop::CONNECTIONS;
use crate::exchange::Exchange;
use crate::measure::{Measure, Sample};
use crate::proxy::Proxy;

/// Four times the capacity of the request log's queue, so that a backlog can't go unnoticed.
const REQUESTS: u64 = 200_000;
/// A flood is sent in parts, so that each finishes within the step timeout.
const PARTS: u64 = 20;
const MAX_FLOODS: usize = 6;
const SLOWDOWN: f64 = 0.75;

pub async fn measure(proxy: &Proxy, exchange: &Exchange) -> Result<Sample> {
    if proxy.contender.store.is_none() {
        return Ok(Sample::new());
    }
    let call = Call::new(exchange, proxy.address, &proxy.contender.client_key(0));
    let (mut max_rate, mut served, mut dropped) = (f64::INFINITY, 0, 0);
    let mut sample = Sample::new();
    for _ in 0..MAX_FLOODS {
        let start = Instant::now();
        for _ in 0..PARTS {
            proxy
                .run_step(send(&call, REQUESTS / PARTS, max_rate))
                .await?;
        }
        let sent_rate = REQUESTS as f64 / start.elapsed().as_secs_f64();
        served += REQUESTS;
        let stored = proxy.expect_stored_totals(served, exchange.usage);
        proxy.run_step(stored).await?;
        // Timed up to the last write, so that rows still queued in memory don't inflate the rate.
        let stored_rate = REQUESTS as f64 / start.elapsed().as_secs_f64();

        let dropped_before = dropped;
        dropped = proxy.run_step(proxy.dropped_rows()).await?;
        let kept = proxy.expect_stored_rows(served - dropped, exchange.usage);
        proxy.run_step(kept).await?;
        if dropped == dropped_before {
            sample.insert(0, (Measure::RowsKept, stored_rate));
            break;
        }
        sample = vec![(Measure::RowsDropped, sent_rate)];
        max_rate = sent_rate * SLOWDOWN;
    }
    Ok(sample)
}

/// Sends `requests`, at most `max_rate` a second.
async fn send(call: &Call, requests: u64, max_rate: f64) -> Result<()> {
    let (start, started) = (Instant::now(), Cell::new(0));
    let loops = (0..CONNECTIONS).map(async |_| {
        let mut connection = call.connect().await?;
        while started.get() < requests {
            let n = started.replace(started.get() + 1);
            let due = start + Duration::from_secs_f64(n as f64 / max_rate);
            if due > Instant::now() {
                sleep_until(due.into()).await;
            }
            call.send(&mut connection).await?;
        }
        anyhow::Ok(())
    });
    try_join_all(loops).await.map(drop)
}
