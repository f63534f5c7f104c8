//! A one-time cancellation signal with a reason, which any number of tasks can await.

use std::pin::Pin;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, Waker};

use tokio::sync::Notify;
use tokio::sync::futures::OwnedNotified;

#[derive(Clone)]
pub struct CancelSignal<T> {
    reason: Arc<OnceLock<T>>,
    notify: Arc<Notify>,
}

impl<T> Default for CancelSignal<T> {
    fn default() -> Self {
        Self {
            reason: Arc::default(),
            notify: Arc::default(),
        }
    }
}

impl<T: Copy> CancelSignal<T> {
    /// If called again, the first reason is kept.
    pub fn cancel(&self, reason: T) {
        self.reason.get_or_init(|| reason);
        self.notify.notify_waiters();
    }

    pub fn reason(&self) -> Option<T> {
        self.reason.get().copied()
    }

    pub fn cancelled(&self) -> Cancelled<T> {
        Cancelled {
            notified: Box::pin(self.notify.clone().notified_owned()),
            reason: self.reason.clone(),
            registered: None,
        }
    }
}

/// Resolves to the reason. Locks only to register a waker, so polling again costs one atomic load.
pub struct Cancelled<T> {
    reason: Arc<OnceLock<T>>,
    notified: Pin<Box<OwnedNotified>>,
    registered: Option<Waker>,
}

impl<T: Copy> Future for Cancelled<T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<T> {
        let waker = cx.waker();
        if !self.registered.as_ref().is_some_and(|w| w.will_wake(waker)) {
            // The result is ignored: the reason is set before waiters are notified, and is checked
            // below.
            let _ = self.notified.as_mut().poll(cx);
            self.registered = Some(waker.clone());
        }
        self.reason.get().map_or(Poll::Pending, |r| Poll::Ready(*r))
    }
}
