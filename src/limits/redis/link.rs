//! This node's one connection to Redis. Calls go out in order, and many may be under way.
//!
//! It keeps its own account of what the node holds, to put that back if Redis has lost it.

use std::collections::HashMap;
use std::mem;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesOrdered;
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, ErrorKind, RedisError, RedisResult};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::sync::{mpsc, oneshot};
use uuid::Uuid;

use super::ClusterSettings;
use super::terms::Release;
use crate::limits::Balance;
use crate::moment::Moment;
use crate::sync::lock;

const SCRIPT: &str = concat!(
    include_str!("script/1_common.lua"),
    include_str!("script/2_claims.lua"),
    include_str!("script/3_rebuilding.lua"),
    include_str!("script/4_nodes.lua"),
);
const CALLS_PER_WRITE: usize = 256;
const BETWEEN_ATTEMPTS: Duration = Duration::from_millis(200);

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
    balances: Mutex<HashMap<Uuid, Balance>>,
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
        let mut pump = Pump {
            shared: shared.clone(),
            queue,
            calls: calls.downgrade(),
            held: HashMap::new(),
            has_doubt: false,
        };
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

    pub fn take_balances(&self) -> HashMap<Uuid, Balance> {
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

#[derive(Clone)]
struct Session {
    connection: MultiplexedConnection,
    script: Arc<str>,
    epoch: Arc<str>,
}

#[derive(Deserialize)]
struct Reply(
    Value,
    Vec<(String, u64, usize)>,
    Vec<(Uuid, Moment, u64, Moment)>,
);

impl Session {
    async fn open(shared: &Shared) -> RedisResult<Self> {
        let patience = Some(shared.settings.timeout);
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(patience)
            .set_response_timeout(patience);
        let mut connection = shared
            .settings
            .client()?
            .get_multiplexed_async_connection_with_config(&config)
            .await?;
        let script: String = redis::cmd("SCRIPT")
            .arg("LOAD")
            .arg(SCRIPT)
            .query_async(&mut connection)
            .await?;
        Ok(Self {
            connection,
            script: script.into(),
            epoch: "".into(),
        })
    }

    /// A reply is `None` if this node's epoch or lease has ended, and then nothing was done.
    async fn run(
        mut self,
        shared: &Shared,
        calls: Vec<Call>,
    ) -> RedisResult<Vec<(Call, Option<Reply>)>> {
        let (mut pipeline, node) = (redis::pipe(), shared.node.to_string());
        for call in &calls {
            let arguments = [
                call.operation,
                &shared.prefix,
                &node,
                &self.epoch,
                &call.input,
            ];
            pipeline
                .cmd("EVALSHA")
                .arg(&*self.script)
                .arg(0)
                .arg(&arguments);
        }
        let replies = self
            .connection
            .send_packed_commands(&pipeline, 0, calls.len())
            .await?;
        let read = |(call, reply): (Call, redis::Value)| {
            let reply = serde_json::from_value(as_json(reply.extract_error()?));
            Ok((
                call,
                reply.map_err(|_| {
                    RedisError::from((ErrorKind::Parse, "its answer makes no sense"))
                })?,
            ))
        };
        calls.into_iter().zip(replies).map(read).collect()
    }

    async fn one(&self, shared: &Shared, call: Call) -> RedisResult<Value> {
        let reply = self
            .clone()
            .run(shared, vec![call])
            .await?
            .pop()
            .and_then(|(_, reply)| reply);
        Ok(reply.map(|Reply(result, ..)| result).unwrap_or_default())
    }
}

struct Pump {
    shared: Arc<Shared>,
    queue: mpsc::UnboundedReceiver<Call>,
    calls: mpsc::WeakUnboundedSender<Call>,
    held: HashMap<String, u64>,
    /// Set from a failure until the next join: Redis may have missed a call, or lost its data.
    has_doubt: bool,
}

impl Pump {
    async fn run(mut self, mut session: RedisResult<Session>) {
        let url = self.shared.settings.url.clone();
        loop {
            let Err(error) = async { self.serve(session?).await }.await else {
                return;
            };
            self.shared.is_up.store(false, Relaxed);
            if !mem::replace(&mut self.has_doubt, true) {
                tracing::error!(
                    "{url} can't be used: {error}. Until it can, hard budgets and credits get 503, and \
                     rate limits count on each node alone. If this lasts, check `cluster.redis_url`"
                );
            }
            tokio::time::sleep(BETWEEN_ATTEMPTS).await;
            while let Ok(mut call) = self.queue.try_recv() {
                self.note_releases(&mut call);
            }
            session = self.connect().await;
            session
                .as_ref()
                .inspect(|_| tracing::info!("{url} works again"))
                .ok();
        }
    }

    async fn connect(&mut self) -> RedisResult<Session> {
        let mut session = Session::open(&self.shared).await?;
        self.join(&mut session).await?;
        self.shared.is_up.store(true, Relaxed);
        Ok(session)
    }

    async fn join(&mut self, session: &mut Session) -> RedisResult<()> {
        let mut input = self.shared.epoch_terms(self.has_doubt);
        input["held"] = json!(self.held);
        let epoch = session.one(&self.shared, Call::new("join", &input)).await?;
        (session.epoch, self.has_doubt) = (epoch.as_str().unwrap_or_default().into(), false);
        Ok(())
    }

    /// Until it fails, or nobody is left to call.
    async fn serve(&mut self, mut session: Session) -> RedisResult<()> {
        let (shared, mut under_way) = (self.shared.clone(), FuturesOrdered::new());
        let (mut calls, mut must_join) = (Vec::new(), false);
        loop {
            tokio::select! {
                biased;
                Some(replies) = under_way.next() => {
                    let replies: RedisResult<Vec<(Call, Option<Reply>)>> = replies;
                    for (call, reply) in replies? {
                        must_join |= reply.is_none();
                        self.deliver(call, reply);
                    }
                }
                count = self.queue.recv_many(&mut calls, CALLS_PER_WRITE), if !must_join => {
                    if count == 0 {
                        return Ok(());
                    }
                    calls.iter_mut().for_each(|call| self.note_releases(call));
                    under_way.push_back(session.clone().run(&shared, mem::take(&mut calls)));
                }
            }
            // Only now is it known all that the node holds.
            if must_join && under_way.is_empty() {
                self.join(&mut session).await?;
                must_join = false;
            }
        }
    }

    fn note_releases(&mut self, call: &mut Call) {
        for (counter, amount) in call.releases.drain(..) {
            match self.held.get_mut(&counter) {
                Some(held) if *held > amount => *held -= amount,
                _ => _ = self.held.remove(&counter),
            }
        }
    }

    fn deliver(&mut self, call: Call, reply: Option<Reply>) {
        let answer = reply.and_then(|Reply(result, granted, balances)| {
            for (counter, amount, _) in &granted {
                *self.held.entry(counter.clone()).or_default() += amount;
            }
            for (key, set_at, remaining, as_of) in balances {
                lock(&self.shared.balances).insert(
                    key,
                    Balance {
                        set_at,
                        remaining,
                        as_of,
                    },
                );
            }
            Some(Answer {
                result,
                granted,
                calls: self.calls.upgrade()?,
            })
        });
        if let Some(caller) = call.caller {
            let _ = caller.send(answer);
        }
    }
}

/// A script's answer has only these kinds.
fn as_json(value: redis::Value) -> Value {
    match value {
        redis::Value::Int(number) => number.into(),
        redis::Value::BulkString(text) => String::from_utf8_lossy(&text).into(),
        redis::Value::Array(items) => items.into_iter().map(as_json).collect(),
        _ => Value::Null,
    }
}
