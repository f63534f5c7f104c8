//! The provider. It knows one exchange in two dialects, and refuses any request that differs from it.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::{Arc, OnceLock};

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use serde_json::json;
use tokio::net::TcpListener;
use tokio::sync::mpsc;
use tokio::task::{JoinHandle, JoinSet};

use crate::anthropic::{self, MESSAGES_PATH};
use crate::client::expect_same;
use crate::exchange::{Answer, CHAT_PATH, Exchange, PROVIDER_KEY};
use crate::peer::conversation;
use crate::wire::{Connection, Request, as_chunk};

const STREAM_HEAD: &str = "HTTP/1.1 200 OK\r\n\
    content-type: text/event-stream; charset=utf-8\r\n\
    transfer-encoding: chunked\r\n\r\n";

pub struct Mock {
    address: SocketAddr,
    paced_streams: mpsc::UnboundedReceiver<Connection>,
    server: JoinHandle<()>,
}

impl Mock {
    pub async fn start(exchange: &Exchange, has_peer: bool) -> Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        let (hand_over, paced_streams) = mpsc::unbounded_channel();
        let script = Script {
            request: exchange.request.clone(),
            has_peer,
            response: render(&exchange.answer),
            translated_request: OnceLock::new(),
            anthropic_response: render(&anthropic::answer(exchange)),
            hand_over: matches!(exchange.answer, Answer::Paced(_)).then_some(hand_over),
        };
        Ok(Self {
            address: listener.local_addr()?,
            paced_streams,
            server: tokio::spawn(serve(listener, Arc::new(script))),
        })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The provider's end of the next [`Answer::Paced`] stream, which has had its first event.
    pub async fn paced_stream(&mut self) -> Result<Connection> {
        let stream = self.paced_streams.recv().await;
        stream.context("the provider has stopped")
    }
}

impl Drop for Mock {
    fn drop(&mut self) {
        self.server.abort();
    }
}

async fn serve(listener: TcpListener, script: Arc<Script>) {
    // Dropping the set ends the connections with the server.
    let mut connections = JoinSet::new();
    while let Ok((socket, _)) = listener.accept().await {
        let script = script.clone();
        connections.spawn(async move { script.play(Connection::new(socket)?).await });
    }
}

struct Script {
    request: String,
    has_peer: bool,
    response: String,
    /// The first that came. It has been read, so the others need only equal it.
    translated_request: OnceLock<Bytes>,
    anthropic_response: String,
    /// Takes the connection after `response`, where that only begins the answer.
    hand_over: Option<mpsc::UnboundedSender<Connection>>,
}

impl Script {
    /// Ends with an error when the proxy hangs up. If that costs a request, its client reports it.
    async fn play(&self, mut connection: Connection) -> Result<()> {
        loop {
            match self.response_to(connection.request().await?) {
                Ok(response) => connection.write(response.as_bytes()).await?,
                Err(fault) => {
                    // A 400 reaches the client through any proxy, and so fails the run with this text.
                    let error = json!({"error": {"message": format!("{fault:#}")}});
                    let refusal = json_response("400 Bad Request", &error.to_string());
                    connection.write(refusal.as_bytes()).await?;
                    continue;
                }
            }
            if let Some(hand_over) = &self.hand_over {
                return Ok(hand_over.send(connection)?);
            }
        }
    }

    fn response_to(&self, request: Request) -> Result<&str> {
        let authorization = request.authorization.unwrap_or_default();
        ensure!(
            authorization.strip_prefix("Bearer ") == Some(PROVIDER_KEY),
            "the provider did not get its own key"
        );
        let (expected, response) = match &*request.path {
            CHAT_PATH if self.has_peer && request.body != self.request => {
                let is_the_same =
                    conversation(&request.body)? == conversation(self.request.as_bytes())?;
                ensure!(is_the_same, "the conversation was changed");
                return Ok(&self.response);
            }
            CHAT_PATH => (self.request.as_bytes(), &self.response),
            MESSAGES_PATH => {
                if self.translated_request.get().is_none() {
                    anthropic::check_request(&request.body, &self.request)?;
                }
                let first = self.translated_request.get_or_init(|| request.body.clone());
                (&first[..], &self.anthropic_response)
            }
            path => bail!("the provider was asked for {path}"),
        };
        expect_same(&request.body, expected).context("the request was changed")?;
        Ok(response)
    }
}

/// All that the provider writes at once.
fn render(answer: &Answer) -> String {
    match answer {
        Answer::Json(body) => json_response("200 OK", body),
        Answer::Burst(events) => {
            let chunks: String = events.all().map(as_chunk).collect();
            [STREAM_HEAD, &chunks, &as_chunk("")].concat()
        }
        Answer::Paced(events) => [STREAM_HEAD, &as_chunk(&events.opening)].concat(),
    }
}

fn json_response(status: &str, body: &str) -> String {
    format!(
        "HTTP/1.1 {status}\r\ncontent-type: application/json\r\ncontent-length: {}\r\n\r\n{body}",
        body.len()
    )
}
