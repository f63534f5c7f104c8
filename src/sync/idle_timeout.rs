//! A timeout that fires when there has been no progress for a while.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::time::{Instant, Sleep, sleep_until};

/// Resetting is free: the timer is rescheduled only when it fires before the current deadline.
pub struct IdleTimeout {
    timeout: Duration,
    idle_since: Option<Instant>,
    timer: Option<Pin<Box<Sleep>>>,
}

impl IdleTimeout {
    pub fn new(timeout: Duration) -> Self {
        Self {
            timeout,
            idle_since: None,
            timer: None,
        }
    }

    /// Records progress. The next idle period starts at the next poll.
    pub fn reset(&mut self) {
        self.idle_since = None;
    }

    pub fn poll_elapsed(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let deadline = *self.idle_since.get_or_insert_with(Instant::now) + self.timeout;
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

    /// Returns the value of `progress`, or `None` once it has been pending for the whole timeout.
    pub fn poll_progress<T>(&mut self, cx: &mut Context<'_>, progress: Poll<T>) -> Poll<Option<T>> {
        match progress {
            Poll::Ready(value) => {
                self.reset();
                Poll::Ready(Some(value))
            }
            Poll::Pending => self.poll_elapsed(cx).map(|()| None),
        }
    }
}
