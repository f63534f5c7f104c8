//! Just enough HTTP/1.1 to read what the gateway writes.

use std::io::{self, BufRead, Read, Write};

pub trait Socket: Read + Write + Send {}
impl<T: Read + Write + Send> Socket for T {}

#[derive(Clone, Debug)]
pub struct Head {
    pub first_line: String,
    pub headers: Vec<(String, String)>,
}

impl Head {
    /// Returns `None` if the connection closes first.
    pub fn read(socket: &mut impl BufRead) -> Option<Self> {
        let first_line = read_line(socket).ok()?;
        let mut headers = Vec::new();
        while let Some((name, value)) = read_line(socket).ok()?.split_once(':') {
            headers.push((name.to_lowercase(), value.trim().to_owned()));
        }
        Some(Self {
            first_line,
            headers,
        })
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        let (_, value) = self.headers.iter().find(|(present, _)| present == name)?;
        Some(value)
    }

    pub fn word(&self, index: usize) -> &str {
        self.first_line.split(' ').nth(index).unwrap()
    }

    pub fn read_sized_body(&self, socket: &mut impl Read) -> io::Result<Vec<u8>> {
        let length = self.header("content-length").unwrap_or("0");
        let mut body = vec![0; length.parse().unwrap()];
        socket.read_exact(&mut body).map(|()| body)
    }
}

/// Reads one chunk of a chunked body. The last one is empty.
pub fn read_chunk(socket: &mut impl BufRead) -> io::Result<Vec<u8>> {
    let mut chunk = vec![0; usize::from_str_radix(&read_line(socket)?, 16).unwrap()];
    socket.read_exact(&mut chunk)?;
    read_line(socket).map(|_| chunk)
}

fn read_line(socket: &mut impl BufRead) -> io::Result<String> {
    let mut line = String::new();
    match socket.read_line(&mut line)? {
        0 => Err(io::ErrorKind::UnexpectedEof.into()),
        _ => Ok(line.trim_end().to_owned()),
    }
}
