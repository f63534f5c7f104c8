//! One HTTP/1.1 connection, driven by whoever holds it.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};

use http::{Request, Response};
use hyper::body::Incoming;
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};

use super::{Failure, Outgoing, explain};

/// Bounds an answer's headers, and what a connection keeps after a large answer.
const MAX_BUFFER_BYTES: usize = 128 << 10;

type Driver = Pin<Box<dyn Future<Output = hyper::Result<()>> + Send>>;

pub struct Connection {
    sender: http1::SendRequest<Outgoing>,
    /// Does the reading and writing. `None` once the connection has ended.
    driver: Option<Driver>,
}

impl Connection {
    pub async fn over(
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    ) -> hyper::Result<Box<Self>> {
        let (sender, driver) = http1::Builder::new()
            .max_buf_size(MAX_BUFFER_BYTES)
            .handshake(TokioIo::new(stream))
            .await?;
        let driver: Option<Driver> = Some(Box::pin(driver));
        Ok(Box::new(Self { sender, driver }))
    }

    pub async fn send(
        &mut self,
        request: Request<Outgoing>,
    ) -> Result<Response<Incoming>, Failure> {
        let mut response = pin!(self.sender.send_request(request));
        poll_fn(|cx| self.poll_with(cx, |cx| response.as_mut().poll(cx)))
            .await
            .map_err(|error| Failure::Lost(explain(&error)))
    }

    /// Polls something that only this connection's progress can make ready. That needs no waker
    /// of its own: it is asked again whenever the connection has had its turn.
    pub fn poll_with<T>(
        &mut self,
        cx: &mut Context<'_>,
        mut poll: impl FnMut(&mut Context<'_>) -> Poll<T>,
    ) -> Poll<T> {
        let mut unwoken = Context::from_waker(Waker::noop());
        if let ready @ Poll::Ready(_) = poll(&mut unwoken) {
            return ready;
        }
        self.drive(cx);
        poll(&mut unwoken)
    }

    /// Whether it can take a request now. Also notices that the provider has closed it.
    pub fn is_idle(&mut self) -> bool {
        self.drive(&mut Context::from_waker(Waker::noop()));
        self.driver.is_some() && self.sender.is_ready()
    }

    fn drive(&mut self, cx: &mut Context<'_>) {
        // An error also reaches the response or the body, which report it.
        if (self.driver.as_mut()).is_some_and(|driver| driver.as_mut().poll(cx).is_ready()) {
            self.driver = None;
        }
    }
}
