//! Ends an HTTP/2 stream whose client has stopped reading its response.
//!
//! Over HTTP/1.1, such a client blocks the socket, which times out. Over HTTP/2 the socket stays
//! healthy and the body is never polled again, so it takes a watchdog task to free the provider's
//! connection and the memory.

use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use tokio::task::AbortHandle;
use tokio::time::{Instant, sleep_until};

use crate::pipeline::response::ClientBody;
use crate::sync::lock;
use crate::types::ApiError;

const CHUNK_BYTES: usize = 64 << 10;

/// Counts the streams of one connection, each from its request to the end of its response.
#[derive(Default)]
pub struct OpenStreams(Arc<()>);

/// Counts as an open stream until dropped.
pub struct OpenStream {
    _count: Arc<()>,
}

impl OpenStreams {
    pub fn open(&self) -> OpenStream {
        OpenStream {
            _count: self.0.clone(),
        }
    }

    pub fn any(&self) -> bool {
        Arc::strong_count(&self.0) > 1
    }
}

struct WatchedBody {
    _stream: OpenStream,
    state: Arc<Mutex<WatchState>>,
    watchdog: AbortHandle,
}

struct WatchState {
    /// `None` once the stream has timed out.
    body: Option<ClientBody>,
    /// Since when the body has been waiting for the client. `None` while it waits for the
    /// provider.
    waiting_since: Option<Instant>,
}

pub fn watch(body: ClientBody, timeout: Duration, stream: OpenStream) -> ClientBody {
    if matches!(&body, ClientBody::Full(bytes) if bytes.as_ref().is_none_or(|b| b.len() <= CHUNK_BYTES))
    {
        return body;
    }
    let state = Arc::new(Mutex::new(WatchState {
        body: Some(body),
        waiting_since: Some(Instant::now()),
    }));
    let watched = state.clone();
    let watchdog = tokio::spawn(async move {
        let deadline = || lock(&watched).waiting_since.unwrap_or_else(Instant::now) + timeout;
        while deadline() > Instant::now() {
            sleep_until(deadline()).await;
        }
        lock(&watched).body = None;
    });
    let watchdog = watchdog.abort_handle();
    ClientBody::streamed(WatchedBody {
        _stream: stream,
        state,
        watchdog,
    })
}

impl Body for WatchedBody {
    type Data = Bytes;
    type Error = ApiError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, ApiError>>> {
        let mut state = lock(&self.state);
        state.waiting_since = None;
        let frame = match &mut state.body {
            None => Some(Err(ApiError::BodyStalled)),
            // A copy, since a slice in the connection's queue would keep the whole body alive.
            Some(ClientBody::Full(Some(rest))) if !rest.is_empty() => {
                let chunk = rest.split_to(rest.len().min(CHUNK_BYTES));
                Some(Ok(Frame::data(Bytes::copy_from_slice(&chunk))))
            }
            Some(ClientBody::Full(_)) => None,
            Some(body) => ready!(Pin::new(body).poll_frame(cx)),
        };
        state.waiting_since = Some(Instant::now());
        Poll::Ready(frame)
    }

    fn size_hint(&self) -> SizeHint {
        (lock(&self.state).body.as_ref()).map_or_else(SizeHint::new, Body::size_hint)
    }
}

impl Drop for WatchedBody {
    fn drop(&mut self) {
        self.watchdog.abort();
        lock(&self.state).body = None;
    }
}
