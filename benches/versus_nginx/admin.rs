//! A client for the gateway's admin API, and the keys that the benchmark creates through it.

use std::net::SocketAddr;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::client::serialize;
use crate::http1::Connection;

pub const ADMIN_TOKEN: &str = "an-admin-token-for-the-benchmark-alone";
pub const KEYS_PATH: &str = "/api/v1/ai/virtual-keys";

pub struct Admin {
    address: SocketAddr,
    connection: Connection,
}

impl Admin {
    pub async fn connect(address: SocketAddr) -> Result<Self> {
        let connection = Connection::open(address).await?;
        Ok(Self {
            address,
            connection,
        })
    }

    /// Returns the response's `data`.
    pub async fn post(&mut self, path: &str, body: &Value) -> Result<Value> {
        data(&self.send("POST", path, &body.to_string()).await?)
    }

    /// Returns the unparsed response body, or an error unless the status is a success.
    pub async fn send(&mut self, method: &str, path: &str, body: &str) -> Result<String> {
        let request = serialize(method, path, self.address, ADMIN_TOKEN, body);
        self.connection.write(&request).await?;
        let (status, framing) = self.connection.response_head().await?;
        let response = String::from_utf8(self.connection.body(framing).await?.into())?;
        ensure!(
            status < 300,
            "{method} {path} returned {status}: {response}"
        );
        Ok(response)
    }
}

pub fn data(response: &str) -> Result<Value> {
    let mut response: Value = serde_json::from_str(response)?;
    Ok(response.get_mut("data").context("no `data`")?.take())
}

/// A key with an allowlist, a rate limit and a hard budget, none of which the load reaches.
pub fn key_settings(name: &str) -> Value {
    json!({
        "name": name,
        "allowedModels": ["gpt-*"],
        "limits": {"requestsPerMinute": 100_000_000},
        "budgets": [{"usd": 1000, "period": "month", "mode": "hard"}],
    })
}

/// The secret of the `n`th stored key.
pub fn key_secret(n: usize) -> String {
    format!("sk-gw-{n:064x}")
}

pub fn key_sha256(n: usize) -> String {
    hex::encode(Sha256::digest(key_secret(n)))
}
