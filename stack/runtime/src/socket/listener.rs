//! A TCP port that takes connections.

use std::{
    fmt, io,
    net::SocketAddrV6,
    task::{Poll, Waker},
    time::Duration,
};

use sixhop_proto::Listener;

use super::{TcpStream, ToAddress, address, blocking::Timeout};
use crate::handle::Handle;

/// A TCP port on a node. Up to 4096 open connections wait to be accepted, and are reset if the
/// listener is dropped first.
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

    /// Waits for a connection, and gives it with its peer's address.
    pub fn accept(&self) -> io::Result<(TcpStream, SocketAddrV6)> {
        self.accepting.wait(|waker| self.poll_accept(waker))
    }

    pub(crate) fn poll_accept(&self, waker: &Waker) -> Poll<io::Result<(TcpStream, SocketAddrV6)>> {
        self.listener.poll_accept(waker).map_ok(|stream| {
            let peer = stream.peer_address();
            (TcpStream::new(stream), peer)
        })
    }

    /// Calls [`Self::accept`] again and again. Once the node has stopped, every item is an error.
    pub fn incoming(&self) -> impl Iterator<Item = io::Result<TcpStream>> {
        std::iter::repeat_with(|| self.accept().map(|(stream, _)| stream))
    }

    /// The address and port that it listens on.
    pub fn local_addr(&self) -> io::Result<SocketAddrV6> {
        Ok(self.listener.local_address())
    }

    /// Has [`Self::accept`] fail with [`TimedOut`](io::ErrorKind::TimedOut) when it has waited this
    /// long. `None`, the default, waits without limit.
    pub fn set_accept_timeout(&self, timeout: Option<Duration>) -> io::Result<()> {
        self.accepting.set_timeout(timeout)
    }

    /// Has [`Self::accept`] fail with [`WouldBlock`](io::ErrorKind::WouldBlock) instead of waiting.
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
