//! A TCP connection.

use std::{
    fmt,
    io::{self, IoSlice, Read, Write},
    net::{Shutdown, SocketAddrV6},
    sync::Arc,
    time::Duration,
};

use sixhop_proto::Stream;

use super::{
    ToAddress, address,
    blocking::{self, Blocking, block_on, timeout_methods},
};
use crate::handle::Handle;

/// A TCP connection through a node.
///
/// When the last handle is dropped, data that was written is still delivered, as long as the node
/// runs. Call [`Self::close`] to find out whether the delivery succeeded.
pub struct TcpStream(Arc<Blocking<Stream>>);

impl TcpStream {
    pub(super) fn new(stream: Stream) -> Self {
        Self(Blocking::new(stream))
    }

    /// Sends the SYN, and does not wait for the answer.
    pub(crate) fn begin(handle: &Handle, address: impl ToAddress) -> io::Result<Self> {
        Stream::connect(
            handle.stack.transport(),
            address::resolve(handle.stack.transport(), address)?,
        )
        .map(Self::new)
    }

    pub(crate) fn engine(&self) -> &Stream {
        &self.0.socket
    }

    pub(crate) fn connect_on(
        handle: &Handle,
        address: impl ToAddress,
        timeout: Duration,
    ) -> io::Result<Self> {
        let timeout = blocking::nonzero(timeout)?;
        Self::begin(handle, address)?.opened_within(timeout)
    }

    pub(crate) fn connect_from_on(
        handle: &Handle,
        local: impl ToAddress,
        address: impl ToAddress,
        timeout: Duration,
    ) -> io::Result<Self> {
        let (stack, timeout) = (handle.stack.transport(), blocking::nonzero(timeout)?);
        let (local, peer) = (address::resolve(stack, local)?, address::resolve(stack, address)?);
        Self::new(Stream::connect_from(stack, local, peer)?).opened_within(timeout)
    }

    fn opened_within(self, timeout: Duration) -> io::Result<Self> {
        block_on(&self.0.writing.queue, Some(timeout), |waker| self.engine().poll_connected(waker))
            .map(|()| self)
    }

    /// Returns the local address and port.
    pub fn local_addr(&self) -> io::Result<SocketAddrV6> {
        Ok(self.engine().local_address())
    }

    /// Returns the peer's address and port.
    pub fn peer_addr(&self) -> io::Result<SocketAddrV6> {
        Ok(self.engine().peer_address())
    }

    /// Like a read, but leaves the data in the stream, so that the next read returns it again.
    pub fn peek(&self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.reading.wait(|waker| self.engine().poll_peek(waker, buffer))
    }

    timeout_methods!();

    /// With `true`, disables Nagle's algorithm: small writes are sent immediately, even while
    /// earlier data is unacknowledged.
    pub fn set_nodelay(&self, nodelay: bool) -> io::Result<()> {
        self.engine().set_nodelay(nodelay);
        Ok(())
    }

    /// Returns whether Nagle's algorithm is disabled. The default is `false`.
    pub fn nodelay(&self) -> io::Result<bool> {
        Ok(self.engine().nodelay())
    }

    /// Sends keep-alive probes to an idle peer at this interval, from 100 ms to one day. The
    /// connection times out after four intervals without an answer. Keep-alive is off by default.
    pub fn set_keepalive(&self, interval: Option<Duration>) -> io::Result<()> {
        self.engine().set_keep_alive(interval)
    }

    /// Shuts down one direction or both, and wakes any call that is blocked on it.
    ///
    /// After `Write`, the peer reads the remaining data and then end of file. After `Read`, reads
    /// return 0 and arriving data is discarded. After both, a peer that has received all data and
    /// continues to send is reset.
    pub fn shutdown(&self, how: Shutdown) -> io::Result<()> {
        self.engine().shutdown(how)
    }

    /// Closes the connection for all handles, and waits until the peer has acknowledged all data.
    /// An error means that some data may not have arrived.
    ///
    /// The call blocks for at most the write timeout, and fails if the peer accepts no data for two
    /// minutes.
    pub fn close(self) -> io::Result<()> {
        self.engine().close();
        block_on(&self.0.writing.queue, self.0.writing.timeout(), |waker| {
            self.engine().poll_closed(waker)
        })
    }

    /// Resets the connection. Unsent data is discarded.
    pub fn abort(&self) {
        self.engine().abort();
    }
}

impl Read for &TcpStream {
    fn read(&mut self, mut buffer: &mut [u8]) -> io::Result<usize> {
        let limit = buffer.len();
        let mut take = |part: &[u8]| _ = buffer.write(part);
        self.0.reading.wait(|waker| self.engine().poll_read(waker, limit, &mut take))
    }
}

impl Write for &TcpStream {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.write_vectored(&[IoSlice::new(data)])
    }

    fn write_vectored(&mut self, parts: &[IoSlice<'_>]) -> io::Result<usize> {
        self.0.writing.wait(|waker| self.engine().poll_write(waker, parts))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Read for TcpStream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        (&*self).read(buffer)
    }
}

impl Write for TcpStream {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        (&*self).write(data)
    }

    fn write_vectored(&mut self, parts: &[IoSlice<'_>]) -> io::Result<usize> {
        (&*self).write_vectored(parts)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl fmt::Debug for TcpStream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (local, peer) = (self.engine().local_address(), self.engine().peer_address());
        f.debug_struct("TcpStream").field("local", &local).field("peer", &peer).finish()
    }
}
