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

/// Those that have been used.
static POOLS: Mutex<Vec<Weak<Pool>>> = Mutex::new(Vec::new());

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
            let mut pools = lock(&POOLS);
            pools.retain(|pool| pool.strong_count() > 0);
            pools.push(Arc::downgrade(self));
            tokio::spawn(sweep(Arc::downgrade(self)));
        });
        let mut shelf = lock(self.shelves.get_or_default());
        if shelf.len() < MAX_PER_THREAD {
            let since = Instant::now();
            shelf.push_back(Idle { connection, since });
        }
    }
}

/// For when file descriptors have run out. Says whether that has freed any.
pub fn close_idle_connections() -> bool {
    let pools = Vec::from_iter(lock(&POOLS).iter().filter_map(Weak::upgrade));
    let shelves = pools.iter().flat_map(|pool| &pool.shelves);
    shelves.map(|it| lock(it).drain(..).count()).sum::<usize>() > 0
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
