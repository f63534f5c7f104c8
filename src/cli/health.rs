//! `llm-gateway health`: checks a running gateway's `/ready`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, ensure};
use clap::Args;
use http::Method;

use super::{block_on, print};
use crate::http_client::{BaseUrl, HttpClient, Timeouts};

const TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Args)]
pub struct HealthCommand {
    /// The gateway's address
    #[arg(long, env = "LLM_GATEWAY_URL", default_value = "http://127.0.0.1:8080")]
    url: BaseUrl,
    /// A PEM file of certificates to trust, in addition to the system's
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
}

impl HealthCommand {
    pub fn execute(self) -> anyhow::Result<()> {
        let timeouts = Timeouts {
            connect: TIMEOUT,
            first_byte: TIMEOUT,
            idle: TIMEOUT,
        };
        // Users may pass their clients' base URL, or the URL of a health check.
        let url = self.url.without_suffixes(&["/ready", "/health", "/v1"]);
        let client = HttpClient::new(url.clone(), super::connector(self.ca_file)?, timeouts);
        let status = block_on(async {
            let target = url.target("/ready", None);
            let response = client
                .send(Method::GET, target, None, Default::default)
                .await;
            Ok(response
                .with_context(|| format!("{url} is not ready"))?
                .status())
        })?;
        ensure!(status == 200, "{url} is not ready: it returned {status}");
        print("ready")
    }
}
