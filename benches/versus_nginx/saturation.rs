//! Requests that name their model, one at a time, while others keep the embedder busy.
//!
//! The embedder shares the proxy's one core, which is the worst case for them.

use std::iter::zip;
use std::time::{Duration, Instant};

use anyhow::Result;
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::client::{Call, Stopwatch};
use crate::exchange::{CLIENT_KEY, Exchange};
use crate::measure::{Measure, Sample};
use crate::proxy::Proxy;

const TURNS: u32 = 4;
const TURN: Duration = Duration::from_millis(500);
/// Enough that the embedder's queue is never empty.
const CLIENTS_OF_AUTO: usize = 8;

/// Returns a sample for each proxy. Only one with routing gets requests for `auto`.
pub async fn measure(proxies: &[Proxy], exchange: &Exchange) -> Result<Vec<Sample>> {
    let mut sides = Vec::new();
    for proxy in proxies {
        let call = Call::new(exchange, proxy.address, CLIENT_KEY);
        sides.push((proxy.watch(Stopwatch::new(call)).await?, 0));
    }
    for _ in 0..TURNS {
        for (proxy, (stopwatch, routed)) in zip(proxies, &mut sides) {
            let turn = async { stopwatch.call_during(ask_for_auto(proxy, exchange)).await? };
            *routed += proxy.watch(turn).await?;
        }
    }
    let mut samples = Vec::new();
    for (proxy, (stopwatch, routed)) in zip(proxies, sides) {
        proxy.watch(proxy.has_routed(routed)).await?;
        let rate = (
            Measure::PromptsEmbedded,
            routed as f64 / (TURN * TURNS).as_secs_f64(),
        );
        let rate = proxy.contender.routing.map(|_| rate);
        samples.push(stopwatch.latencies().into_iter().chain(rate).collect());
    }
    Ok(samples)
}

/// Takes one turn, and returns how many were answered.
async fn ask_for_auto(proxy: &Proxy, exchange: &Exchange) -> Result<u64> {
    let (end, mut clients) = (Instant::now() + TURN, JoinSet::new());
    for _ in (0..CLIENTS_OF_AUTO).filter(|_| proxy.contender.routing.is_some()) {
        let call = Call::for_auto(exchange, proxy.address, CLIENT_KEY);
        clients.spawn(async move {
            let (mut connection, mut answered) = (call.connect().await?, 0);
            while Instant::now() < end {
                call.make(&mut connection).await?;
                answered += 1;
            }
            anyhow::Ok(answered)
        });
    }
    sleep(TURN).await;
    clients.join_all().await.into_iter().sum()
}
