//! The HTTP client for providers: HTTP/1.1 with keep-alive, over TLS and a proxy where asked.
//!
//! A connection is driven by the task of the request that uses it, so no chunk changes tasks, and
//! dropping an answer hangs up on the provider.

mod base_url;
mod body;
mod connection;
mod connector;
mod fetch;
mod pause;
mod pool;
mod socket;

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, Method, Request, Response, Uri, header};
use tokio::time::{Instant, timeout};

pub use base_url::BaseUrl;
pub use body::{Incoming, Outgoing};
pub use connector::{Connector, Trust};
pub use fetch::Fetched;
pub use pause::{Length, Pause};
pub use pool::close_idle_connections;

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
pub enum Failure {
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
pub struct Client {
    base_url: BaseUrl,
    connector: Connector,
    timeouts: Timeouts,
    pool: Arc<Pool>,
    /// For when no connection can be had.
    pub pause: Pause,
}

impl Client {
    pub fn new(base_url: BaseUrl, connector: Connector, timeouts: Timeouts) -> Self {
        Self {
            base_url,
            connector,
            timeouts,
            pool: Arc::default(),
            pause: Pause::default(),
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
        content: impl Fn() -> (HeaderMap, Outgoing),
    ) -> Result<Response<Incoming>, Failure> {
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
                Err(Failure::Lost(_)) if sent.elapsed() < STALE_WITHIN => {}
                outcome => return outcome,
            }
        }
        // Boxed, since a handshake is large and most requests need none.
        let connection = Box::pin(self.connect()).await?;
        self.exchange(connection, request(), patience).await
    }

    async fn connect(&self) -> Result<Box<Connection>, Failure> {
        let connecting = async {
            let mut may_retry = true;
            loop {
                match self.connector.connect(&self.base_url).await {
                    // Once more even if none was idle: another thread may just have closed them.
                    Err(Failure::NoDescriptor) if may_retry => may_retry = close_idle_connections(),
                    outcome => break outcome,
                }
            }
        };
        let connected = timeout(self.timeouts.connect, connecting).await;
        connected.unwrap_or_else(|_| Err(Failure::Connect("timed out".into())))
    }

    async fn exchange(
        &self,
        mut connection: Box<Connection>,
        request: Request<Outgoing>,
        patience: Duration,
    ) -> Result<Response<Incoming>, Failure> {
        let response = timeout(patience, connection.send(request))
            .await
            .map_err(|_| Failure::Timeout)??;
        Ok(response.map(|body| Incoming::remote(body, connection, self.pool.clone())))
    }
}

/// An error with its causes, since the outermost rarely says much.
fn explain(error: &(dyn std::error::Error + 'static)) -> String {
    let chain = std::iter::successors(Some(error), |error| error.source());
    let texts: Vec<_> = chain.map(ToString::to_string).collect();
    texts.join(": ")
}
