//! The one memory allowance that all buffered bodies share.

use std::future::poll_fn;
use std::mem;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::Poll;
use std::time::Duration;

use bytes::Bytes;
use http_body::Body;

use super::IdleTimeout;

/// How far a declared length is believed before the bytes come.
const MAX_RESERVED_BYTES: usize = 1 << 20;

#[derive(Clone, Default)]
pub struct MemoryBudget(Arc<Balance>);

#[derive(Default)]
struct Balance {
    limit: AtomicUsize,
    used: AtomicUsize,
}

pub enum CollectError<E> {
    TooLarge,
    Exhausted,
    Stalled,
    Body(E),
}

impl MemoryBudget {
    pub fn set_limit(&self, bytes: usize) {
        self.0.limit.store(bytes, Relaxed);
    }

    pub fn lease(&self) -> MemoryLease {
        MemoryLease {
            account: self.0.clone(),
            bytes: 0,
        }
    }

    /// Buffers a body. Its bytes count from when they arrive, so that a declared length takes
    /// nothing from others, until the last slice of them is dropped.
    pub async fn collect<B: Body<Data = Bytes> + Unpin>(
        &self,
        body: &mut B,
        max_bytes: usize,
        patience: Duration,
    ) -> Result<Bytes, CollectError<B::Error>> {
        let declared = usize::try_from(body.size_hint().lower()).unwrap_or(usize::MAX);
        if declared > max_bytes {
            return Err(CollectError::TooLarge);
        }
        let mut lease = self.lease();
        let mut bytes = Vec::with_capacity(declared.min(MAX_RESERVED_BYTES));
        let (mut silence, mut is_first_poll) = (IdleTimeout::new(patience), true);
        while let Some(frame) = poll_fn(|cx| {
            let frame = Pin::new(&mut *body).poll_frame(cx);
            // A small body came with its head, and hyper hands it over next. That needs no timer.
            if mem::take(&mut is_first_poll) && frame.is_pending() {
                cx.waker().wake_by_ref();
                return Poll::Pending;
            }
            silence.limit(cx, frame)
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
        Ok(Bytes::from_owner(Leased {
            bytes,
            _lease: lease,
        }))
    }
}

/// A share of the allowance, given back on drop.
pub struct MemoryLease {
    account: Arc<Balance>,
    bytes: usize,
}

impl MemoryLease {
    /// False, with nothing changed, if the allowance can't cover the growth.
    pub fn resize(&mut self, bytes: usize) -> bool {
        let Balance { limit, used } = &*self.account;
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

struct Leased {
    bytes: Vec<u8>,
    _lease: MemoryLease,
}

impl AsRef<[u8]> for Leased {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}
