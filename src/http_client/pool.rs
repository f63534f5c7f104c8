//! The pool of idle connections. Each thread has its own queue, so that requests share no lock.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, Once, Weak};
use std::time::Duration;

use thread_local::ThreadLocal;
use tokio::time::{Instant, sleep};

use super::HttpConnection;
use crate::sync::lock;

/// Less than the one minute after which many load balancers drop an idle connection.
const MAX_IDLE: Duration = Duration::from_secs(45);
const SWEEP_INTERVAL: Duration = Duration::from_secs(5);
const MAX_PER_THREAD: usize = 1024;

/// Every pool that has held a connection, for [`close_idle_connections`].
static POOLS: Mutex<Vec<Weak<ConnectionPool>>> = Mutex::new(Vec::new());

pub struct ConnectionPool {
    /// Oldest first.
    queues: ThreadLocal<Mutex<VecDeque<IdleConnection>>>,
    sweeper: Once,
}

struct IdleConnection {
    connection: Box<HttpConnection>,
    since: Instant,
}

impl Default for ConnectionPool {
    fn default() -> Self {
        Self {
            queues: ThreadLocal::new(),
            sweeper: Once::new(),
        }
    }
}

impl ConnectionPool {
    /// The most recently used connection, from another thread's queue if this thread's is empty.
    pub fn take(&self) -> Option<Box<HttpConnection>> {
        let mut queues = self.queues.get().into_iter().chain(&self.queues);
        queues.find_map(|queue| {
            let mut queue = lock(queue);
            std::iter::from_fn(|| queue.pop_back())
                .find_map(|mut idle| idle.connection.is_idle().then_some(idle.connection))
        })
    }

    pub fn put(self: &Arc<Self>, mut connection: Box<HttpConnection>) {
        if !connection.is_idle() {
            return;
        }
        self.sweeper.call_once(|| {
            let mut pools = lock(&POOLS);
            pools.retain(|pool| pool.strong_count() > 0);
            pools.push(Arc::downgrade(self));
            tokio::spawn(sweep(Arc::downgrade(self)));
        });
        let mut queue = lock(self.queues.get_or_default());
        if queue.len() < MAX_PER_THREAD {
            let since = Instant::now();
            queue.push_back(IdleConnection { connection, since });
        }
    }
}

/// Closes every pool's idle connections, for when file descriptors have run out. Returns whether
/// there were any.
pub fn close_idle_connections() -> bool {
    let pools = Vec::from_iter(lock(&POOLS).iter().filter_map(Weak::upgrade));
    let queues = pools.iter().flat_map(|pool| &pool.queues);
    queues.map(|it| lock(it).drain(..).count()).sum::<usize>() > 0
}

async fn sweep(pool: Weak<ConnectionPool>) {
    loop {
        sleep(SWEEP_INTERVAL).await;
        let Some(pool) = pool.upgrade() else { return };
        for queue in &pool.queues {
            lock(queue)
                .retain_mut(|idle| idle.since.elapsed() < MAX_IDLE && idle.connection.is_idle());
        }
    }
}
