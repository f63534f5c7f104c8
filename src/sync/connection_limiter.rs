//! Shares out the process's file descriptors, so that neither load nor idlers can use them up.
//!
//! A connection takes one, and a request at work takes a second for its provider. There are seats for
//! more connections than requests, so a newcomer always gets in, if only to be refused.

use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use tokio::task::AbortHandle;
use tokio::time::{Instant, sleep};

use super::lock;

/// For the listeners, the store, the log and the runtime.
const RESERVED_DESCRIPTORS: usize = 64;
/// How long a client may keep its connection waiting while others need a seat.
const GRACE: Duration = Duration::from_secs(1);

pub struct ConnectionLimiter {
    max_connections: usize,
    max_requests: usize,
    requests: AtomicUsize,
    /// By their addresses.
    seats: Mutex<HashMap<usize, Arc<ConnectionPermit>>>,
}

/// One connection's place.
pub struct ConnectionPermit {
    room: &'static ConnectionLimiter,
    state: Mutex<State>,
    task: OnceLock<AbortHandle>,
}

struct State {
    requests: usize,
    /// When it came, or its last request ended.
    waiting_since: Instant,
}

/// A request that has arrived whole, until its answer has ended.
pub struct ActiveRequest(Arc<ConnectionPermit>);

struct Occupant(Arc<ConnectionPermit>);

impl ConnectionLimiter {
    pub fn new(descriptors: usize) -> Self {
        let usable = descriptors.saturating_sub(RESERVED_DESCRIPTORS).max(32);
        let max_requests = (usable - (usable / 20).max(16)) / 2;
        Self {
            max_connections: usable - max_requests,
            max_requests,
            requests: AtomicUsize::new(0),
            seats: Mutex::default(),
        }
    }

    pub fn max_requests(&self) -> usize {
        self.max_requests
    }

    /// Spawns the task of a new connection, as soon as there is a seat for it.
    pub async fn admit<F>(&'static self, serve: impl FnOnce(Arc<ConnectionPermit>) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        while lock(&self.seats).len() >= self.max_connections {
            self.close_longest_waiting();
            sleep(Duration::from_millis(10)).await;
        }
        let seat = Arc::new(ConnectionPermit {
            room: self,
            state: Mutex::new(State {
                requests: 0,
                waiting_since: Instant::now(),
            }),
            task: OnceLock::new(),
        });
        lock(&self.seats).insert(Arc::as_ptr(&seat).addr(), seat.clone());
        let (occupant, serving) = (Occupant(seat.clone()), Box::pin(serve(seat.clone())));
        let task = tokio::spawn(async move {
            serving.await;
            drop(occupant);
        });
        seat.task.get_or_init(|| task.abort_handle());
    }

    /// Several at a time, so that the search is not made for each newcomer.
    fn close_longest_waiting(&self) {
        let now = Instant::now();
        let overdue = |seat: &Arc<ConnectionPermit>| {
            let state = lock(&seat.state);
            let is_overdue = state.requests == 0 && now - state.waiting_since >= GRACE;
            is_overdue.then(|| (state.waiting_since, seat.clone()))
        };
        let mut waiting: Vec<_> = lock(&self.seats).values().filter_map(overdue).collect();
        waiting.sort_unstable_by_key(|(since, _)| *since);
        waiting.truncate(self.max_connections / 16);
        for task in waiting.iter().filter_map(|(_, seat)| seat.task.get()) {
            task.abort();
        }
    }
}

impl ConnectionPermit {
    pub fn begin_request(self: &Arc<Self>) -> ActiveRequest {
        lock(&self.state).requests += 1;
        self.room.requests.fetch_add(1, Relaxed);
        ActiveRequest(self.clone())
    }

    /// Whether more requests are at work than could each have a connection to a provider.
    pub fn is_overloaded(&self) -> bool {
        self.room.requests.load(Relaxed) > self.room.max_requests
    }
}

impl Drop for ActiveRequest {
    fn drop(&mut self) {
        self.0.room.requests.fetch_sub(1, Relaxed);
        let mut state = lock(&self.0.state);
        (state.requests, state.waiting_since) = (state.requests - 1, Instant::now());
    }
}

impl Drop for Occupant {
    fn drop(&mut self) {
        lock(&self.0.room.seats).remove(&Arc::as_ptr(&self.0).addr());
    }
}
