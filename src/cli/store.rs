//! `llm-gateway store`

use std::path::PathBuf;

use anyhow::{Context, anyhow};
use clap::Subcommand;

use super::{ConfigOption, block_on, note, print, read_secret};
use crate::store::{self, MasterKey, PostgresUrl};

#[derive(Subcommand)]
pub enum Store {
    /// Copy the store to a file, also while the gateway serves. The master key is not in it.
    Backup {
        /// A file that does not exist yet
        destination: PathBuf,
        #[command(flatten)]
        config: ConfigOption,
    },
    /// Copy the SQLite store in `data_dir` into an empty PostgreSQL database, with the gateway stopped
    Copy {
        /// Where to [default: the config's `store.url`]
        #[arg(long, value_name = "URL")]
        to: Option<String>,
        #[command(flatten)]
        config: ConfigOption,
    },
    /// Encrypt the secrets under a new master key, with the gateway stopped.
    ///
    /// The new key is 64 hex digits, from $LLM_GATEWAY_NEW_MASTER_KEY or stdin. If the master key
    /// is the data folder's own and none is given, a fresh one is made.
    Rekey {
        #[command(flatten)]
        config: ConfigOption,
    },
}

impl Store {
    pub fn execute(self) -> anyhow::Result<()> {
        match self {
            Self::Backup {
                destination,
                config,
            } => {
                let settings = config.load()?.startup.store;
                block_on(store::backup(&settings, &destination))?;
                let name = destination.display();
                print(format_args!(
                    "Wrote {name}. It opens only with the present master key."
                ))
            }
            Self::Copy { to, config } => {
                let settings = config.load()?.startup.store;
                // Not by clap, whose error would quote the password.
                let given = to
                    .map(|url| url.parse())
                    .transpose()
                    .map_err(|flaw| anyhow!("--to {flaw}"))?;
                let url: PostgresUrl = (given.or(settings.url.clone()))
                    .context("set `store.url` to the PostgreSQL database, or give it with --to")?;
                let progress =
                    |table: &str, done, all| note(format_args!("{table}: {done} of {all} rows"));
                let rows = block_on(store::copy(&settings, &url, progress))?;
                print(format_args!(
                    "Copied {rows} rows to {url}, and checked them. Give every node `store.url`, and \
                     as `store.master_key` the key that this store has."
                ))
            }
            Self::Rekey { config } => {
                let settings = config.load()?.startup.store;
                let is_configured = settings.master_key.is_some();
                let count = block_on(store::rekey(&settings, new_key(is_configured)?))?;
                let next_step = match is_configured {
                    true => "Now set `store.master_key` to it.",
                    false => "It is in master.key: back that up.",
                };
                print(format_args!(
                    "{count} credential(s) are under the new master key. {next_step}"
                ))
            }
        }
    }
}

fn new_key(may_ask: bool) -> anyhow::Result<Option<MasterKey>> {
    let text = match std::env::var("LLM_GATEWAY_NEW_MASTER_KEY") {
        Ok(text) => Some(text),
        Err(_) => read_secret(may_ask.then_some("The new master key"))?,
    };
    let key = text.map(|text| text.parse()).transpose();
    key.map_err(|flaw| anyhow!("the new master key {flaw}"))
}
