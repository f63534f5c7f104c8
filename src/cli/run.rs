//! `llm-gateway run`

use clap::Args;

use super::{ConfigArgument, init, note, print};
use crate::config::{Address, ConfigSource};
use crate::server;
use crate::telemetry::log;

#[derive(Args)]
pub struct Run {
    #[command(flatten)]
    config: ConfigArgument,
    /// Listen here, whatever the config says: HOST:PORT, or :PORT for all interfaces
    #[arg(long, value_name = "ADDR")]
    address: Option<Address>,
}

impl Run {
    pub fn execute(self) -> anyhow::Result<()> {
        let path = self.config.path();
        let is_first_run = self.config.named().is_none() && path.symlink_metadata().is_err();
        let mut fresh = is_first_run.then(|| init::write(&path)).transpose()?;

        let mut source = ConfigSource::new(path, self.address);
        let loaded = source.load()?;
        log::configure(loaded.config.logging);
        for warning in &loaded.warnings {
            tracing::warn!("{warning}");
        }
        let outcome = server::run(source, loaded.config, |address| {
            if let Some(Err(error)) = fresh.take().map(|fresh| print(fresh.welcome(address))) {
                note(format_args!(
                    "can't print the key, which is in the config: {error}"
                ));
            }
        });
        // The next run would find the file, and show no key.
        if fresh.is_some() {
            let _ = std::fs::remove_file(self.config.path());
        }
        outcome
    }
}
