//! Makes a proxy show its work: its access log, its metrics and its store must have every request.
//!
//! These wait for what trails the answers. So reading the CPU after them charges a proxy for the
//! work that it puts off.

use std::io::Read;

use anyhow::{Context, Result, ensure};
use memchr::memmem;

use crate::client;
use crate::contender::Program;
use crate::exchange::{CHAT_PATH, MODEL, Usage};
use crate::proxy::{Proxy, eventually};
use crate::store;

const DROPPED_ROWS: &str = "request_log_rows_dropped_total";

// Every count is of the requests served since the start.
impl Proxy {
    /// Each request is in the access log, and in the store if there is one: no row was dropped.
    pub async fn has_recorded(&self, requests: u64, each: Usage) -> Result<()> {
        let in_each_line = match self.contender.program {
            Program::Nginx => CHAT_PATH,
            Program::Peer(_) => return Ok(()),
            _ => &format!("model={MODEL}"),
        };
        self.has_logged(requests, in_each_line).await?;
        self.has_routed(requests).await?;
        if self.contender.store.is_some() {
            self.has_stored_totals(requests, each).await?;
            self.has_stored_rows(requests, each).await?;
        }
        Ok(())
    }

    /// No decision was left to the default route.
    pub async fn has_routed(&self, requests: u64) -> Result<()> {
        match self.contender.routing {
            Some(routing) => {
                self.has_logged(requests, &format!("method={}", routing.method()))
                    .await
            }
            None => Ok(()),
        }
    }

    pub async fn has_recorded_verifications(&self, calls: u64) -> Result<()> {
        self.has_logged(calls, "keys.verifyKey").await?;
        let mut store = self.open_store().await?;
        eventually(async || store::expect_verifications(&mut store, calls).await).await
    }

    pub async fn has_stored_totals(&self, requests: u64, each: Usage) -> Result<()> {
        let mut store = self.open_store().await?;
        eventually(async || store::expect_totals(&mut store, requests, each).await).await
    }

    pub async fn has_stored_rows(&self, rows: u64, each: Usage) -> Result<()> {
        let mut store = self.open_store().await?;
        eventually(async || store::expect_rows(&mut store, rows, each).await).await
    }

    /// Checks the gateway's metrics.
    pub async fn has_counted(&self, requests: u64, each: Usage) -> Result<()> {
        if self.contender.program != Program::Gateway {
            return Ok(());
        }
        eventually(async || {
            let page = self.metrics().await?;
            for (name, expected) in [
                ("requests_total", requests),
                ("tokens_prompt_total", requests * each.prompt),
                ("tokens_completion_total", requests * each.completion),
                (DROPPED_ROWS, 0),
            ] {
                let counted = total(&page, name)?;
                ensure!(counted == expected, "{name} is {counted}, not {expected}");
            }
            Ok(())
        })
        .await
    }

    pub async fn dropped_rows(&self) -> Result<u64> {
        total(&self.metrics().await?, DROPPED_ROWS)
    }

    async fn has_logged(&self, requests: u64, in_each_line: &str) -> Result<()> {
        ensure!(requests > 0, "no request was served");
        let mut file = self.access_log()?;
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

    async fn metrics(&self) -> Result<String> {
        let (status, page) = client::get(self.address, "/metrics").await?;
        ensure!(status == 200, "/metrics answered {status}");
        Ok(String::from_utf8(page.into())?)
    }
}

/// The sum of one of the gateway's counters over its labels.
fn total(page: &str, name: &str) -> Result<u64> {
    page.lines()
        .filter_map(|line| line.strip_prefix("llm_gateway_")?.strip_prefix(name))
        .filter(|series| series.starts_with(['{', ' ']))
        .filter_map(|series| series.rsplit(' ').next()?.parse::<u64>().ok())
        .reduce(|sum, count| sum + count)
        .with_context(|| format!("/metrics has no {name}"))
}
