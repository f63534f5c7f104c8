//! A client that sends exactly the bytes that a test asks for.

use std::io::{self, BufReader, Write};
use std::net::{SocketAddr, TcpStream};

use super::http::{Head, Socket, read_chunk};
use super::{TIMEOUT, Value};

#[derive(Clone)]
pub struct Request {
    address: SocketAddr,
    line: String,
    headers: Vec<(String, String)>,
    body: Vec<u8>,
}

impl Request {
    pub fn new(address: SocketAddr, method: &str, path: &str) -> Self {
        Self {
            address,
            line: format!("{method} {path} HTTP/1.1"),
            headers: vec![("host".into(), "localhost".into())],
            body: Vec::new(),
        }
    }

    pub fn header(self, name: &str, value: &str) -> Self {
        self.without(name).also_header(name, value)
    }

    pub fn also_header(mut self, name: &str, value: &str) -> Self {
        self.headers.push((name.into(), value.into()));
        self
    }

    pub fn without(mut self, name: &str) -> Self {
        self.headers.retain(|(present, _)| present != name);
        self
    }

    pub fn key(self, key: &str) -> Self {
        self.header("authorization", &format!("Bearer {key}"))
    }

    pub fn body(mut self, body: impl Into<Vec<u8>>) -> Self {
        self.body = body.into();
        let length = self.body.len().to_string();
        self.header("content-length", &length)
    }

    pub fn json(self, body: &Value) -> Self {
        (self.header("content-type", "application/json")).body(body.to_string())
    }

    /// Sends the request, and reads the whole response.
    #[track_caller]
    pub fn send(&self) -> Response {
        let mut response = self.open();
        response.read_to_end().unwrap();
        response
    }

    /// Sends the request, and reads only the response's head.
    #[track_caller]
    pub fn open(&self) -> Response {
        Response::read(self.start())
    }

    /// Sends the request, and reads nothing.
    pub fn start(&self) -> TcpStream {
        let mut socket = self.connect();
        socket.write_all(&self.bytes()).unwrap();
        socket
    }

    pub fn connect(&self) -> TcpStream {
        let socket = TcpStream::connect(self.address).unwrap();
        socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        socket
    }

    pub fn bytes(&self) -> Vec<u8> {
        let mut head = format!("{}\r\n", self.line);
        for (name, value) in &self.headers {
            head += &format!("{name}: {value}\r\n");
        }
        [head.as_bytes(), b"\r\n", &self.body].concat()
    }
}

pub struct Response {
    pub status: u16,
    pub head: Head,
    /// The part of the body that has been read so far.
    pub body: Vec<u8>,
    socket: BufReader<Box<dyn Socket>>,
    has_ended: bool,
}

impl Response {
    #[track_caller]
    pub fn read(socket: impl Socket + 'static) -> Self {
        let mut socket = BufReader::new(Box::new(socket) as Box<dyn Socket>);
        let head = Head::read(&mut socket).expect("a response");
        Self {
            status: head.word(1).parse().unwrap(),
            head,
            body: Vec::new(),
            socket,
            has_ended: false,
        }
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.head.header(name)
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_else(|_| panic!("not JSON: {}", self.text()))
    }

    /// The JSON of each `data:` line.
    pub fn events(&self) -> Vec<Value> {
        (self.text().lines())
            .filter_map(|line| serde_json::from_str(line.strip_prefix("data:")?).ok())
            .collect()
    }

    #[track_caller]
    pub fn expect(self, status: u16) -> Self {
        assert_eq!(self.status, status, "{}", self.text());
        self
    }

    /// Checks the status and the error's code, and returns its message.
    #[track_caller]
    pub fn expect_error(self, status: u16, code: impl Into<Value>) -> String {
        let error = self.expect(status).json()["error"].take();
        assert_eq!(error["code"], code.into(), "{error}");
        error["message"].as_str().unwrap().to_owned()
    }

    #[track_caller]
    pub fn read_until(&mut self, part: &str) {
        while !self.text().contains(part) {
            assert!(!self.has_ended, "`{part}` is not in:\n{}", self.text());
            self.read_more().unwrap();
        }
    }

    pub fn read_to_end(&mut self) -> io::Result<()> {
        while !self.has_ended {
            self.read_more()?;
        }
        Ok(())
    }

    fn read_more(&mut self) -> io::Result<()> {
        if self.header("transfer-encoding").is_none() {
            self.body = self.head.read_sized_body(&mut self.socket)?;
            self.has_ended = true;
        } else {
            let chunk = read_chunk(&mut self.socket)?;
            self.has_ended = chunk.is_empty();
            self.body.extend(chunk);
        }
        Ok(())
    }
}
