//! The bodies that go to a provider and come from one.

use std::convert::Infallible;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};

use super::{Connection, Failure, Pool, explain};

/// A body of known length, in pieces that are written as they lie.
#[derive(Default)]
pub struct Outgoing(std::vec::IntoIter<Bytes>);

impl From<Vec<Bytes>> for Outgoing {
    fn from(pieces: Vec<Bytes>) -> Self {
        Self(pieces.into_iter())
    }
}

impl Body for Outgoing {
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
pub struct Incoming(Option<Source>);

enum Source {
    Remote {
        body: hyper::body::Incoming,
        connection: Box<Connection>,
        pool: Arc<Pool>,
    },
    Ready(Bytes),
}

impl Incoming {
    pub(super) fn remote(
        body: hyper::body::Incoming,
        connection: Box<Connection>,
        pool: Arc<Pool>,
    ) -> Self {
        Self(Some(Source::Remote {
            body,
            connection,
            pool,
        }))
    }

    /// An answer that was made in this process.
    pub fn ready(bytes: Bytes) -> Self {
        Self(Some(Source::Ready(bytes)))
    }

    pub fn poll_chunk(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Bytes, Failure>>> {
        while let Some(Source::Remote {
            body, connection, ..
        }) = &mut self.0
        {
            match ready!(connection.poll_with(cx, |cx| Pin::new(&mut *body).poll_frame(cx))) {
                Some(Ok(frame)) => match frame.into_data() {
                    Ok(chunk) => return Poll::Ready(Some(Ok(chunk))),
                    Err(_trailers) => {}
                },
                Some(Err(error)) => {
                    self.0 = None;
                    return Poll::Ready(Some(Err(Failure::Lost(explain(&error)))));
                }
                None => break,
            }
        }
        Poll::Ready(match self.0.take() {
            Some(Source::Ready(bytes)) => Some(Ok(bytes)),
            Some(Source::Remote {
                connection, pool, ..
            }) => {
                pool.put(connection);
                None
            }
            None => None,
        })
    }
}

impl Body for Incoming {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        self.poll_chunk(cx).map_ok(Frame::data)
    }

    fn size_hint(&self) -> SizeHint {
        match &self.0 {
            Some(Source::Remote { body, .. }) => body.size_hint(),
            Some(Source::Ready(bytes)) => SizeHint::with_exact(bytes.len() as u64),
            None => SizeHint::with_exact(0),
        }
    }
}
