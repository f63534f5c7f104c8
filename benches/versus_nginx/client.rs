//! The caller's side of an exchange. It checks every byte of every answer.

use std::net::SocketAddr;

use anyhow::{Context, Result, bail};
use bytes::Bytes;

use crate::exchange::{CHAT_PATH, Exchange};
use crate::wire::{Connection, Framing};

/// An exchange, rendered once for one server.
pub struct Call {
    address: SocketAddr,
    request: Bytes,
    answer: String,
}

impl Call {
    pub fn new(exchange: &Exchange, address: SocketAddr, key: &str) -> Self {
        let request = format!(
            "POST {CHAT_PATH} HTTP/1.1\r\n\
             host: {address}\r\n\
             user-agent: versus-nginx\r\n\
             accept: application/json\r\n\
             authorization: Bearer {key}\r\n\
             content-type: application/json\r\n\
             content-length: {}\r\n\r\n{}",
            exchange.request.len(),
            exchange.request,
        );
        Self {
            address,
            request: request.into(),
            answer: exchange.answer.text(),
        }
    }

    pub async fn connect(&self) -> Result<Connection> {
        Connection::open(self.address).await
    }

    /// Sends the request and checks the whole answer.
    pub async fn make(&self, connection: &mut Connection) -> Result<()> {
        let framing = self.begin(connection).await?;
        let answer = connection.body(framing).await?;
        expect_same(&answer, self.answer.as_bytes()).context("the answer was changed")
    }

    /// Sends the request and checks the status, leaving the body unread.
    pub async fn begin(&self, connection: &mut Connection) -> Result<Framing> {
        connection.write(&self.request).await?;
        let (status, framing) = connection.response_head().await?;
        if status != 200 {
            let body = connection.body(framing).await?;
            bail!("status {status}: {}", String::from_utf8_lossy(&body));
        }
        Ok(framing)
    }
}

pub async fn get(address: SocketAddr, path: &str) -> Result<(u16, Bytes)> {
    let mut connection = Connection::open(address).await?;
    let request = format!("GET {path} HTTP/1.1\r\nhost: {address}\r\n\r\n");
    connection.write(request.as_bytes()).await?;
    let (status, framing) = connection.response_head().await?;
    Ok((status, connection.body(framing).await?))
}

/// Fails with the place where two bodies part, since they can be too long to print.
pub fn expect_same(got: &[u8], expected: &[u8]) -> Result<()> {
    if got == expected {
        return Ok(());
    }
    let at = got.iter().zip(expected).take_while(|(a, b)| a == b).count();
    let excerpt = |bytes: &[u8]| {
        let end = bytes.len().min(at + 80);
        String::from_utf8_lossy(&bytes[at..end]).into_owned()
    };
    bail!(
        "at byte {at}, got {:?}, not {:?}",
        excerpt(got),
        excerpt(expected)
    )
}
