//! Waiting and accounting primitives that are cheap enough to touch on every stream event.

mod allowance;
mod latch;
mod room;
mod silence;
mod writing;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use allowance::{Allowance, CollectError, Lease};
pub use latch::{Latch, Tripped};
pub use room::{Room, Seat, Work};
pub use silence::Silence;
pub use writing::{WriteTurn, poll_write_slices};

/// Locks a mutex whose holders leave its data sound at every step, so that poison means nothing.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
