//! Gives up on an HTTP/2 stream whose client has stopped taking its answer.
//!
//! Over HTTP/1.1 that shows on the socket. Here the socket stays healthy and the body is simply
//! never polled again, so it takes a watcher to free the provider's connection and the memory.

use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use tokio::task::AbortHandle;
use tokio::time::{Instant, sleep_until};

use crate::pipeline::reply::{self, ReplyBody};
use crate::sync::lock;
use crate::types::ApiError;

const PIECE_BYTES: usize = 64 << 10;

struct Paced {
    state: Arc<Mutex<State>>,
    watcher: AbortHandle,
}

struct State {
    /// `None` once the client has been given up on.
    body: Option<ReplyBody>,
    /// Since when the client could have had more.
    unclaimed_since: Option<Instant>,
}

pub fn watch(body: ReplyBody, patience: Duration) -> ReplyBody {
    if matches!(&body, ReplyBody::Whole(bytes) if bytes.as_ref().is_none_or(|b| b.len() <= PIECE_BYTES))
    {
        return body;
    }
    let state = Arc::new(Mutex::new(State {
        body: Some(body),
        unclaimed_since: Some(Instant::now()),
    }));
    let watched = state.clone();
    let watcher = tokio::spawn(async move {
        let deadline = || lock(&watched).unclaimed_since.unwrap_or_else(Instant::now) + patience;
        while deadline() > Instant::now() {
            sleep_until(deadline()).await;
        }
        lock(&watched).body = None;
    });
    let watcher = watcher.abort_handle();
    reply::streamed(Paced { state, watcher })
}

impl Body for Paced {
    type Data = Bytes;
    type Error = ApiError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, ApiError>>> {
        let mut state = lock(&self.state);
        state.unclaimed_since = None;
        let frame = match &mut state.body {
            None => Some(Err(ApiError::BodyStalled)),
            // A copy, since a slice in the connection's queue would keep the whole answer alive.
            Some(ReplyBody::Whole(Some(rest))) if !rest.is_empty() => {
                let piece = rest.split_to(rest.len().min(PIECE_BYTES));
                Some(Ok(Frame::data(Bytes::copy_from_slice(&piece))))
            }
            Some(ReplyBody::Whole(_)) => None,
            Some(body) => ready!(Pin::new(body).poll_frame(cx)),
        };
        state.unclaimed_since = Some(Instant::now());
        Poll::Ready(frame)
    }

    fn size_hint(&self) -> SizeHint {
        (lock(&self.state).body.as_ref()).map_or_else(SizeHint::new, Body::size_hint)
    }
}

impl Drop for Paced {
    fn drop(&mut self) {
        self.watcher.abort();
        lock(&self.state).body = None;
    }
}
