//! Accepts connections, and knows when the last has ended.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::time::Duration;

use anyhow::Context;
use socket2::{Domain, Socket, Type};
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::task::JoinSet;

use super::connection::{self, Port};
use crate::config::Address;
use crate::http_client::close_idle_connections;
use crate::state::AppState;
use crate::sync::ConnectionLimiter;

const BACKLOG: i32 = 4096;

pub struct Listeners {
    gateway: &'static AppState,
    room: &'static ConnectionLimiter,
    acceptors: JoinSet<()>,
    census: Census,
}

/// Each connection holds a receiver of one of these.
#[derive(Clone, Default)]
struct Census {
    before_drain: watch::Sender<()>,
    during_drain: watch::Sender<()>,
}

impl Listeners {
    pub fn new(gateway: &'static AppState, room: &'static ConnectionLimiter) -> Self {
        Self {
            gateway,
            room,
            acceptors: JoinSet::new(),
            census: Census::default(),
        }
    }

    pub fn open(&mut self, address: &Address, port: Port) -> anyhow::Result<SocketAddr> {
        let listener = bind(address).with_context(|| {
            format!("can't listen on {address}; free it, or choose another address")
        })?;
        let bound = listener.local_addr()?;
        let census = self.census.clone();
        (self.acceptors).spawn(accept(self.gateway, self.room, listener, port, census));
        Ok(bound)
    }

    /// Waits for the open connections to finish. Until the earlier ones have, newcomers are still
    /// served a request each: a load balancer takes a moment to see that `/ready` has turned.
    pub async fn drain(&mut self) {
        self.gateway.draining.cancel(());
        self.census.before_drain.closed().await;
        self.acceptors.shutdown().await;
        self.census.during_drain.closed().await;
    }
}

async fn accept(
    gateway: &'static AppState,
    room: &'static ConnectionLimiter,
    listener: TcpListener,
    port: Port,
    census: Census,
) {
    loop {
        match listener.accept().await {
            Ok((stream, peer)) => {
                let presence = match gateway.draining.reason() {
                    None => census.before_drain.subscribe(),
                    Some(()) => census.during_drain.subscribe(),
                };
                room.admit(|seat| {
                    connection::serve(gateway, port, stream, peer.ip(), seat, presence)
                })
                .await;
            }
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            // Most likely it is out of descriptors.
            Err(_) if close_idle_connections() => {}
            Err(error) => {
                tracing::warn!("can't accept a connection: {error}");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

fn bind(address: &Address) -> io::Result<TcpListener> {
    let port = address.port;
    let Some(host) = address.host.as_deref() else {
        return listen((Ipv6Addr::UNSPECIFIED, port).into())
            .or_else(|_| listen((Ipv4Addr::UNSPECIFIED, port).into()));
    };
    // Clients that are given `localhost` all try IPv4, and not all try IPv6.
    let found = (host, port).to_socket_addrs()?.min_by_key(|a| a.is_ipv6());
    listen(found.ok_or(io::ErrorKind::AddrNotAvailable)?)
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    TcpListener::from_std(socket.into())
}
