//! `llm-gateway check`

use clap::Args;

use super::{ConfigArgument, note, print};
use crate::config::Source;

#[derive(Args)]
pub struct Check {
    #[command(flatten)]
    config: ConfigArgument,
}

impl Check {
    pub fn execute(self) -> anyhow::Result<()> {
        let path = self.config.path();
        let loaded = Source::new(path.clone(), None).load()?;
        for warning in &loaded.warnings {
            note(format_args!("warning: {warning}"));
        }
        let providers: Vec<_> = loaded.config.providers.names().collect();
        print(format_args!(
            "{} is valid. Keys: {}. Providers: {}.",
            path.display(),
            loaded.config.keys.count(),
            match providers.as_slice() {
                [] => "none".to_owned(),
                names => names.join(", "),
            },
        ))
    }
}
