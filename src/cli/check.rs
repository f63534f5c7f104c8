//! `llm-gateway check`

use anyhow::ensure;
use clap::Args;
use futures_util::future::join_all;

use super::providers::{describe, has_credential, validate};
use super::{ConfigArgument, block_on, note, print};
use crate::config::{Config, ConfigSource};
use crate::providers::probe::Status;

#[derive(Args)]
pub struct Check {
    #[command(flatten)]
    config: ConfigArgument,
    /// Also ask each provider whether it accepts its key. Exits with 1 if one is invalid
    #[arg(long)]
    probe: bool,
}

impl Check {
    pub fn execute(self) -> anyhow::Result<()> {
        let path = self.config.path();
        let loaded = ConfigSource::new(path.clone(), None).load()?;
        for warning in &loaded.warnings {
            note(format_args!("warning: {warning}"));
        }
        let providers: Vec<_> = loaded
            .config
            .providers
            .iter()
            .map(|site| &*site.name)
            .collect();
        print(format_args!(
            "{} is valid. Keys: {}. Providers: {}.",
            path.display(),
            loaded.config.keys.all().len(),
            match providers.as_slice() {
                [] => "none".to_owned(),
                names => names.join(", "),
            },
        ))?;
        if self.probe {
            block_on(probe_all(&loaded.config))?;
        }
        Ok(())
    }
}

async fn probe_all(config: &Config) -> anyhow::Result<()> {
    let sites = || config.providers.iter().filter(|site| has_credential(site));
    let verdicts = join_all(sites().map(|site| validate(site, &site.login, config.probes))).await;
    for (site, verdict) in sites().zip(&verdicts) {
        print(describe(site, verdict))?;
    }
    let invalid = verdicts
        .iter()
        .filter(|v| v.status() == Status::Invalid)
        .count();
    ensure!(invalid == 0, "{invalid} provider key(s) are invalid");
    Ok(())
}
