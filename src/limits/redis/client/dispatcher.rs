//! The task that sends script calls to Redis, and reconnects after a failure.
//!
//! It keeps its own record of this node's holds, so that it can restore them if Redis loses them.

use std::collections::HashMap;
use std::mem;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesOrdered;
use redis::RedisResult;
use serde_json::json;
use tokio::sync::mpsc;

use super::connection::{ScriptConnection, ScriptReply};
use super::{ClientState, ScriptCall, ScriptResult};
use crate::limits::CreditBalance;
use crate::sync::lock;

const CALLS_PER_WRITE: usize = 256;
const RECONNECT_DELAY: Duration = Duration::from_millis(200);

pub struct Dispatcher {
    state: Arc<ClientState>,
    queue: mpsc::UnboundedReceiver<ScriptCall>,
    calls: mpsc::WeakUnboundedSender<ScriptCall>,
    held: HashMap<String, u64>,
    /// True from a failure until the next join: Redis may have missed a call, or lost its data.
    may_have_lost_counts: bool,
}

impl Dispatcher {
    pub fn new(
        state: Arc<ClientState>,
        queue: mpsc::UnboundedReceiver<ScriptCall>,
        calls: mpsc::WeakUnboundedSender<ScriptCall>,
    ) -> Self {
        Self {
            state,
            queue,
            calls,
            held: HashMap::new(),
            may_have_lost_counts: false,
        }
    }

    pub async fn run(mut self, mut connection: RedisResult<ScriptConnection>) {
        let url = self.state.settings.url.clone();
        loop {
            let Err(error) = async { self.serve(connection?).await }.await else {
                return;
            };
            self.state.is_up.store(false, Relaxed);
            if !mem::replace(&mut self.may_have_lost_counts, true) {
                tracing::error!(
                    "{url} can't be used: {error}. Until it can, hard budgets and credits get 503, and \
                     rate limits count on each node alone. If this lasts, check `cluster.redis_url`"
                );
            }
            tokio::time::sleep(RECONNECT_DELAY).await;
            while let Ok(mut call) = self.queue.try_recv() {
                self.record_releases(&mut call);
            }
            connection = self.connect().await;
            if connection.is_ok() {
                tracing::info!("{url} works again");
            }
        }
    }

    pub async fn connect(&mut self) -> RedisResult<ScriptConnection> {
        let mut connection = ScriptConnection::open(&self.state).await?;
        self.join(&mut connection).await?;
        self.state.is_up.store(true, Relaxed);
        Ok(connection)
    }

    async fn join(&mut self, connection: &mut ScriptConnection) -> RedisResult<()> {
        let mut input = self.state.membership_input(self.may_have_lost_counts);
        input["held"] = json!(self.held);
        let epoch = connection
            .run_one(&self.state, ScriptCall::new("join", &input))
            .await?;
        (connection.epoch, self.may_have_lost_counts) =
            (epoch.as_str().unwrap_or_default().into(), false);
        Ok(())
    }

    /// Sends calls until the connection fails or the client is dropped.
    async fn serve(&mut self, mut connection: ScriptConnection) -> RedisResult<()> {
        let (state, mut in_flight) = (self.state.clone(), FuturesOrdered::new());
        let (mut calls, mut must_join) = (Vec::new(), false);
        loop {
            tokio::select! {
                biased;
                Some(replies) = in_flight.next() => {
                    let replies: RedisResult<Vec<(ScriptCall, Option<ScriptReply>)>> = replies;
                    for (call, reply) in replies? {
                        must_join |= reply.is_none();
                        self.deliver(call, reply);
                    }
                }
                count = self.queue.recv_many(&mut calls, CALLS_PER_WRITE), if !must_join => {
                    if count == 0 {
                        return Ok(());
                    }
                    calls.iter_mut().for_each(|call| self.record_releases(call));
                    in_flight.push_back(connection.clone().run(&state, mem::take(&mut calls)));
                }
            }
            // `self.held` is complete only once every call in flight has returned.
            if must_join && in_flight.is_empty() {
                self.join(&mut connection).await?;
                must_join = false;
            }
        }
    }

    fn record_releases(&mut self, call: &mut ScriptCall) {
        for (counter, amount) in call.releases.drain(..) {
            match self.held.get_mut(&counter) {
                Some(held) if *held > amount => *held -= amount,
                _ => _ = self.held.remove(&counter),
            }
        }
    }

    fn deliver(&mut self, call: ScriptCall, reply: Option<ScriptReply>) {
        let result = reply.and_then(|ScriptReply(result, granted, balances)| {
            for (counter, amount, _) in &granted {
                *self.held.entry(counter.clone()).or_default() += amount;
            }
            for (key, set_at, remaining, as_of) in balances {
                lock(&self.state.balances).insert(
                    key,
                    CreditBalance {
                        set_at,
                        remaining,
                        as_of,
                    },
                );
            }
            Some(ScriptResult {
                result,
                granted,
                calls: self.calls.upgrade()?,
            })
        });
        if let Some(reply_to) = call.reply_to {
            let _ = reply_to.send(result);
        }
    }
}
