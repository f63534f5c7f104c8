//! `llm-gateway health`

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use clap::Args;
use http::Method;

use super::{block_on, print};
use crate::upstream::{BaseUrl, Client, Connector, Timeouts, Trust};

const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Args)]
pub struct Health {
    /// The gateway's address
    #[arg(long, env = "LLM_GATEWAY_URL", default_value = "http://127.0.0.1:8080")]
    url: BaseUrl,
    /// Certificates to trust beside the system's, in PEM format
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
}

impl Health {
    pub fn execute(self) -> anyhow::Result<()> {
        let trust = self.ca_file.map(|path| {
            let pem = std::fs::read(&path).with_context(|| path.display().to_string())?;
            Trust::from_pem(&pem).map_err(|flaw| anyhow!("{} {flaw}", path.display()))
        });
        let timeouts = Timeouts {
            connect: PATIENCE,
            first_byte: PATIENCE,
            idle: PATIENCE,
        };
        // People give the URL that their clients use, or the one that their probes do.
        let url = self.url.without_suffixes(&["/ready", "/health", "/v1"]);
        let client = Client::new(url.clone(), Connector::new(trust.transpose()?), timeouts);
        let status = block_on(async {
            let target = url.target("/ready", None);
            let answer = client.send(Method::GET, target, Default::default).await;
            Ok(answer
                .with_context(|| format!("{url} is not ready"))?
                .status())
        })?;
        ensure!(status == 200, "{url} is not ready: it answered {status}");
        print("ready")
    }
}
