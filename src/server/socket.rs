//! A client's socket. It times out if the client stops reading, and closes without losing a
//! response.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

use crate::sync::{IdleTimeout, WriteBatching, poll_write_slices};

const LINGER_IDLE_TIMEOUT: Duration = Duration::from_millis(250);
const MAX_LINGER: Duration = Duration::from_secs(5);

pub struct ClientSocket {
    stream: TcpStream,
    idle: IdleTimeout,
    batching: WriteBatching,
    closing_since: Option<Instant>,
}

impl ClientSocket {
    pub fn new(stream: TcpStream, write_timeout: Duration) -> Self {
        Self {
            stream,
            idle: IdleTimeout::new(write_timeout),
            batching: WriteBatching::default(),
            closing_since: None,
        }
    }

    fn with_timeout(
        &mut self,
        cx: &mut Context<'_>,
        written: Poll<io::Result<usize>>,
    ) -> Poll<io::Result<usize>> {
        let outcome = ready!(self.idle.poll_progress(cx, written));
        Poll::Ready(outcome.unwrap_or(Err(io::ErrorKind::TimedOut.into())))
    }
}

impl AsyncRead for ClientSocket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buffer)
    }
}

impl AsyncWrite for ClientSocket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write(cx, bytes);
        self.with_timeout(cx, written)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        ready!(self.batching.poll(cx));
        let written = poll_write_slices(&mut self.stream, cx, slices);
        self.with_timeout(cx, written)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    /// Closing with unread data resets the connection, and a client that is still sending its
    /// body would lose the error response. So the rest is read and discarded first, for a limited
    /// time.
    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        if this.closing_since.is_none() {
            ready!(Pin::new(&mut this.stream).poll_shutdown(cx))?;
            this.idle = IdleTimeout::new(LINGER_IDLE_TIMEOUT);
        }
        let since = *this.closing_since.get_or_insert_with(Instant::now);
        let mut discarded = [0; 16 << 10];
        while since.elapsed() < MAX_LINGER {
            let mut discarded = ReadBuf::new(&mut discarded);
            let read = Pin::new(&mut this.stream).poll_read(cx, &mut discarded);
            match ready!(this.idle.poll_progress(cx, read)) {
                Some(Ok(())) if !discarded.filled().is_empty() => {}
                _ => break,
            }
        }
        Poll::Ready(Ok(()))
    }
}
