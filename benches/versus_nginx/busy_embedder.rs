//! The latency of requests that name their model, while requests for `auto` keep the embedder busy.
//!
//! The embedder shares the proxy's one core, which is the worst case for that latency.

use std::iter::zip;
use std::time::{Duration, Instant};

use anyhow::Result;
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::client::{Call, LatencyRecorder};
use crate::exchange::{CLIENT_KEY, Exchange};
use crate::measure::{Measure, Sample};
use crate::proxy::Proxy;

const TURNS: u32 = 4;
const TURN: Duration = Duration::from_millis(500);
/// Enough that the embedder's queue is never empty.
const AUTO_CLIENTS: usize = 8;

/// Returns a sample for each proxy. Only a proxy with routing gets requests for `auto`.
pub async fn measure(proxies: &[Proxy], exchange: &Exchange) -> Result<Vec<Sample>> {
    let mut sides = Vec::new();
    for proxy in proxies {
        let call = Call::new(exchange, proxy.address, CLIENT_KEY);
        sides.push((proxy.run_step(LatencyRecorder::new(call)).await?, 0));
    }
    for _ in 0..TURNS {
        for (proxy, (recorder, routed)) in zip(proxies, &mut sides) {
            let turn = async {
                recorder
                    .time_calls_during(send_auto_requests(proxy, exchange))
                    .await?
            };
            *routed += proxy.run_step(turn).await?;
        }
    }
    let mut samples = Vec::new();
    for (proxy, (recorder, routed)) in zip(proxies, sides) {
        proxy.run_step(proxy.expect_routed(routed)).await?;
        let rate = (
            Measure::PromptsEmbedded,
            routed as f64 / (TURN * TURNS).as_secs_f64(),
        );
        let rate = proxy.contender.routing.map(|_| rate);
        samples.push(recorder.latencies().into_iter().chain(rate).collect());
    }
    Ok(samples)
}

/// Sends requests for `auto` for one turn, and returns how many completed.
async fn send_auto_requests(proxy: &Proxy, exchange: &Exchange) -> Result<u64> {
    let (end, mut clients) = (Instant::now() + TURN, JoinSet::new());
    for _ in (0..AUTO_CLIENTS).filter(|_| proxy.contender.routing.is_some()) {
        let call = Call::for_auto(exchange, proxy.address, CLIENT_KEY);
        clients.spawn(async move {
            let (mut connection, mut completed) = (call.connect().await?, 0);
            while Instant::now() < end {
                call.send(&mut connection).await?;
                completed += 1;
            }
            anyhow::Ok(completed)
        });
    }
    sleep(TURN).await;
    clients.join_all().await.into_iter().sum()
}
