//! Limits connections and requests, so that neither load nor idle clients can exhaust the process's
//! file descriptors.
//!
//! A client connection takes one descriptor, and an active request takes a second for its upstream.
//! More connections are allowed than requests, so a new client can always connect, if only to get a
//! 503.

use std::collections::HashMap;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use tokio::task::AbortHandle;
use tokio::time::{Instant, sleep};

use super::lock;

/// Descriptors set aside for the listeners, the store, the log and the runtime.
const RESERVED_DESCRIPTORS: usize = 64;
/// How long a connection may be idle before it can be closed to make room for a new one.
const IDLE_GRACE: Duration = Duration::from_secs(1);

pub struct ConnectionLimiter {
    max_connections: usize,
    max_requests: usize,
    requests: AtomicUsize,
    /// The open connections, keyed by the permit's memory address.
    permits: Mutex<HashMap<usize, Arc<ConnectionPermit>>>,
}

/// One connection's slot, which is held until the connection's task ends.
pub struct ConnectionPermit {
    limiter: &'static ConnectionLimiter,
    activity: Mutex<ConnectionActivity>,
    task: OnceLock<AbortHandle>,
}

struct ConnectionActivity {
    requests: usize,
    /// When the connection was accepted, or its last request ended.
    idle_since: Instant,
}

/// Counts a fully received request as active, until its response ends and this is dropped.
pub struct ActiveRequest(Arc<ConnectionPermit>);

/// Frees a connection's slot when its task ends or is aborted.
struct SlotGuard(Arc<ConnectionPermit>);

impl ConnectionLimiter {
    pub fn new(descriptors: usize) -> Self {
        let usable = descriptors.saturating_sub(RESERVED_DESCRIPTORS).max(32);
        let max_requests = (usable - (usable / 20).max(16)) / 2;
        Self {
            max_connections: usable - max_requests,
            max_requests,
            requests: AtomicUsize::new(0),
            permits: Mutex::default(),
        }
    }

    pub fn max_requests(&self) -> usize {
        self.max_requests
    }

    /// Waits for a free slot, and then spawns the task that serves a new connection.
    pub async fn spawn_connection<F>(&'static self, serve: impl FnOnce(Arc<ConnectionPermit>) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        while lock(&self.permits).len() >= self.max_connections {
            self.close_longest_idle();
            sleep(Duration::from_millis(10)).await;
        }
        let permit = Arc::new(ConnectionPermit {
            limiter: self,
            activity: Mutex::new(ConnectionActivity {
                requests: 0,
                idle_since: Instant::now(),
            }),
            task: OnceLock::new(),
        });
        lock(&self.permits).insert(Arc::as_ptr(&permit).addr(), permit.clone());
        let (guard, connection) = (SlotGuard(permit.clone()), Box::pin(serve(permit.clone())));
        let task = tokio::spawn(async move {
            connection.await;
            drop(guard);
        });
        permit.task.get_or_init(|| task.abort_handle());
    }

    /// Closes a batch of idle connections, so that the scan is not repeated for each new
    /// connection.
    fn close_longest_idle(&self) {
        let now = Instant::now();
        let overdue = |permit: &Arc<ConnectionPermit>| {
            let activity = lock(&permit.activity);
            let is_overdue = activity.requests == 0 && now - activity.idle_since >= IDLE_GRACE;
            is_overdue.then(|| (activity.idle_since, permit.clone()))
        };
        let mut idle: Vec<_> = lock(&self.permits).values().filter_map(overdue).collect();
        idle.sort_unstable_by_key(|(since, _)| *since);
        idle.truncate(self.max_connections / 16);
        for task in idle.iter().filter_map(|(_, permit)| permit.task.get()) {
            task.abort();
        }
    }
}

impl ConnectionPermit {
    pub fn begin_request(self: &Arc<Self>) -> ActiveRequest {
        lock(&self.activity).requests += 1;
        self.limiter.requests.fetch_add(1, Relaxed);
        ActiveRequest(self.clone())
    }

    /// Whether there are more active requests than descriptors for their upstream connections.
    pub fn is_overloaded(&self) -> bool {
        self.limiter.requests.load(Relaxed) > self.limiter.max_requests
    }
}

impl Drop for ActiveRequest {
    fn drop(&mut self) {
        self.0.limiter.requests.fetch_sub(1, Relaxed);
        let mut activity = lock(&self.0.activity);
        (activity.requests, activity.idle_since) = (activity.requests - 1, Instant::now());
    }
}

impl Drop for SlotGuard {
    fn drop(&mut self) {
        lock(&self.0.limiter.permits).remove(&Arc::as_ptr(&self.0).addr());
    }
}
