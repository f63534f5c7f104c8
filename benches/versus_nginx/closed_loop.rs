//! Load in which each connection sends its next request as soon as it has an answer.
//!
//! A shared machine's speed drifts by a third within seconds. So the proxies take turns of a tenth
//! of a second, and each meets the same drift.

use std::iter::zip;
use std::time::{Duration, Instant};

use anyhow::Result;
use futures_util::future::try_join_all;

use crate::client::Call;
use crate::exchange::{CLIENT_KEY, Exchange, PROVIDER_KEY};
use crate::measure::{Measure, Sample, quantile};
use crate::mock::Mock;
use crate::process::CpuReading;
use crate::proxy::Proxy;
use crate::wire::Connection;

/// Few enough that nginx keeps every connection to the provider alive.
const CONNECTIONS: usize = 32;

const WARM_UP: Limit = Limit::new(200, 200);
const TURNS: usize = 10;
const LOAD_TURN: Limit = Limit::new(1000, 100);
const LATENCY_TURN: Limit = Limit::new(300, 70);

/// A connection stops at whichever it reaches first.
#[derive(Clone, Copy)]
struct Limit {
    requests: u64,
    time: Duration,
}

impl Limit {
    const fn new(requests: u64, milliseconds: u64) -> Self {
        let time = Duration::from_millis(milliseconds);
        Self { requests, time }
    }

    /// Yields once for each request that may still be sent.
    fn start(self) -> impl Iterator {
        let deadline = Instant::now() + self.time;
        (0..self.requests).take_while(move |_| Instant::now() < deadline)
    }
}

/// Returns a sample for each proxy.
pub async fn measure(proxies: &[Proxy], mock: &Mock, exchange: &Exchange) -> Result<Vec<Sample>> {
    let mut loads = Vec::new();
    for proxy in proxies {
        loads.push(proxy.watch(Load::warm_up(proxy, exchange)).await?);
    }
    for _ in 0..TURNS {
        for (proxy, load) in zip(proxies, &mut loads) {
            proxy.watch(load.take_turn()).await?;
        }
    }

    let (mut samples, mut latencies) = (Vec::new(), Vec::new());
    for (proxy, load) in zip(proxies, &loads) {
        samples.push(proxy.watch(load.sample(proxy)).await?);
        latencies.push(proxy.watch(Latency::new(proxy, mock, exchange)).await?);
    }
    for _ in 0..TURNS {
        for (proxy, latency) in zip(proxies, &mut latencies) {
            proxy.watch(latency.take_turn()).await?;
        }
    }

    for (i, proxy) in proxies.iter().enumerate() {
        let served = loads[i].served() + latencies[i].served();
        proxy
            .watch(proxy.has_counted(served, exchange.usage))
            .await?;
        samples[i].extend(latencies[i].sample());
    }
    Ok(samples)
}

/// Many requests at once, for CPU, throughput and memory.
struct Load {
    call: Call,
    connections: Vec<Connection>,
    warm_up_requests: u64,
    cpu_after_warm_up: CpuReading,
    requests: u64,
    elapsed: Duration,
}

impl Load {
    async fn warm_up(proxy: &Proxy, exchange: &Exchange) -> Result<Self> {
        let call = Call::new(exchange, proxy.address, CLIENT_KEY);
        let mut connections = try_join_all((0..CONNECTIONS).map(|_| call.connect())).await?;
        let warm_up_requests = keep_busy(&call, &mut connections, WARM_UP).await?;
        proxy.has_logged(warm_up_requests).await?;
        Ok(Self {
            call,
            connections,
            warm_up_requests,
            cpu_after_warm_up: proxy.process.cpu()?,
            requests: 0,
            elapsed: Duration::ZERO,
        })
    }

    async fn take_turn(&mut self) -> Result<()> {
        let start = Instant::now();
        self.requests += keep_busy(&self.call, &mut self.connections, LOAD_TURN).await?;
        self.elapsed += start.elapsed();
        Ok(())
    }

    fn served(&self) -> u64 {
        self.warm_up_requests + self.requests
    }

    /// The CPU includes what the proxy did between its turns.
    async fn sample(&self, proxy: &Proxy) -> Result<Sample> {
        proxy.has_logged(self.served()).await?;
        let cpu = proxy.process.cpu_seconds_since(&self.cpu_after_warm_up)?;
        let (requests, seconds) = (self.requests as f64, self.elapsed.as_secs_f64());
        Ok(vec![
            (Measure::CpuPerRequest, cpu / requests),
            (Measure::Throughput, requests / seconds),
            (Measure::CoreBusy, cpu / seconds),
            (Measure::MemoryUnderLoad, proxy.process.resident_bytes()?),
        ])
    }
}

/// Returns how many requests were answered.
async fn keep_busy(call: &Call, connections: &mut [Connection], limit: Limit) -> Result<u64> {
    let loops = connections.iter_mut().map(async |connection| {
        let mut answered = 0;
        for _ in limit.start() {
            call.make(connection).await?;
            answered += 1;
        }
        anyhow::Ok(answered)
    });
    Ok(try_join_all(loops).await?.into_iter().sum())
}

/// One request at a time, through the proxy and then straight to the provider.
struct Latency {
    proxied: Stopwatch,
    direct: Stopwatch,
}

impl Latency {
    async fn new(proxy: &Proxy, mock: &Mock, exchange: &Exchange) -> Result<Self> {
        Ok(Self {
            proxied: Stopwatch::new(Call::new(exchange, proxy.address, CLIENT_KEY)).await?,
            direct: Stopwatch::new(Call::new(exchange, mock.address(), PROVIDER_KEY)).await?,
        })
    }

    async fn take_turn(&mut self) -> Result<()> {
        for _ in LATENCY_TURN.start() {
            self.proxied.time_a_call().await?;
            self.direct.time_a_call().await?;
        }
        Ok(())
    }

    fn served(&self) -> u64 {
        self.proxied.seconds.len() as u64
    }

    fn sample(&self) -> Sample {
        let added = |q| quantile(&self.proxied.seconds, q) - quantile(&self.direct.seconds, q);
        vec![
            (Measure::AddedLatencyP50, added(0.5)),
            (Measure::AddedLatencyP99, added(0.99)),
        ]
    }
}

/// Times calls on one connection, each to its last byte.
struct Stopwatch {
    call: Call,
    connection: Connection,
    seconds: Vec<f64>,
}

impl Stopwatch {
    async fn new(call: Call) -> Result<Self> {
        Ok(Self {
            connection: call.connect().await?,
            call,
            seconds: Vec::new(),
        })
    }

    async fn time_a_call(&mut self) -> Result<()> {
        let start = Instant::now();
        self.call.make(&mut self.connection).await?;
        self.seconds.push(start.elapsed().as_secs_f64());
        Ok(())
    }
}
