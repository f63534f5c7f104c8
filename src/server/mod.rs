//! The HTTP server: listeners, connections, the stack of stages, and the way down.

mod connection;
mod exchange;
mod listener;
mod paced;
mod reload;
mod socket;
mod stack;
mod stage;
mod stages;

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Context;
use tokio::runtime::{Builder, Handle, Runtime};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::time::timeout;

use crate::config::{Config, ConfigSource};
use crate::pipeline;
use crate::state::AppState;
use crate::sync::{ConnectionLimiter, WriteBatching};
use connection::Port;
use listener::Listeners;

const FEW_REQUESTS: usize = 1000;

/// Serves until SIGTERM or SIGINT. `announce` learns the address once requests are taken.
pub fn run(
    source: ConfigSource,
    config: Config,
    announce: impl FnOnce(SocketAddr),
) -> anyhow::Result<()> {
    let room = Box::leak(ConnectionLimiter::new(most_descriptors()?).into());
    let runtime = runtime(config.startup.workers).context("can't start the worker threads")?;
    let mut office = Builder::new_multi_thread();
    let office = office.worker_threads(1).thread_name("office").enable_all();
    let office = office.build().context("can't start the worker threads")?;
    let served = runtime.block_on(serve(
        source,
        config,
        room,
        office.handle().clone(),
        announce,
    ));
    // Dropping the tasks that are left meters their requests.
    runtime.shutdown_timeout(Duration::from_secs(1));
    let outcome = served.and_then(|(gateway, is_settled)| {
        office.block_on(crate::state::finish_background_tasks(gateway, is_settled))
    });
    office.shutdown_background();
    outcome.inspect(|()| tracing::info!("stopped"))
}

/// Each stream takes two, and the usual soft limit is 1,024.
fn most_descriptors() -> anyhow::Result<usize> {
    let limit = rlimit::increase_nofile_limit(u64::MAX).or_else(|error| {
        tracing::warn!("the limit on open files could not be raised: {error}");
        rlimit::Resource::NOFILE.get_soft()
    });
    let limit = limit.context("can't read the limit on open files")?;
    Ok(limit.try_into().unwrap_or(usize::MAX))
}

fn runtime(workers: usize) -> std::io::Result<Runtime> {
    let mut builder = match workers {
        1 => Builder::new_current_thread(),
        _ => Builder::new_multi_thread(),
    };
    builder.on_thread_unpark(WriteBatching::on_thread_wake);
    builder.worker_threads(workers).enable_all().build()
}

/// Also says whether every request has been settled in Redis.
async fn serve(
    source: ConfigSource,
    config: Config,
    room: &'static ConnectionLimiter,
    office: Handle,
    announce: impl FnOnce(SocketAddr),
) -> anyhow::Result<(&'static AppState, bool)> {
    let mut stop = StopSignals::new()?;
    let fixed = config.startup.clone();
    let gateway = crate::state::start(config, office).await?;
    crate::state::spawn_background_tasks(gateway);
    pipeline::warm_up(gateway).await;
    reload::watch(gateway, source)?;

    let mut listeners = Listeners::new(gateway, room);
    let address = listeners.open(&fixed.listen, Port::Main)?;
    if let Some(listen) = &fixed.metrics_listen {
        let address = listeners.open(listen, Port::Metrics)?;
        tracing::info!("metrics are at http://{address}/metrics");
    }
    let scheme = if fixed.has_tls { "https" } else { "http" };
    let mut admin_address = address;
    if let Some(listen) = &fixed.admin_listen {
        admin_address = listeners.open(listen, Port::Admin)?;
        tracing::info!("the admin API is at {scheme}://{admin_address}/api");
    }
    if gateway.snapshot().admin_tokens().next().is_some() {
        tracing::info!("the console is at {scheme}://{admin_address}/console");
    }
    if room.max_requests() < FEW_REQUESTS {
        let most = room.max_requests();
        tracing::warn!("there are open files for {most} requests at once; raise `ulimit -Hn`");
    }
    tracing::info!("listening on {scheme}://{address}");
    announce(address);

    stop.next().await;
    let patience = gateway.snapshot().config.server.drain;
    tracing::info!("draining for up to {} s", patience.as_secs_f64());
    let is_drained = tokio::select! {
        drained = timeout(patience, listeners.drain()) => drained.is_ok(),
        () = stop.next() => false,
    };
    if !is_drained {
        tracing::warn!("ending the requests that are still open");
        for it in gateway.snapshot().records.organizations.values() {
            it.cancel.cancel(crate::auth::CancelReason::Shutdown);
        }
        // Long enough for each stream's error event to go out.
        let _ = timeout(Duration::from_millis(500), listeners.drain()).await;
    }
    let is_idle = gateway.metrics.requests_in_flight() == 0;
    let is_settled = match &gateway.cluster {
        Some(it) => it.confirm_settlements().await && is_idle,
        None => true,
    };
    Ok((gateway, is_settled))
}

struct StopSignals {
    terminate: Signal,
    interrupt: Signal,
}

impl StopSignals {
    fn new() -> std::io::Result<Self> {
        Ok(Self {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
        })
    }

    async fn next(&mut self) {
        tokio::select! {
            _ = self.terminate.recv() => {}
            _ = self.interrupt.recv() => {}
        }
    }
}
