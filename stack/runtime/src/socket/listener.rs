//! A listening TCP socket.

use std::{
    fmt, io,
    net::SocketAddrV6,
    task::{Poll, Waker},
    time::Duration,
};

use sixhop_proto::Listener;

use super::{TcpStream, ToAddress, address, blocking::Timeout};
use crate::handle::Handle;

/// A listening TCP socket on a node. Connections that have not been accepted are reset when the
/// listener is dropped.
pub struct TcpListener {
    listener: Listener,
    accepting: Timeout,
}

impl TcpListener {
    pub(crate) fn bind_on(handle: &Handle, address: impl ToAddress) -> io::Result<Self> {
        let listener = Listener::bind(
            handle.stack.transport(),
            address::resolve(handle.stack.transport(), address)?,
        )?;
        Ok(Self { listener, accepting: Timeout::default() })
    }

    /// Waits for a connection, and returns it with the peer's address.
    pub fn accept(&self) -> io::Result<(TcpStream, SocketAddrV6)> {
        self.accepting.wait(|waker| self.poll_accept(waker))
    }

    pub(crate) fn poll_accept(&self, waker: &Waker) -> Poll<io::Result<(TcpStream, SocketAddrV6)>> {
        self.listener.poll_accept(waker).map_ok(|stream| {
            let peer = stream.peer_address();
            (TcpStream::new(stream), peer)
        })
    }

    /// Returns an iterator that calls [`Self::accept`] repeatedly. After the node has stopped,
    /// every item is an error.
    pub fn incoming(&self) -> impl Iterator<Item = io::Result<TcpStream>> {
        std::iter::repeat_with(|| self.accept().map(|(stream, _)| stream))
    }

    /// Returns the address and port on which the socket listens.
    pub fn local_addr(&self) -> io::Result<SocketAddrV6> {
        Ok(self.listener.local_address())
    }

    /// Sets how long [`Self::accept`] may block before it fails with
    /// [`TimedOut`](io::ErrorKind::TimedOut). `None`, the default, blocks without limit.
    pub fn set_accept_timeout(&self, timeout: Option<Duration>) -> io::Result<()> {
        self.accepting.set_timeout(timeout)
    }

    /// In non-blocking mode, [`Self::accept`] fails with [`WouldBlock`](io::ErrorKind::WouldBlock)
    /// instead of blocking.
    pub fn set_nonblocking(&self, nonblocking: bool) -> io::Result<()> {
        self.accepting.set_nonblocking(nonblocking);
        Ok(())
    }
}

impl fmt::Debug for TcpListener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TcpListener").field("local", &self.listener.local_address()).finish()
    }
}
