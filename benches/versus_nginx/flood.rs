//! The highest rate at which the request log keeps every row.
//!
//! The first flood is as fast as the gateway answers. While one drops rows, a slower one follows.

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

/// Four times the rows that may wait for the store, so that a backlog can't go unnoticed.
const REQUESTS: u64 = 200_000;
/// Sent in parts, since each has to finish before the gateway counts as stalled.
const PARTS: u64 = 20;
const MAX_FLOODS: usize = 6;
const SLOWDOWN: f64 = 0.75;

pub async fn measure(proxy: &Proxy, exchange: &Exchange) -> Result<Sample> {
    if proxy.contender.store.is_none() {
        return Ok(Sample::new());
    }
    let call = Call::new(exchange, proxy.address, &proxy.contender.client_key(0));
    let (mut limit, mut served, mut dropped) = (f64::INFINITY, 0, 0);
    let mut sample = Sample::new();
    for _ in 0..MAX_FLOODS {
        let start = Instant::now();
        for _ in 0..PARTS {
            proxy.watch(send(&call, REQUESTS / PARTS, limit)).await?;
        }
        let sent_rate = REQUESTS as f64 / start.elapsed().as_secs_f64();
        served += REQUESTS;
        let stored = proxy.has_stored_totals(served, exchange.usage);
        proxy.watch(stored).await?;
        // Up to the last write, so that rows that merely waited in memory don't raise it.
        let stored_rate = REQUESTS as f64 / start.elapsed().as_secs_f64();

        let dropped_before = dropped;
        dropped = proxy.watch(proxy.dropped_rows()).await?;
        let kept = proxy.has_stored_rows(served - dropped, exchange.usage);
        proxy.watch(kept).await?;
        if dropped == dropped_before {
            sample.insert(0, (Measure::RowsKept, stored_rate));
            break;
        }
        sample = vec![(Measure::RowsDropped, sent_rate)];
        limit = sent_rate * SLOWDOWN;
    }
    Ok(sample)
}

/// Sends `requests`, at most `limit` a second.
async fn send(call: &Call, requests: u64, limit: f64) -> Result<()> {
    let (start, taken) = (Instant::now(), Cell::new(0));
    let loops = (0..CONNECTIONS).map(async |_| {
        let mut connection = call.connect().await?;
        while taken.get() < requests {
            let n = taken.replace(taken.get() + 1);
            let due = start + Duration::from_secs_f64(n as f64 / limit);
            if due > Instant::now() {
                sleep_until(due.into()).await;
            }
            call.make(&mut connection).await?;
        }
        anyhow::Ok(())
    });
    try_join_all(loops).await.map(drop)
}
