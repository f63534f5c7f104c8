//! Notices that nothing has happened for a while.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::time::{Instant, Sleep, sleep_until};

/// A time-out that costs nothing to restart: the timer is moved only when it fires too soon.
pub struct IdleTimeout {
    poll_progress: Duration,
    since: Option<Instant>,
    timer: Option<Pin<Box<Sleep>>>,
}

impl IdleTimeout {
    pub fn new(limit: Duration) -> Self {
        Self {
            poll_progress: limit,
            since: None,
            timer: None,
        }
    }

    /// Something happened. The next silence starts at the next poll.
    pub fn reset(&mut self) {
        self.since = None;
    }

    pub fn poll_elapsed(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let deadline = *self.since.get_or_insert_with(Instant::now) + self.poll_progress;
        let timer = self
            .timer
            .get_or_insert_with(|| Box::pin(sleep_until(deadline)));
        loop {
            ready!(timer.as_mut().poll(cx));
            if timer.deadline() >= deadline {
                return Poll::Ready(());
            }
            timer.as_mut().reset(deadline);
        }
    }

    /// Passes `progress` on, or yields `None` once it has been pending for too long.
    pub fn limit<T>(&mut self, cx: &mut Context<'_>, progress: Poll<T>) -> Poll<Option<T>> {
        match progress {
            Poll::Ready(value) => {
                self.reset();
                Poll::Ready(Some(value))
            }
            Poll::Pending => self.poll_elapsed(cx).map(|()| None),
        }
    }
}
