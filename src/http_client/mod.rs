//! The HTTP client for providers: HTTP/1.1 with keep-alive, over TLS and a proxy where asked.
//!
//! A connection is driven by the task of the request that uses it, so no chunk changes tasks, and
//! dropping an answer hangs up on the provider.

mod base_url;
mod body;
mod circuit_breaker;
mod connection;
mod connector;
mod fetch;
mod pool;
mod socket;
mod tls;

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, Method, Request, Response, Uri, header};
use tokio::time::{Instant, timeout};

pub use base_url::BaseUrl;
pub use body::{OutgoingBody, ResponseBody};
pub use circuit_breaker::{CircuitBreaker, Cooldown};
pub use connector::{Connector, TrustedRoots};
pub use fetch::BufferedResponse;
pub use pool::close_idle_connections;
pub use tls::tls_provider;

use connection::Connection;
use pool::Pool;

/// A connection that was closed before a request reached it fails within one round trip.
const STALE_WITHIN: Duration = Duration::from_millis(700);

#[derive(Clone, Copy)]
pub struct Timeouts {
    pub connect: Duration,
    /// From sending a request to the status line of its answer.
    pub first_byte: Duration,
    /// Between two pieces of an answer.
    pub idle: Duration,
}

impl Default for Timeouts {
    fn default() -> Self {
        Self {
            connect: Duration::from_secs(5),
            first_byte: Duration::from_secs(600),
            idle: Duration::from_secs(300),
        }
    }
}

/// Why there is no answer, or no more of one. The texts are for the operator, and hold no URL.
#[derive(Debug, thiserror::Error)]
pub enum HttpError {
    #[error("no connection: {0}")]
    Connect(String),
    #[error("the connection broke: {0}")]
    Lost(String),
    #[error("no answer in time")]
    Timeout,
    /// Which is no fault of the provider's.
    #[error("the gateway has no file descriptor left; raise `ulimit -Hn`")]
    NoDescriptor,
}

/// Calls one base URL.
pub struct HttpClient {
    base_url: BaseUrl,
    connector: Connector,
    timeouts: Timeouts,
    pool: Arc<Pool>,
    /// For when no connection can be had.
    pub breaker: CircuitBreaker,
}

impl HttpClient {
    pub fn new(base_url: BaseUrl, connector: Connector, timeouts: Timeouts) -> Self {
        Self {
            base_url,
            connector,
            timeouts,
            pool: Arc::default(),
            breaker: CircuitBreaker::default(),
        }
    }

    pub fn base_url(&self) -> &BaseUrl {
        &self.base_url
    }

    /// Sends the request that `content` gives the headers and body of. It is asked a second time
    /// only if the provider closed a pooled connection under the first. `patience` replaces the
    /// usual wait for the first byte.
    pub async fn send(
        &self,
        method: Method,
        target: Uri,
        patience: Option<Duration>,
        content: impl Fn() -> (HeaderMap, OutgoingBody),
    ) -> Result<Response<ResponseBody>, HttpError> {
        let request = || {
            let (mut headers, body) = content();
            headers.insert(header::HOST, self.base_url.host_header());
            let mut request = Request::new(body);
            *request.method_mut() = method.clone();
            *request.uri_mut() = target.clone();
            *request.headers_mut() = headers;
            request
        };
        let patience = patience.unwrap_or(self.timeouts.first_byte);
        if let Some(pooled) = self.pool.take() {
            let sent = Instant::now();
            match self.exchange(pooled, request(), patience).await {
                // A later break means that the provider had set to work, and may charge for it.
                Err(HttpError::Lost(_)) if sent.elapsed() < STALE_WITHIN => {}
                outcome => return outcome,
            }
        }
        // Boxed, since a handshake is large and most requests need none.
        let connection = Box::pin(self.connect()).await?;
        self.exchange(connection, request(), patience).await
    }

    async fn connect(&self) -> Result<Box<Connection>, HttpError> {
        let connecting = async {
            let mut may_retry = true;
            loop {
                match self.connector.connect(&self.base_url).await {
                    // Once more even if none was idle: another thread may just have closed them.
                    Err(HttpError::NoDescriptor) if may_retry => {
                        may_retry = close_idle_connections()
                    }
                    outcome => break outcome,
                }
            }
        };
        let connected = timeout(self.timeouts.connect, connecting).await;
        connected.unwrap_or_else(|_| Err(HttpError::Connect("timed out".into())))
    }

    async fn exchange(
        &self,
        mut connection: Box<Connection>,
        request: Request<OutgoingBody>,
        patience: Duration,
    ) -> Result<Response<ResponseBody>, HttpError> {
        let response = timeout(patience, connection.send(request))
            .await
            .map_err(|_| HttpError::Timeout)??;
        Ok(response.map(|body| ResponseBody::remote(body, connection, self.pool.clone())))
    }
}

/// An error with its causes, since the outermost rarely says much.
fn explain(error: &(dyn std::error::Error + 'static)) -> String {
    let chain = std::iter::successors(Some(error), |error| error.source());
    let texts: Vec<_> = chain.map(ToString::to_string).collect();
    texts.join(": ")
}
