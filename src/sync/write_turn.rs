//! Lets a busy thread do its socket writes one after another.
//!
//! The gateway's code and the kernel's push each other out of the CPU's caches. So when several
//! requests are ready, each does its own work and then waits behind the others for its write.

use std::cell::Cell;
use std::mem;
use std::task::{Context, Poll};

thread_local! {
    static HAS_WRITTEN_SINCE_WAKING: Cell<bool> = const { Cell::new(false) };
}

#[derive(Default)]
pub struct WriteTurn {
    has_waited: bool,
}

impl WriteTurn {
    /// A thread's first write after a sleep goes at once, so that a lone request never waits.
    pub fn note_thread_woke() {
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
