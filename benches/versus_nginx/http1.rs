//! Just enough HTTP/1.1 for the load generator and the mock provider.
//!
//! The two share a core and must keep up with a proxy that has one to itself. So they write
//! messages that were serialized beforehand, and parse no more than the checks need.

use std::net::SocketAddr;

use anyhow::{Context, Result, bail, ensure};
use bytes::{Buf, Bytes, BytesMut};
use httparse::{EMPTY_HEADER, Header, Status};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

const MAX_HEADERS: usize = 48;
const READ_SIZE: usize = 64 * 1024;

/// Parses a value from the start of a buffer, and returns it with the number of bytes consumed.
type Parser<T> = fn(&[u8]) -> Result<Status<(usize, T)>>;

pub struct Connection {
    socket: TcpStream,
    unread: BytesMut,
}

pub struct Request {
    pub path: String,
    pub authorization: Option<String>,
    pub body: Bytes,
}

/// How the end of a body is found.
#[derive(Clone, Copy)]
pub enum Framing {
    Length(usize),
    Chunked,
}

impl Connection {
    pub async fn open(address: SocketAddr) -> Result<Self> {
        Self::new(TcpStream::connect(address).await?)
    }

    pub fn new(socket: TcpStream) -> Result<Self> {
        socket.set_nodelay(true)?;
        let unread = BytesMut::new();
        Ok(Self { socket, unread })
    }

    pub async fn write(&mut self, bytes: &[u8]) -> Result<()> {
        Ok(self.socket.write_all(bytes).await?)
    }

    pub async fn request(&mut self) -> Result<Request> {
        let head = self.parse(|bytes| {
            let mut headers = [EMPTY_HEADER; MAX_HEADERS];
            let mut head = httparse::Request::new(&mut headers);
            let Status::Complete(length) = head.parse(bytes)? else {
                return Ok(Status::Partial);
            };
            let path = head.path.context("no path")?.to_owned();
            let authorization = header(head.headers, "authorization").map(str::to_owned);
            let parts = (path, authorization, framing(head.headers)?);
            Ok(Status::Complete((length, parts)))
        });
        let (path, authorization, framing) = head.await?;
        Ok(Request {
            path,
            authorization,
            body: self.body(framing).await?,
        })
    }

    /// Reads a response's status, and leaves its body for [`Self::body`] or [`Self::chunk`].
    pub async fn response_head(&mut self) -> Result<(u16, Framing)> {
        self.parse(|bytes| {
            let mut headers = [EMPTY_HEADER; MAX_HEADERS];
            let mut head = httparse::Response::new(&mut headers);
            let Status::Complete(length) = head.parse(bytes)? else {
                return Ok(Status::Partial);
            };
            let parts = (head.code.context("no status")?, framing(head.headers)?);
            Ok(Status::Complete((length, parts)))
        })
        .await
    }

    /// Reads a response that has no body, and returns the cookie that it sets.
    pub async fn redirect_cookie(&mut self) -> Result<String> {
        self.parse(|bytes| {
            let mut headers = [EMPTY_HEADER; MAX_HEADERS];
            let mut head = httparse::Response::new(&mut headers);
            let Status::Complete(length) = head.parse(bytes)? else {
                return Ok(Status::Partial);
            };
            let cookie = header(head.headers, "set-cookie").and_then(|it| it.split(';').next());
            Ok(Status::Complete((
                length,
                cookie.context("no cookie")?.to_owned(),
            )))
        })
        .await
    }

    pub async fn body(&mut self, framing: Framing) -> Result<Bytes> {
        match framing {
            Framing::Length(length) => self.take(length).await,
            Framing::Chunked => {
                let mut body = Vec::new();
                while let Some(chunk) = self.chunk().await? {
                    body.extend_from_slice(&chunk);
                }
                Ok(body.into())
            }
        }
    }

    /// The next chunk of a chunked body, or `None` at its end.
    pub async fn chunk(&mut self) -> Result<Option<Bytes>> {
        let size = self.parse(|bytes| match httparse::parse_chunk_size(bytes) {
            Ok(status) => Ok(status),
            Err(error) => bail!("{error}"),
        });
        let size = usize::try_from(size.await?)?;
        let mut chunk = self.take(size + 2).await?;
        ensure!(
            chunk.ends_with(b"\r\n"),
            "a chunk exceeds its declared size"
        );
        chunk.truncate(size);
        Ok((size > 0).then_some(chunk))
    }

    async fn parse<T>(&mut self, parser: Parser<T>) -> Result<T> {
        loop {
            if !self.unread.is_empty()
                && let Status::Complete((used, value)) = parser(&self.unread)?
            {
                self.unread.advance(used);
                return Ok(value);
            }
            self.read_more().await?;
        }
    }

    async fn take(&mut self, length: usize) -> Result<Bytes> {
        while self.unread.len() < length {
            self.read_more().await?;
        }
        Ok(self.unread.split_to(length).freeze())
    }

    async fn read_more(&mut self) -> Result<()> {
        self.unread.reserve(READ_SIZE);
        let read = self.socket.read_buf(&mut self.unread).await?;
        ensure!(read > 0, "the connection was closed");
        Ok(())
    }
}

fn header<'a>(headers: &[Header<'a>], name: &str) -> Option<&'a str> {
    let found = headers.iter().find(|h| h.name.eq_ignore_ascii_case(name))?;
    str::from_utf8(found.value).ok()
}

fn framing(headers: &[Header<'_>]) -> Result<Framing> {
    if header(headers, "transfer-encoding") == Some("chunked") {
        return Ok(Framing::Chunked);
    }
    let length = header(headers, "content-length").unwrap_or("0");
    Ok(Framing::Length(length.parse()?))
}

/// Frames `data` as one chunk. An empty one ends the body.
pub fn as_chunk(data: &str) -> String {
    format!("{:x}\r\n{data}\r\n", data.len())
}
