//! Waiting and accounting primitives that are cheap enough to touch on every stream event.

mod cancel_signal;
mod connection_limiter;
mod idle_timeout;
mod memory_budget;
mod writing;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use cancel_signal::{CancelSignal, Cancelled};
pub use connection_limiter::{ActiveRequest, ConnectionLimiter, ConnectionPermit};
pub use idle_timeout::IdleTimeout;
pub use memory_budget::{CollectError, MemoryBudget, MemoryLease};
pub use writing::{WriteBatching, poll_write_slices};

/// Locks a mutex whose holders leave its data sound at every step, so that poison means nothing.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
