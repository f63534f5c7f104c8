//! What the sockets on both sides share.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::AsyncWrite;
use tokio::net::TcpStream;

const SMALL_WRITE_BYTES: usize = 2048;

/// Joins a small message's slices first: that costs less than the kernel's way for `writev`.
pub fn poll_write_slices(
    stream: &mut TcpStream,
    cx: &mut Context<'_>,
    slices: &[IoSlice<'_>],
) -> Poll<io::Result<usize>> {
    let (mut joined, mut length) = ([0; SMALL_WRITE_BYTES], 0);
    for slice in slices {
        let Some(place) = joined.get_mut(length..length + slice.len()) else {
            return Pin::new(stream).poll_write_vectored(cx, slices);
        };
        place.copy_from_slice(slice);
        length += slice.len();
    }
    Pin::new(stream).poll_write(cx, &joined[..length])
}
