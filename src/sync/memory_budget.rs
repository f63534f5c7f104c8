//! A memory limit that all buffered bodies share.

use std::future::poll_fn;
use std::mem;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;
use std::time::Duration;

use bytes::Bytes;
use http_body::Body;

use super::IdleTimeout;

/// The most that is allocated on the strength of a declared length alone.
const MAX_PREALLOCATED_BYTES: usize = 1 << 20;

#[derive(Clone, Default)]
pub struct MemoryBudget(Arc<MemoryCounters>);

#[derive(Default)]
struct MemoryCounters {
    limit: AtomicUsize,
    used: AtomicUsize,
}

pub enum CollectError<E> {
    /// The body is over its own size limit.
    TooLarge,
    /// The shared budget has no room for the body.
    Exhausted,
    /// No data arrived within the timeout.
    Stalled,
    Body(E),
}

impl MemoryBudget {
    pub fn set_limit(&self, bytes: usize) {
        self.0.limit.store(bytes, Relaxed);
    }

    pub fn lease(&self) -> MemoryLease {
        MemoryLease {
            counters: self.0.clone(),
            bytes: 0,
        }
    }

    /// Buffers a body. Its bytes count against the budget until the last slice of them is dropped.
    /// They count only as they arrive, so that a declared length alone takes nothing from other
    /// requests.
    pub async fn collect<B: Body<Data = Bytes> + Unpin>(
        &self,
        body: &mut B,
        max_bytes: usize,
        timeout: Duration,
    ) -> Result<Bytes, CollectError<B::Error>> {
        let declared = usize::try_from(body.size_hint().lower()).unwrap_or(usize::MAX);
        if declared > max_bytes {
            return Err(CollectError::TooLarge);
        }
        let mut lease = self.lease();
        let mut bytes = Vec::with_capacity(declared.min(MAX_PREALLOCATED_BYTES));
        let (mut idle, mut is_first_poll) = (IdleTimeout::new(timeout), true);
        while let Some(frame) = poll_fn(|cx| {
            let frame = Pin::new(&mut *body).poll_frame(cx);
            // A small body arrives with its headers, and hyper delivers it on the next poll.
            // Yielding once avoids creating a timer for it.
            if mem::take(&mut is_first_poll) && frame.is_pending() {
                cx.waker().wake_by_ref();
                return Poll::Pending;
            }
            idle.poll_progress(cx, frame)
        })
        .await
        .ok_or(CollectError::Stalled)?
        {
            let Ok(chunk) = frame.map_err(CollectError::Body)?.into_data() else {
                continue;
            };
            let total = bytes.len() + chunk.len();
            if total > max_bytes {
                return Err(CollectError::TooLarge);
            }
            if !lease.resize(total) {
                return Err(CollectError::Exhausted);
            }
            bytes.extend_from_slice(&chunk);
        }
        Ok(Bytes::from_owner(LeasedBytes {
            bytes,
            _lease: lease,
        }))
    }
}

/// A share of the budget, released on drop.
pub struct MemoryLease {
    counters: Arc<MemoryCounters>,
    bytes: usize,
}

impl MemoryLease {
    /// Returns false, and changes nothing, if the budget can't cover the growth.
    pub fn resize(&mut self, bytes: usize) -> bool {
        let MemoryCounters { limit, used } = &*self.counters;
        if bytes > self.bytes {
            let (growth, limit) = (bytes - self.bytes, limit.load(Relaxed));
            let fits = |used| Some(used + growth).filter(|&total| total <= limit);
            if used.fetch_update(Relaxed, Relaxed, fits).is_err() {
                return false;
            }
        } else if bytes < self.bytes {
            used.fetch_sub(self.bytes - bytes, Relaxed);
        }
        self.bytes = bytes;
        true
    }
}

impl Drop for MemoryLease {
    fn drop(&mut self) {
        self.resize(0);
    }
}

struct LeasedBytes {
    bytes: Vec<u8>,
    _lease: MemoryLease,
}

impl AsRef<[u8]> for LeasedBytes {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}
