//! What every request shares.

use std::sync::Arc;

use arc_swap::ArcSwap;

use crate::config::Config;
use crate::sync::{Allowance, Latch};
use crate::telemetry::{Metrics, log};

pub struct Gateway {
    /// A request reads one version from start to end.
    config: ArcSwap<Config>,
    pub metrics: Metrics,
    pub allowance: Allowance,
    pub draining: Latch<()>,
}

impl Gateway {
    /// There is one for the life of the process, so it needs no reference count.
    pub fn start(config: Config) -> anyhow::Result<&'static Self> {
        let allowance = Allowance::default();
        allowance.set_limit(config.server.max_buffered_bytes);
        Ok(Box::leak(Box::new(Self {
            config: ArcSwap::from_pointee(config),
            metrics: Metrics::new()?,
            allowance,
            draining: Latch::default(),
        })))
    }

    pub fn config(&self) -> Arc<Config> {
        self.config.load_full()
    }

    /// Puts `config` in force, whole or not at all. The error says what needs a restart.
    pub fn reconfigure(&self, mut config: Config) -> Result<(), String> {
        let previous = self.config();
        config.check_succeeds(&previous)?;
        config.keys.succeed(&previous.keys);
        config.providers.succeed(&previous.providers);
        config.providers.warm_up();
        self.allowance.set_limit(config.server.max_buffered_bytes);
        log::configure(config.logging);
        self.config.store(Arc::new(config));
        Ok(())
    }
}
