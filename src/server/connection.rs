//! Serves one client connection: TLS where configured, then HTTP/1.1 or HTTP/2.

use std::io;
use std::net::IpAddr;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use futures_util::TryFutureExt;
use futures_util::future::{BoxFuture, select};
use http::Request;
use hyper::body::Incoming;
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

use super::exchange::Exchange;
use super::socket::ClientSocket;
use super::stage::Outcome;
use super::{paced, stack};
use crate::state::AppState;
use crate::sync::ConnectionPermit;

/// Bounds what a connection keeps after a large body, and the headers that are read to be refused.
const MAX_BUFFER_BYTES: usize = 128 << 10;

/// Which listener a connection came to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Port {
    Main,
    Admin,
    Metrics,
}

struct Link {
    gateway: &'static AppState,
    port: Port,
    peer: IpAddr,
    seat: Arc<ConnectionPermit>,
    /// How long a client may take over a request's headers, or be idle between requests.
    patience: Duration,
    /// How long it may take none of an answer.
    stall: Duration,
}

/// Holds `_presence` until the connection has ended.
pub async fn serve(
    gateway: &'static AppState,
    port: Port,
    stream: TcpStream,
    peer: IpAddr,
    seat: Arc<ConnectionPermit>,
    _presence: impl Send,
) {
    let config = gateway.snapshot().config.clone();
    let timeouts = config.server.timeouts;
    let tls = config.tls.clone().filter(|_| port != Port::Metrics);
    drop(config);
    let link = Link {
        gateway,
        port,
        peer: peer.to_canonical(),
        seat,
        patience: timeouts.header,
        stall: timeouts.stall,
    };
    let _ = stream.set_nodelay(true);
    // Each part is boxed, so that a connection holds the memory of only the one that it is in.
    let opening = Box::pin(link.open(stream, tls.map(TlsAcceptor::from)));
    let Some(serving) = opening.await else { return };
    if let Err(error) = serving.await {
        tracing::debug!("the connection from {peer} ended: {error}");
    }
}

impl Link {
    /// Learns the protocol, and returns the work of serving it.
    async fn open(
        self,
        stream: TcpStream,
        tls: Option<TlsAcceptor>,
    ) -> Option<BoxFuture<'static, hyper::Result<()>>> {
        let (gateway, peer, patience, stall) = (self.gateway, self.peer, self.patience, self.stall);
        let handshake = async {
            let Some(tls) = tls else {
                let is_http2 = starts_as_http2(&stream).await?;
                return Ok(self.speak(is_http2, ClientSocket::new(stream, stall)));
            };
            let stream = tls.accept(ClientSocket::new(stream, stall)).await?;
            let is_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
            io::Result::Ok(self.speak(is_http2, stream))
        };
        let drained = async {
            gateway.draining.cancelled().await;
            sleep(Duration::from_millis(500)).await;
        };
        tokio::select! {
            opened = timeout(patience, handshake) => opened.ok()?.inspect_err(|error| {
                tracing::debug!("the handshake with {peer} failed: {error}");
            }).ok(),
            () = drained => None,
        }
    }

    fn speak(
        self,
        is_http2: bool,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    ) -> BoxFuture<'static, hyper::Result<()>> {
        if is_http2 {
            Box::pin(self.http2(stream))
        } else {
            Box::pin(self.http1(stream))
        }
    }

    async fn http1(self, stream: impl AsyncRead + AsyncWrite + Unpin) -> hyper::Result<()> {
        let is_draining = self.gateway.draining.reason().is_some();
        let mut connection = pin!(
            http1::Builder::new()
                .timer(TokioTimer::new())
                .header_read_timeout(self.patience)
                .max_buf_size(MAX_BUFFER_BYTES)
                .keep_alive(!is_draining)
                .serve_connection(TokioIo::new(stream), service_fn(|r| self.handle(r)))
        );
        if !is_draining {
            tokio::select! {
                biased;
                ended = connection.as_mut() => return ended,
                () = self.gateway.draining.cancelled() => connection.as_mut().graceful_shutdown(),
            }
        }
        connection.await
    }

    async fn http2(self, stream: impl AsyncRead + AsyncWrite + Unpin) -> hyper::Result<()> {
        let was_used = Arc::new(AtomicBool::new(false));
        let service = service_fn(|request| {
            was_used.store(true, Relaxed);
            let stall = self.stall;
            let watch = move |body| paced::watch(body, stall);
            self.handle(request).map_ok(move |reply| reply.map(watch))
        });
        let mut connection = pin!(
            http2::Builder::new(TokioExecutor::new())
                .timer(TokioTimer::new())
                .max_header_list_size(MAX_BUFFER_BYTES as u32)
                .keep_alive_interval(self.patience)
                .serve_connection(TokioIo::new(stream), service)
        );
        let idle = pin!(async {
            sleep(self.patience).await;
            while was_used.swap(false, Relaxed) {
                sleep(self.patience).await;
            }
        });
        // Either way, the streams that are open go on to their end.
        tokio::select! {
            biased;
            ended = connection.as_mut() => return ended,
            _ = select(idle, self.gateway.draining.cancelled()) => {}
        }
        connection.as_mut().graceful_shutdown();
        connection.await
    }

    fn handle(&self, request: Request<Incoming>) -> BoxFuture<'static, Outcome> {
        let exchange = Exchange::new(self.gateway, self.peer, self.seat.clone(), request);
        match self.port {
            Port::Main => Box::pin(stack::main(exchange)),
            Port::Admin => Box::pin(stack::admin(exchange)),
            Port::Metrics => Box::pin(stack::metrics(exchange)),
        }
    }
}

/// Without TLS, an HTTP/2 client opens with `PRI`, which is no method of HTTP/1.1.
async fn starts_as_http2(stream: &TcpStream) -> io::Result<bool> {
    const PREFACE: &[u8] = b"PRI";
    loop {
        let mut start = [0; PREFACE.len()];
        let length = stream.peek(&mut start).await?;
        if length == 0 || length == PREFACE.len() || !PREFACE.starts_with(&start[..length]) {
            return Ok(start == PREFACE);
        }
        sleep(Duration::from_millis(10)).await;
    }
}
