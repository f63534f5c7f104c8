//! The task that takes calls to Redis, and connects again when it must.
//!
//! It keeps its own account of what the node holds, to put that back if Redis has lost it.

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

use super::session::{Reply, Session};
use super::{Answer, Call, Shared};
use crate::limits::CreditBalance;
use crate::sync::lock;

const CALLS_PER_WRITE: usize = 256;
const BETWEEN_ATTEMPTS: Duration = Duration::from_millis(200);

pub struct Pump {
    shared: Arc<Shared>,
    queue: mpsc::UnboundedReceiver<Call>,
    calls: mpsc::WeakUnboundedSender<Call>,
    held: HashMap<String, u64>,
    /// Set from a failure until the next join: Redis may have missed a call, or lost its data.
    has_doubt: bool,
}

impl Pump {
    pub fn new(
        shared: Arc<Shared>,
        queue: mpsc::UnboundedReceiver<Call>,
        calls: mpsc::WeakUnboundedSender<Call>,
    ) -> Self {
        Self {
            shared,
            queue,
            calls,
            held: HashMap::new(),
            has_doubt: false,
        }
    }

    pub async fn run(mut self, mut session: RedisResult<Session>) {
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
            if session.is_ok() {
                tracing::info!("{url} works again");
            }
        }
    }

    pub async fn connect(&mut self) -> RedisResult<Session> {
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
                    CreditBalance {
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
