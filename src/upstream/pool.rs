//! Idle connections. Each thread has its own, so that requests share no lock.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, Once, Weak};
use std::time::Duration;

use thread_local::ThreadLocal;
use tokio::time::{Instant, sleep};

use super::Connection;
use crate::sync::lock;

/// Under the minute after which many load balancers forget a connection.
const MAX_IDLE: Duration = Duration::from_secs(45);
const SWEEP_INTERVAL: Duration = Duration::from_secs(5);
const MAX_PER_THREAD: usize = 1024;

pub struct Pool {
    /// Oldest first.
    shelves: ThreadLocal<Mutex<VecDeque<Idle>>>,
    sweeper: Once,
}

struct Idle {
    connection: Box<Connection>,
    since: Instant,
}

impl Default for Pool {
    fn default() -> Self {
        Self {
            shelves: ThreadLocal::new(),
            sweeper: Once::new(),
        }
    }
}

impl Pool {
    /// The connection that was used last, from another thread's shelf if this one's is bare.
    pub fn take(&self) -> Option<Box<Connection>> {
        let mut shelves = self.shelves.get().into_iter().chain(&self.shelves);
        shelves.find_map(|shelf| {
            let mut shelf = lock(shelf);
            std::iter::from_fn(|| shelf.pop_back())
                .find_map(|mut idle| idle.connection.is_idle().then_some(idle.connection))
        })
    }

    pub fn put(self: &Arc<Self>, mut connection: Box<Connection>) {
        if !connection.is_idle() {
            return;
        }
        self.sweeper.call_once(|| {
            tokio::spawn(sweep(Arc::downgrade(self)));
        });
        let mut shelf = lock(self.shelves.get_or_default());
        if shelf.len() < MAX_PER_THREAD {
            let since = Instant::now();
            shelf.push_back(Idle { connection, since });
        }
    }
}

async fn sweep(pool: Weak<Pool>) {
    loop {
        sleep(SWEEP_INTERVAL).await;
        let Some(pool) = pool.upgrade() else { return };
        for shelf in &pool.shelves {
            lock(shelf)
                .retain_mut(|idle| idle.since.elapsed() < MAX_IDLE && idle.connection.is_idle());
        }
    }
}
