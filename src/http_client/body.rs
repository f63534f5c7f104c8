//! The bodies that go to a provider and come from one.

use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};

use super::{Connection, HttpError, Pool, explain};

/// A body of known length, in pieces that are written as they lie.
#[derive(Default)]
pub struct OutgoingBody(std::vec::IntoIter<Bytes>);

impl From<Vec<Bytes>> for OutgoingBody {
    fn from(pieces: Vec<Bytes>) -> Self {
        Self(pieces.into_iter())
    }
}

impl Body for OutgoingBody {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        Poll::Ready(self.0.next().map(|piece| Ok(Frame::data(piece))))
    }

    fn is_end_stream(&self) -> bool {
        self.0.len() == 0
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.0.as_slice().iter().map(|p| p.len() as u64).sum())
    }
}

/// An answer's body. Read to its end, it leaves its connection for the next request; dropped
/// sooner, it closes it.
pub struct ResponseBody {
    /// Comes before the rest.
    ready: Option<Bytes>,
    rest: Option<Remote>,
}

struct Remote {
    body: hyper::body::Incoming,
    connection: Box<Connection>,
    pool: Arc<Pool>,
}

impl ResponseBody {
    pub(super) fn remote(
        body: hyper::body::Incoming,
        connection: Box<Connection>,
        pool: Arc<Pool>,
    ) -> Self {
        let rest = Some(Remote {
            body,
            connection,
            pool,
        });
        Self { ready: None, rest }
    }

    /// An answer that was made in this process.
    pub fn ready(bytes: Bytes) -> Self {
        Self {
            ready: Some(bytes),
            rest: None,
        }
    }

    /// Waits for its start, until that is enough or there is no more, and leaves it to be read.
    pub async fn peek(&mut self, is_enough: impl Fn(&[u8]) -> bool) -> Result<Bytes, HttpError> {
        while !self.ready.as_deref().is_some_and(&is_enough)
            && let Some(chunk) = poll_fn(|cx| self.poll_rest(cx)).await.transpose()?
        {
            self.ready = Some(match self.ready.take() {
                Some(start) => [start, chunk].concat().into(),
                None => chunk,
            });
        }
        Ok(self.ready.clone().unwrap_or_default())
    }

    pub fn poll_chunk(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Bytes, HttpError>>> {
        match self.ready.take() {
            Some(bytes) => Poll::Ready(Some(Ok(bytes))),
            None => self.poll_rest(cx),
        }
    }

    fn poll_rest(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Bytes, HttpError>>> {
        while let Some(Remote {
            body, connection, ..
        }) = &mut self.rest
        {
            match ready!(connection.poll_with(cx, |cx| Pin::new(&mut *body).poll_frame(cx))) {
                Some(Ok(frame)) => match frame.into_data() {
                    Ok(chunk) => return Poll::Ready(Some(Ok(chunk))),
                    Err(_trailers) => {}
                },
                Some(Err(error)) => {
                    self.rest = None;
                    return Poll::Ready(Some(Err(HttpError::Lost(explain(&error)))));
                }
                None => break,
            }
        }
        if let Some(remote) = self.rest.take() {
            remote.pool.put(remote.connection);
        }
        Poll::Ready(None)
    }
}

impl Body for ResponseBody {
    type Data = Bytes;
    type Error = HttpError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, HttpError>>> {
        self.poll_chunk(cx).map_ok(Frame::data)
    }

    fn size_hint(&self) -> SizeHint {
        let ready = self.ready.as_ref().map_or(0, Bytes::len) as u64;
        let rest = (self.rest.as_ref()).map_or(Some(0), |rest| rest.body.size_hint().exact());
        rest.map_or_else(SizeHint::default, |rest| SizeHint::with_exact(ready + rest))
    }
}
