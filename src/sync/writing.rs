//! Makes socket writes cheap.
//!
//! The gateway's code and the kernel's push each other out of the CPU's caches. So when several
//! requests are ready, each does its own work and then waits behind the others for its write.

use std::cell::{Cell, RefCell};
use std::io::{self, IoSlice};
use std::mem;
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::AsyncWrite;
use tokio::net::TcpStream;

/// Up to here, a copy and `send` cost less than `writev`, which goes through the file layer.
const MAX_GATHERED_BYTES: usize = 4096;

thread_local! {
    static HAS_WRITTEN_SINCE_WAKING: Cell<bool> = const { Cell::new(false) };
    static GATHERED: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

#[derive(Default)]
pub struct WriteBatching {
    has_waited: bool,
}

impl WriteBatching {
    /// A thread's first write after a sleep goes at once, so that a lone request never waits.
    pub fn on_thread_wake() {
        HAS_WRITTEN_SINCE_WAKING.set(false);
    }

    pub fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if mem::take(&mut self.has_waited) || !HAS_WRITTEN_SINCE_WAKING.replace(true) {
            return Poll::Ready(());
        }
        self.has_waited = true;
        cx.waker().wake_by_ref();
        Poll::Pending
    }
}

pub fn poll_write_slices(
    stream: &mut TcpStream,
    cx: &mut Context<'_>,
    slices: &[IoSlice<'_>],
) -> Poll<io::Result<usize>> {
    if slices.iter().map(|slice| slice.len()).sum::<usize>() > MAX_GATHERED_BYTES {
        return Pin::new(stream).poll_write_vectored(cx, slices);
    }
    GATHERED.with_borrow_mut(|bytes| {
        bytes.clear();
        slices.iter().for_each(|it| bytes.extend_from_slice(it));
        Pin::new(stream).poll_write(cx, bytes)
    })
}
