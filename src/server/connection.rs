//! Serves one client connection: TLS where configured, then HTTP/1.1 or HTTP/2.

use std::convert::Infallible;
use std::future::poll_fn;
use std::net::IpAddr;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::header::CONNECTION;
use http::{HeaderValue, Request, Version};
use hyper::body::{Body, Incoming};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

use super::layer::LayerResult;
use super::socket::ClientSocket;
use super::{http2_stall, stack};
use crate::state::AppState;
use crate::sync::ConnectionPermit;

/// Bounds the buffer that a connection keeps after a large body, and the headers that are read only
/// to be rejected.
const MAX_BUFFER_BYTES: usize = 128 << 10;
/// During a drain, how long a new connection has to send its first request.
const FIRST_REQUEST_GRACE: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ListenerKind {
    Main,
    /// The listener of `admin.listen`.
    Admin,
    /// The listener of `metrics.listen`.
    Metrics,
}

pub struct ClientConnection {
    pub state: &'static AppState,
    pub listener: ListenerKind,
    pub peer: IpAddr,
    pub permit: Arc<ConnectionPermit>,
    /// How long the client may take over a request's headers, or stay idle between requests.
    header_timeout: Duration,
    /// How long the client may read none of a response.
    stall_timeout: Duration,
    has_http1_request: AtomicBool,
    /// Cleared each time the connection is checked for idleness.
    has_recent_http2_request: AtomicBool,
    /// HTTP/1.1 serves one request at a time, so this is about the current one.
    has_unread_body: AtomicBool,
}

/// Holds `_tracker` until the connection has ended.
pub async fn serve(
    state: &'static AppState,
    listener: ListenerKind,
    stream: TcpStream,
    peer: IpAddr,
    permit: Arc<ConnectionPermit>,
    _tracker: impl Send,
) {
    let (timeouts, tls) = {
        let config = &state.snapshot().config;
        let tls = (config.tls.clone()).filter(|_| listener != ListenerKind::Metrics);
        (config.server.timeouts, tls)
    };
    let connection = Arc::new(ClientConnection {
        state,
        listener,
        peer: peer.to_canonical(),
        permit,
        header_timeout: timeouts.header,
        stall_timeout: timeouts.stall,
        has_http1_request: false.into(),
        has_recent_http2_request: false.into(),
        has_unread_body: false.into(),
    });
    let _ = stream.set_nodelay(true);
    let socket = ClientSocket::new(stream, timeouts.stall);
    // Each phase is boxed, so that a connection takes the memory of only the phase that it is in.
    let serving = match tls {
        None => connection.serve_http(socket).boxed(),
        Some(tls) => match Box::pin(connection.accept_tls(tls.into(), socket)).await {
            Some(serving) => serving,
            None => return,
        },
    };
    serving.await;
}

impl ClientConnection {
    pub fn mark_body_read(&self) {
        self.has_unread_body.store(false, Relaxed);
    }

    /// Completes the handshake, and returns the work of serving the connection.
    async fn accept_tls(
        self: Arc<Self>,
        acceptor: TlsAcceptor,
        socket: ClientSocket,
    ) -> Option<BoxFuture<'static, ()>> {
        let drained = async {
            self.state.draining.cancelled().await;
            sleep(FIRST_REQUEST_GRACE).await;
        };
        let accepted = tokio::select! {
            accepted = timeout(self.header_timeout, acceptor.accept(socket)) => accepted.ok()?,
            () = drained => return None,
        };
        let log = |error: &_| tracing::debug!("the handshake with {} failed: {error}", self.peer);
        let stream = accepted.inspect_err(log).ok()?;
        Some(self.serve_http(stream).boxed())
    }

    async fn serve_http(self: Arc<Self>, stream: impl AsyncRead + AsyncWrite + Unpin + 'static) {
        let mut builder = auto::Builder::new(TokioExecutor::new());
        (builder.http1().timer(TokioTimer::new()))
            .header_read_timeout(self.header_timeout)
            .max_buf_size(MAX_BUFFER_BYTES)
            .keep_alive(self.state.draining.reason().is_none());
        (builder.http2().timer(TokioTimer::new()))
            .max_header_list_size(MAX_BUFFER_BYTES as u32)
            .keep_alive_interval(self.header_timeout);
        let service = service_fn(|request| self.handle(request));
        let mut http = pin!(builder.serve_connection(TokioIo::new(stream), service));
        let ended = tokio::select! {
            biased;
            ended = http.as_mut() => ended,
            () = self.until_shutdown() => {
                // The requests that are open still run to their end.
                http.as_mut().graceful_shutdown();
                http.await
            }
        };
        if let Err(error) = ended {
            tracing::debug!("the connection from {} ended: {error}", self.peer);
        }
    }

    fn handle(
        self: &Arc<Self>,
        request: Request<Incoming>,
    ) -> BoxFuture<'static, LayerResult<Infallible>> {
        let is_http2 = request.version() == Version::HTTP_2;
        if is_http2 {
            self.has_recent_http2_request.store(true, Relaxed);
        } else {
            self.has_http1_request.store(true, Relaxed);
            (self.has_unread_body).store(!request.body().is_end_stream(), Relaxed);
        }
        let connection = self.clone();
        Box::pin(stack::serve(self, request).map(move |Ok(mut response)| {
            if is_http2 {
                return Ok(response.map(|body| http2_stall::watch(body, connection.stall_timeout)));
            }
            // The rest of an unread body would be parsed as the next request.
            if connection.has_unread_body.load(Relaxed) {
                (response.headers_mut()).insert(CONNECTION, HeaderValue::from_static("close"));
            }
            Ok(response)
        }))
    }

    /// Resolves when the connection should take no more requests: on a drain, or when it is idle.
    async fn until_shutdown(&self) {
        let (mut drained, mut idle) = (pin!(self.until_drained()), pin!(self.until_idle()));
        // hyper closes an idle HTTP/1.1 connection itself, so its timer is not polled.
        poll_fn(|cx| match drained.as_mut().poll(cx) {
            Poll::Pending if !self.has_http1_request.load(Relaxed) => idle.as_mut().poll(cx),
            drained => drained,
        })
        .await;
    }

    async fn until_drained(&self) {
        self.state.draining.cancelled().await;
        // The task is polled again whenever a request arrives, so the flags need no waker.
        let first_request = poll_fn(|_| {
            match self.has_http1_request.load(Relaxed)
                || self.has_recent_http2_request.load(Relaxed)
            {
                true => Poll::Ready(()),
                false => Poll::Pending,
            }
        });
        let _ = Box::pin(timeout(FIRST_REQUEST_GRACE, first_request)).await;
    }

    async fn until_idle(&self) {
        sleep(self.header_timeout).await;
        while self.has_recent_http2_request.swap(false, Relaxed) {
            sleep(self.header_timeout).await;
        }
    }
}
