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
/// When its last handle is dropped, what was written is still delivered, as long as the node runs.
/// [`Self::close`] also says whether it was.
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
        block_on(Some(timeout), |waker| self.engine().poll_connected(waker)).map(|()| self)
    }

    /// The address and port of this end.
    pub fn local_addr(&self) -> io::Result<SocketAddrV6> {
        Ok(self.engine().local_address())
    }

    /// The address and port of the other end.
    pub fn peer_addr(&self) -> io::Result<SocketAddrV6> {
        Ok(self.engine().peer_address())
    }

    timeout_methods!();

    /// Sends each write at once, instead of gathering small ones while earlier data is in flight.
    pub fn set_nodelay(&self, nodelay: bool) -> io::Result<()> {
        self.engine().set_nodelay(nodelay);
        Ok(())
    }

    /// What [`Self::set_nodelay`] has set. It is off at first.
    pub fn nodelay(&self) -> io::Result<bool> {
        Ok(self.engine().nodelay())
    }

    /// Probes an idle peer at this interval, from 100 ms to a day, and gives it up after four
    /// intervals of silence. It is off at first.
    pub fn set_keepalive(&self, interval: Option<Duration>) -> io::Result<()> {
        self.engine().set_keep_alive(interval)
    }

    /// Ends one direction or both, and wakes whoever waits on it. After `Write` the peer reads what
    /// was written and then the end. After `Read`, reads give 0 and what arrives is thrown away.
    /// After both, a peer that has all that was written and still sends is reset.
    pub fn shutdown(&self, how: Shutdown) -> io::Result<()> {
        self.engine().shutdown(how)
    }

    /// Closes the connection for all of its handles, and waits until the peer has acknowledged all
    /// that was written. An error means that some of that may not have arrived.
    ///
    /// It waits no longer than the write timeout, and gives up a peer that takes nothing for two
    /// minutes.
    pub fn close(self) -> io::Result<()> {
        self.engine().close();
        block_on(self.0.writing.timeout(), |waker| self.engine().poll_closed(waker))
    }

    /// Resets the connection. What has not been sent is lost.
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
