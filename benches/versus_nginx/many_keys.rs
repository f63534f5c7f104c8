//! Costs that depend on the number of stored keys: minting, memory, and traffic across many keys.

use std::iter::zip;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use futures_util::future::try_join_all;

use crate::admin::{Admin, KEYS_PATH, key_settings};
use crate::client::Call;
use crate::closed_loop::CONNECTIONS;
use crate::exchange::Exchange;
use crate::http1::Connection;
use crate::measure::{Measure, Sample};
use crate::proxy::Proxy;

const MINT_TURNS: usize = 50;
/// The minted keys are revoked after each turn, so that a small store stays small.
const MINTS_PER_TURN: usize = 10;
const SCATTERED_REQUESTS: usize = 100_000;

/// Returns a sample for each proxy.
pub async fn mint(proxies: &[Proxy]) -> Result<Vec<Sample>> {
    let memory = memory_per_key(proxies)?;
    let mut minters = Vec::new();
    for proxy in proxies {
        minters.push(proxy.run_step(Minter::warm_up(proxy)).await?);
    }
    for _ in 0..MINT_TURNS {
        for (proxy, minter) in zip(proxies, &mut minters) {
            proxy.run_step(minter.take_turn(proxy)).await?;
        }
    }
    let mut samples = Vec::new();
    for ((proxy, mut minter), memory) in zip(proxies, minters).zip(memory) {
        proxy.run_step(minter.expect_all_keys(proxy)).await?;
        let mints = (MINT_TURNS * MINTS_PER_TURN) as f64;
        let mut sample = vec![
            (Measure::CpuPerRequest, minter.cpu_seconds / mints),
            (Measure::Time, minter.elapsed.as_secs_f64() / mints),
        ];
        sample.extend(memory.map(|bytes| (Measure::MemoryPerKey, bytes)));
        samples.push(sample);
    }
    Ok(samples)
}

/// Each proxy's extra memory per extra key, relative to the proxy with the fewest keys.
fn memory_per_key(proxies: &[Proxy]) -> Result<Vec<Option<f64>>> {
    let keys = |proxy: &&Proxy| proxy.contender.stored_keys();
    let smallest = proxies.iter().min_by_key(keys).context("no proxies")?;
    let floor = smallest.process.resident_bytes()?;
    let per_key = |proxy: &Proxy| {
        let more_keys = keys(&proxy) - keys(&smallest);
        let more_bytes = proxy.process.resident_bytes()? - floor;
        Ok((more_keys > 0).then(|| more_bytes / more_keys as f64))
    };
    proxies.iter().map(per_key).collect()
}

struct Minter {
    admin: Admin,
    cpu_seconds: f64,
    elapsed: Duration,
}

impl Minter {
    async fn warm_up(proxy: &Proxy) -> Result<Self> {
        let mut minter = Self {
            admin: Admin::connect(proxy.address).await?,
            cpu_seconds: 0.0,
            elapsed: Duration::ZERO,
        };
        minter.take_turn(proxy).await?;
        (minter.cpu_seconds, minter.elapsed) = Default::default();
        Ok(minter)
    }

    async fn take_turn(&mut self, proxy: &Proxy) -> Result<()> {
        let (cpu_before, start) = (proxy.process.cpu()?, Instant::now());
        let mut keys = Vec::new();
        for _ in 0..MINTS_PER_TURN {
            // A random name, so that the new keys don't batch a page of the name index.
            let name = format!("key-{}-minted", rand::random::<u64>());
            keys.push(self.admin.post(KEYS_PATH, &key_settings(&name)).await?);
        }
        self.elapsed += start.elapsed();
        self.cpu_seconds += proxy.process.cpu_seconds_since(&cpu_before)?;

        for key in keys {
            let id = key["id"].as_str().context("a minted key has no id")?;
            let path = format!("{KEYS_PATH}/{id}");
            self.admin.send("DELETE", &path, "").await?;
        }
        Ok(())
    }

    /// Checks that the gateway has loaded every seeded key, and lists no revoked key.
    async fn expect_all_keys(&mut self, proxy: &Proxy) -> Result<()> {
        let path = format!("{KEYS_PATH}?search=key-&limit=1");
        let page: serde_json::Value =
            serde_json::from_str(&self.admin.send("GET", &path, "").await?)?;
        let (listed, stored) = (&page["meta"]["total"], proxy.contender.stored_keys());
        ensure!(*listed == stored, "{listed} of {stored} keys are listed");
        Ok(())
    }
}

/// Sends each request with the next stored key. With enough keys, no key is used twice.
pub async fn scatter(proxy: &Proxy, exchange: &Exchange) -> Result<Sample> {
    let calls: Vec<_> = (0..SCATTERED_REQUESTS)
        .map(|n| Call::new(exchange, proxy.address, &proxy.contender.client_key(n)))
        .collect();
    let (cpu_before, memory_before) = (proxy.process.cpu()?, proxy.process.resident_bytes()?);
    let batches = calls.chunks(SCATTERED_REQUESTS.div_ceil(CONNECTIONS));
    let loops = batches.map(async |batch| {
        let mut connection = Connection::open(proxy.address).await?;
        for call in batch {
            call.send(&mut connection).await?;
        }
        anyhow::Ok(())
    });
    try_join_all(loops).await?;
    let requests = SCATTERED_REQUESTS as u64;
    proxy.expect_recorded(requests, exchange.usage).await?;

    let cpu = proxy.process.cpu_seconds_since(&cpu_before)?;
    let mut sample = vec![(Measure::CpuPerRequest, cpu / requests as f64)];
    if proxy.contender.stored_keys() >= SCATTERED_REQUESTS {
        let growth = proxy.process.resident_bytes()? - memory_before;
        sample.push((Measure::MemoryPerUsedKey, growth / requests as f64));
    }
    Ok(sample)
}
