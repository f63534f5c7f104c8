//! The other gateways, which `benches/peers` installs. They re-serialize requests and responses, so
//! only the text in them can be checked.

use std::fs;
use std::net::SocketAddr;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::exchange::PROVIDER_KEY;

#[derive(Clone, Copy, PartialEq)]
pub enum Peer {
    LiteLlm,
    Portkey,
}

impl Peer {
    pub fn config(self) -> &'static str {
        match self {
            Self::LiteLlm => include_str!("litellm.yaml"),
            Self::Portkey => "",
        }
    }

    /// Adds the peer's program and arguments to `command`. Fails if there is a route off this host.
    pub fn add_arguments<'a>(
        self,
        command: &'a mut Command,
        config: &str,
        listen: SocketAddr,
    ) -> Result<&'a mut Command> {
        let routes = fs::read_to_string("/proc/net/route")?;
        ensure!(
            routes
                .lines()
                .skip(1)
                .all(|route| route.starts_with("lo\t")),
            "a peer may reach only loopback; run `benches/peers`"
        );
        let (host, port) = (listen.ip().to_string(), listen.port().to_string());
        Ok(match self {
            Self::LiteLlm => command
                .args([
                    "litellm", "--config", config, "--host", &host, "--port", &port,
                ])
                .args(["--telemetry", "False"])
                .env("LITELLM_LOCAL_MODEL_COST_MAP", "True"),
            Self::Portkey => command.args(["gateway", "--headless", &format!("--port={port}")]),
        })
    }

    /// What follows `authorization: Bearer`. Portkey has no keys or config, so its client sends the
    /// provider's key and address in headers.
    pub fn credentials(self, key: &str, provider: SocketAddr) -> String {
        match self {
            Self::LiteLlm => key.to_owned(),
            Self::Portkey => format!(
                "{PROVIDER_KEY}\r\nx-portkey-provider: openai\r\n\
                 x-portkey-custom-host: http://{provider}/v1"
            ),
        }
    }
}

/// The role and content of each message in a request.
pub fn conversation(request: &[u8]) -> Result<Vec<[Value; 2]>> {
    let request: Value = serde_json::from_slice(request)?;
    let messages = request["messages"].as_array().context("no messages")?;
    ensure!(!messages.is_empty(), "no messages");
    Ok(Vec::from_iter(
        messages
            .iter()
            .map(|it| [it["role"].clone(), it["content"].clone()]),
    ))
}

/// The text of a completion, or of all the events of a stream.
pub fn completion_text(response: &[u8]) -> String {
    let documents = response.split(|&byte| byte == b'\n');
    let text = |line: &[u8]| {
        let document: Value =
            serde_json::from_slice(line.strip_prefix(b"data:").unwrap_or(line)).ok()?;
        let choice = &document["choices"][0];
        Some(
            choice.get("delta").unwrap_or(&choice["message"])["content"]
                .as_str()?
                .to_owned(),
        )
    };
    documents.filter_map(text).collect()
}
