//! `llm-gateway health`

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, ensure};
use clap::Args;
use http::Method;

use super::{block_on, print};
use crate::http_client::{BaseUrl, HttpClient, Timeouts};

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
        let timeouts = Timeouts {
            connect: PATIENCE,
            first_byte: PATIENCE,
            idle: PATIENCE,
        };
        // People give the URL that their clients use, or the one that their probes do.
        let url = self.url.without_suffixes(&["/ready", "/health", "/v1"]);
        let client = HttpClient::new(url.clone(), super::connector(self.ca_file)?, timeouts);
        let status = block_on(async {
            let target = url.target("/ready", None);
            let answer = client
                .send(Method::GET, target, None, Default::default)
                .await;
            Ok(answer
                .with_context(|| format!("{url} is not ready"))?
                .status())
        })?;
        ensure!(status == 200, "{url} is not ready: it answered {status}");
        print("ready")
    }
}
