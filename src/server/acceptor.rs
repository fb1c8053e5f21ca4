//! A listening socket, whose connections belong to no runtime until a worker takes them.

use std::io;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::time::Duration;

use socket2::{Domain, Socket, TcpKeepalive, Type};
use tokio::io::Interest;

pub(super) const BACKLOG: usize = 4096;

pub(super) fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    // Accepted sockets inherit both.
    socket.set_tcp_nodelay(true)?;
    socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(Duration::from_secs(120)))?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG as i32)?;
    Ok(socket.into())
}

/// tokio's own listener registers each connection with the accepting thread, and moving it to
/// another takes two more system calls.
pub(super) struct Acceptor {
    socket: mio::net::TcpListener,
    /// The same socket, which is readable while a connection waits.
    bell: tokio::net::TcpStream,
}

impl Acceptor {
    pub fn new(socket: TcpListener) -> io::Result<Self> {
        let bell = tokio::net::TcpStream::from_std(OwnedFd::from(socket.try_clone()?).into())?;
        Ok(Self { socket: mio::net::TcpListener::from_std(socket), bell })
    }

    pub async fn accept(&self) -> io::Result<(TcpStream, SocketAddr)> {
        self.bell.async_io(Interest::READABLE, || self.accept_waiting()).await
    }

    pub fn accept_waiting(&self) -> io::Result<(TcpStream, SocketAddr)> {
        self.socket.accept().map(|(stream, address)| (stream.into(), address))
    }
}
