//! A client's socket, which gives up on a client that stops reading and closes without losing an
//! answer.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

use crate::sync::{IdleTimeout, WriteBatching, poll_write_slices};

const LINGER_SILENCE: Duration = Duration::from_millis(250);
const LINGER_AT_MOST: Duration = Duration::from_secs(5);

pub struct ClientSocket {
    stream: TcpStream,
    silence: IdleTimeout,
    turn: WriteBatching,
    closing_since: Option<Instant>,
}

impl ClientSocket {
    pub fn new(stream: TcpStream, write_patience: Duration) -> Self {
        Self {
            stream,
            silence: IdleTimeout::new(write_patience),
            turn: WriteBatching::default(),
            closing_since: None,
        }
    }

    fn limit(
        &mut self,
        cx: &mut Context<'_>,
        written: Poll<io::Result<usize>>,
    ) -> Poll<io::Result<usize>> {
        let outcome = ready!(self.silence.limit(cx, written));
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
        self.limit(cx, written)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        ready!(self.turn.poll(cx));
        let written = poll_write_slices(&mut self.stream, cx, slices);
        self.limit(cx, written)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    /// Closing with unread data resets the connection, and a client that is still sending its
    /// body would lose the refusal. So that is read and thrown away first, for a while.
    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        if this.closing_since.is_none() {
            ready!(Pin::new(&mut this.stream).poll_shutdown(cx))?;
            this.silence = IdleTimeout::new(LINGER_SILENCE);
        }
        let since = *this.closing_since.get_or_insert_with(Instant::now);
        let mut waste = [0; 16 << 10];
        while since.elapsed() < LINGER_AT_MOST {
            let mut waste = ReadBuf::new(&mut waste);
            let read = Pin::new(&mut this.stream).poll_read(cx, &mut waste);
            match ready!(this.silence.limit(cx, read)) {
                Some(Ok(())) if !waste.filled().is_empty() => {}
                _ => break,
            }
        }
        Poll::Ready(Ok(()))
    }
}
