//! A contender while it runs: pinned to its core, in a scratch folder, and made to show its work.

use std::fs::{self, File};
use std::io::Read;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Error, Result, anyhow, bail, ensure};
use memchr::memmem;
use tempfile::TempDir;
use tokio::time::{sleep, timeout};

use crate::client;
use crate::contender::{Contender, Program};
use crate::exchange::{CHAT_PATH, MODEL, Usage};
use crate::machine::Machine;
use crate::process::ProcessTree;

const CONFIG: &str = "config";
const STDERR: &str = "stderr.log";

/// Far longer than any step takes: only a proxy that sits on an answer reaches it.
const STALL: Duration = Duration::from_secs(30);

pub struct Proxy {
    name: &'static str,
    pub address: SocketAddr,
    // Declared before `folder`, so that it stops before its files go.
    pub process: ProcessTree,
    program: Program,
    folder: TempDir,
}

impl Proxy {
    pub async fn start(
        contender: &Contender,
        machine: &Machine,
        provider: SocketAddr,
    ) -> Result<Self> {
        // nginx can't listen on port 0, so borrow a free port from the kernel.
        let address = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
        let folder = TempDir::with_prefix("versus-nginx-")?;
        let config = contender.config(address, provider);
        fs::write(folder.path().join(CONFIG), config)?;

        let mut command = Command::new("taskset");
        command.args(["--cpu-list", &machine.proxy_core.to_string()]);
        match contender.program {
            Program::Nginx => command
                .arg(&machine.nginx)
                .args(["-p", ".", "-e", "stderr", "-c", CONFIG]),
            Program::Gateway => command
                .arg(&machine.gateway)
                .args(["run", CONFIG])
                .env_remove("RUST_LOG")
                .env("NO_PROXY", provider.ip().to_string()),
        };
        command
            .current_dir(&folder)
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(File::create(folder.path().join(STDERR))?);
        let mut proxy = Self {
            name: contender.name,
            address,
            process: ProcessTree::spawn(&mut command)?,
            program: contender.program,
            folder,
        };
        proxy.ready().await.map_err(|error| proxy.blame(error))?;
        Ok(proxy)
    }

    /// Bounds the time of some `work` with this proxy, and names the proxy if it fails.
    pub async fn watch<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        timeout(STALL, work)
            .await
            .with_context(|| format!("still not done after {STALL:?}"))
            .flatten()
            .map_err(|error| self.blame(error))
    }

    async fn ready(&mut self) -> Result<()> {
        let expected = match self.program {
            // It has no such route, but only its worker can refuse a request.
            Program::Nginx => 401,
            Program::Gateway => 200,
        };
        eventually(async || {
            if let Some(status) = self.process.exit_status()? {
                bail!("it ended with {status}");
            }
            let (status, _) = client::get(self.address, "/ready").await?;
            ensure!(status == expected, "/ready answered {status}");
            Ok(())
        })
        .await
        .context("it did not start")
    }

    /// Waits for a line in the access log for each of the `requests` served since the start.
    /// Reading the CPU after this charges a proxy for the logging that it puts off.
    pub async fn has_logged(&self, requests: u64) -> Result<()> {
        let (name, in_each_line) = match self.program {
            Program::Nginx => ("access.log", CHAT_PATH),
            Program::Gateway => (STDERR, MODEL),
        };
        let mut file = File::open(self.folder.path().join(name))?;
        let marker = memmem::Finder::new(in_each_line);
        let mut log = Vec::new();
        eventually(async || {
            file.read_to_end(&mut log)?;
            let lines = log.split(|&byte| byte == b'\n');
            let logged = lines.filter(|line| marker.find(line).is_some()).count() as u64;
            ensure!(
                logged == requests,
                "{logged} access lines for {requests} requests"
            );
            Ok(())
        })
        .await
    }

    /// Checks the gateway's metrics against the `requests` served since the start.
    pub async fn has_counted(&self, requests: u64, each: Usage) -> Result<()> {
        if self.program != Program::Gateway {
            return Ok(());
        }
        eventually(async || {
            let (status, page) = client::get(self.address, "/metrics").await?;
            ensure!(status == 200, "/metrics answered {status}");
            for (name, expected) in [
                ("llm_gateway_requests_total", requests),
                ("llm_gateway_tokens_prompt_total", requests * each.prompt),
                (
                    "llm_gateway_tokens_completion_total",
                    requests * each.completion,
                ),
            ] {
                let counted = total(str::from_utf8(&page)?, name);
                ensure!(
                    counted == expected as f64,
                    "{name} is {counted}, not {expected}"
                );
            }
            Ok(())
        })
        .await
    }

    /// Adds the proxy's name and the end of its stderr to an error.
    fn blame(&self, error: Error) -> Error {
        let log = fs::read_to_string(self.folder.path().join(STDERR)).unwrap_or_default();
        let lines: Vec<&str> = log.lines().collect();
        let tail = &lines[lines.len().saturating_sub(5)..];
        let quote: String = tail
            .iter()
            .flat_map(|line| ["\n  stderr: ", line])
            .collect();
        anyhow!("{}: {error:#}{quote}", self.name)
    }
}

/// The sum of a Prometheus counter over its labels.
fn total(page: &str, name: &str) -> f64 {
    page.lines()
        .filter_map(|line| line.strip_prefix(name)?.strip_prefix('{'))
        .filter_map(|series| series.rsplit(' ').next()?.parse::<f64>().ok())
        .sum()
}

/// Repeats a check for a few seconds, since logs and counters may trail the answers.
async fn eventually(mut check: impl AsyncFnMut() -> Result<()>) -> Result<()> {
    let deadline = Instant::now() + Duration::from_secs(5);
    loop {
        let outcome = check().await;
        if outcome.is_ok() || Instant::now() > deadline {
            return outcome;
        }
        sleep(Duration::from_millis(10)).await;
    }
}
