//! This node's one connection to Redis. Calls go out in order, and many may be under way.

mod pump;
mod session;

use std::collections::HashMap;
use std::mem;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use redis::RedisResult;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio::sync::{mpsc, oneshot};
use uuid::Uuid;

use super::ClusterSettings;
use super::terms::Release;
use crate::limits::CreditBalance;
use crate::sync::lock;
use pump::Pump;
use session::Session;

pub struct Down;

pub struct Link {
    calls: mpsc::UnboundedSender<Call>,
    shared: Arc<Shared>,
}

struct Shared {
    settings: ClusterSettings,
    prefix: String,
    node: Uuid,
    is_up: AtomicBool,
    /// The latest that Redis has told of each key's credits, until the books take them.
    balances: Mutex<HashMap<Uuid, CreditBalance>>,
}

struct Call {
    operation: &'static str,
    input: String,
    releases: Vec<(String, u64)>,
    /// Told `None` if the call is to be made again. It is dropped if Redis is down.
    caller: Option<oneshot::Sender<Option<Answer>>>,
}

pub struct Answer {
    result: Value,
    /// Each counter with its amount and the index of its ask. What is not taken out is given back.
    pub granted: Vec<(String, u64, usize)>,
    calls: mpsc::UnboundedSender<Call>,
}

impl Answer {
    pub fn read<T: DeserializeOwned>(&mut self) -> Result<T, Down> {
        serde_json::from_value(self.result.take()).or(Err(Down))
    }
}

/// Its caller may have hung up meanwhile.
impl Drop for Answer {
    fn drop(&mut self) {
        if !self.granted.is_empty() {
            let releases = self
                .granted
                .drain(..)
                .map(|(counter, amount, _)| (counter, amount));
            let _ = self.calls.send(Call::settling(Release {
                releases: releases.collect(),
                ..Release::default()
            }));
        }
    }
}

impl Call {
    fn new(operation: &'static str, input: &impl Serialize) -> Self {
        let input = serde_json::to_string(input).expect("its keys are text");
        Self {
            operation,
            input,
            releases: Vec::new(),
            caller: None,
        }
    }

    fn settling(release: Release<'_>) -> Self {
        let call = Self::new("settle", &release);
        Self {
            releases: release.releases,
            ..call
        }
    }
}

impl Link {
    /// A Redis that refuses this node is an error. One that can't be reached is tried until it can.
    pub async fn open(
        settings: &ClusterSettings,
        prefix: String,
        node: Uuid,
    ) -> anyhow::Result<Self> {
        let (calls, queue) = mpsc::unbounded_channel();
        let shared = Arc::new(Shared {
            settings: settings.clone(),
            prefix,
            node,
            is_up: false.into(),
            balances: Mutex::default(),
        });
        let mut pump = Pump::new(shared.clone(), queue, calls.downgrade());
        let session = match pump.connect().await {
            Err(error) if !error.is_io_error() || error.to_string().contains("certificate") => {
                anyhow::bail!(
                    "can't use {}: {error}. Check `cluster.redis_url`.",
                    settings.url
                )
            }
            session => session,
        };
        tokio::spawn(pump.run(session));
        Ok(Self { calls, shared })
    }

    pub fn is_up(&self) -> bool {
        self.shared.is_up.load(Relaxed)
    }

    pub async fn call(
        &self,
        operation: &'static str,
        input: &impl Serialize,
    ) -> Result<Answer, Down> {
        while self.is_up() {
            let (caller, answer) = oneshot::channel();
            let call = Call {
                caller: Some(caller),
                ..Call::new(operation, input)
            };
            self.calls.send(call).or(Err(Down))?;
            if let Some(answer) = answer.await.or(Err(Down))? {
                return Ok(answer);
            }
        }
        Err(Down)
    }

    /// Without waiting. If it is lost, the counts are rebuilt.
    pub fn send(&self, operation: &'static str, input: &impl Serialize) {
        let _ = self.calls.send(Call::new(operation, input));
    }

    pub fn settle(&self, release: Release<'_>) {
        let _ = self.calls.send(Call::settling(release));
    }

    pub fn take_balances(&self) -> HashMap<Uuid, CreditBalance> {
        mem::take(&mut *lock(&self.shared.balances))
    }

    /// On a connection of its own, since the usual one ends with the requests.
    pub async fn leave(&self, has_doubt: bool) -> RedisResult<()> {
        let input = self.shared.epoch_terms(has_doubt || !self.is_up());
        Session::open(&self.shared)
            .await?
            .one(&self.shared, Call::new("leave", &input))
            .await
            .map(drop)
    }
}

impl Shared {
    fn epoch_terms(&self, has_doubt: bool) -> Value {
        json!({
            "has_doubt": has_doubt,
            "fresh_epoch": format!("{:016x}", rand::random::<u64>()),
            "grace": self.settings.grace().as_millis() as u64,
            "lease": self.settings.lease.as_millis() as u64,
        })
    }
}
