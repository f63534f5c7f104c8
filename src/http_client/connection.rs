//! One HTTP/1.1 connection, driven by whoever holds it.
//!
//! hyper expects a connection to have a task of its own, and wakes it each time that it is handed
//! a request or asked for more of a body. Here that task is the one that is asking, and it drives
//! the connection next anyway. Those wake-ups are dropped, or every event would cost two polls.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

use futures_util::task::AtomicWaker;
use http::{Request, Response};
use hyper::body::Incoming;
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::task::coop::unconstrained;

use super::{HttpError, OutgoingBody, explain};

/// Bounds an answer's headers, and what a connection keeps after a large answer.
const MAX_BUFFER_BYTES: usize = 128 << 10;

type Driver = Pin<Box<dyn Future<Output = hyper::Result<()>> + Send>>;

pub struct Connection {
    sender: http1::SendRequest<OutgoingBody>,
    /// Does the reading and writing. `None` once the connection has ended.
    driver: Option<Driver>,
    holder: Arc<Holder>,
    /// Wakes `holder`.
    waker: Waker,
}

/// The task that holds the connection, if one does.
#[derive(Default)]
struct Holder(AtomicWaker);

thread_local! {
    static IS_ASKING: Cell<bool> = const { Cell::new(false) };
}

impl Wake for Holder {
    fn wake(self: Arc<Self>) {
        if !IS_ASKING.get() {
            self.0.wake();
        }
    }
}

fn ask<T>(question: impl FnOnce() -> T) -> T {
    struct Asking;
    impl Drop for Asking {
        fn drop(&mut self) {
            IS_ASKING.set(false);
        }
    }
    IS_ASKING.set(true);
    let _until_answered = Asking;
    question()
}

impl Connection {
    pub async fn over(
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    ) -> hyper::Result<Box<Self>> {
        let (sender, driver) = http1::Builder::new()
            .max_buf_size(MAX_BUFFER_BYTES)
            .handshake(TokioIo::new(stream))
            .await?;
        let holder = Arc::<Holder>::default();
        Ok(Box::new(Self {
            sender,
            driver: Some(Box::pin(driver)),
            waker: holder.clone().into(),
            holder,
        }))
    }

    pub async fn send(
        &mut self,
        request: Request<OutgoingBody>,
    ) -> Result<Response<Incoming>, HttpError> {
        // If tokio made it yield, nothing would wake it.
        let mut response = pin!(unconstrained(ask(|| self.sender.send_request(request))));
        poll_fn(|cx| self.poll_with(cx, |cx| response.as_mut().poll(cx)))
            .await
            .map_err(|error| HttpError::Lost(explain(&error)))
    }

    /// Polls something that only this connection's progress can make ready. That needs no waker
    /// of its own: it is asked again whenever the connection has had its turn.
    pub fn poll_with<T>(
        &mut self,
        cx: &mut Context<'_>,
        mut poll: impl FnMut(&mut Context<'_>) -> Poll<T>,
    ) -> Poll<T> {
        let mut poll = || ask(|| poll(&mut Context::from_waker(Waker::noop())));
        if let ready @ Poll::Ready(_) = poll() {
            return ready;
        }
        self.holder.0.register(cx.waker());
        self.drive();
        poll()
    }

    /// Whether it can take a request now. Also notices that the provider has closed it.
    pub fn is_idle(&mut self) -> bool {
        self.holder.0.take();
        self.drive();
        self.driver.is_some() && self.sender.is_ready()
    }

    fn drive(&mut self) {
        let cx = &mut Context::from_waker(&self.waker);
        // An error also reaches the response or the body, which report it.
        if (self.driver.as_mut()).is_some_and(|driver| driver.as_mut().poll(cx).is_ready()) {
            self.driver = None;
        }
    }
}
