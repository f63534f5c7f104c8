//! The provider. It knows one exchange, and refuses any request that differs from it.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use serde_json::json;
use tokio::net::TcpListener;
use tokio::sync::mpsc;
use tokio::task::{JoinHandle, JoinSet};

use crate::client::expect_same;
use crate::exchange::{Answer, CHAT_PATH, Exchange, PROVIDER_KEY};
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
    pub async fn start(exchange: &Exchange) -> Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        let (hand_over, paced_streams) = mpsc::unbounded_channel();
        let script = Script {
            request: exchange.request.clone(),
            response: render(&exchange.answer),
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
    response: String,
    /// Takes the connection after `response`, where that only begins the answer.
    hand_over: Option<mpsc::UnboundedSender<Connection>>,
}

impl Script {
    /// Ends with an error when the proxy hangs up. If that costs a request, its client reports it.
    async fn play(&self, mut connection: Connection) -> Result<()> {
        loop {
            if let Err(fault) = self.check(connection.request().await?) {
                // A 400 reaches the client through any proxy, and so fails the run with this text.
                let error = json!({"error": {"message": format!("{fault:#}")}});
                let refusal = json_response("400 Bad Request", &error.to_string());
                connection.write(refusal.as_bytes()).await?;
                continue;
            }
            connection.write(self.response.as_bytes()).await?;
            if let Some(hand_over) = &self.hand_over {
                return Ok(hand_over.send(connection)?);
            }
        }
    }

    fn check(&self, request: Request) -> Result<()> {
        let path = request.path;
        ensure!(path == CHAT_PATH, "the provider was asked for {path}");
        let authorization = request.authorization.unwrap_or_default();
        ensure!(
            authorization.strip_prefix("Bearer ") == Some(PROVIDER_KEY),
            "the provider did not get its own key"
        );
        expect_same(&request.body, self.request.as_bytes()).context("the request was changed")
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
