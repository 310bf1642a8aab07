//! A UDP socket.

use std::{
    fmt, io,
    net::{Ipv6Addr, SocketAddrV6},
    sync::Arc,
    task::{Poll, Waker},
    time::Duration,
};

use sixhop_proto::DatagramSocket;

use super::{
    ToAddress, address,
    blocking::{Blocking, timeout_methods},
};
use crate::{base::Clock, handle::Handle};

/// A UDP socket on a node. A datagram that exceeds the path MTU is sent in fragments. Arriving
/// datagrams are dropped while the receive buffer is full.
pub struct UdpSocket(Arc<Blocking<(DatagramSocket, Clock)>>);

impl UdpSocket {
    pub(crate) fn bind_on(handle: &Handle, address: impl ToAddress) -> io::Result<Self> {
        let socket = DatagramSocket::udp(
            handle.stack.transport(),
            address::resolve(handle.stack.transport(), address)?,
        )?;
        Ok(Self(Blocking::new((socket, handle.clock))))
    }

    pub(crate) fn engine(&self) -> &DatagramSocket {
        &self.0.socket.0
    }

    pub(crate) fn resolve(&self, address: impl ToAddress) -> io::Result<SocketAddrV6> {
        address::resolve(self.engine().transport(), address)
    }

    /// Sets the destination of [`Self::send`], and from then on receives only from that peer. After
    /// an ICMPv6 error for a datagram to the peer, the next call that sends or receives fails.
    pub fn connect(&self, address: impl ToAddress) -> io::Result<()> {
        self.engine().connect(self.resolve(address)?)
    }

    /// Returns the local address and port.
    pub fn local_addr(&self) -> io::Result<SocketAddrV6> {
        Ok(self.engine().local_address())
    }

    /// Returns the address of the connected peer.
    pub fn peer_addr(&self) -> io::Result<SocketAddrV6> {
        self.engine().peer_address()
    }

    /// Sends one datagram, and returns its length.
    pub fn send_to(&self, data: &[u8], address: impl ToAddress) -> io::Result<usize> {
        let to = self.resolve(address)?;
        self.0.writing.wait(|waker| self.poll_send_to(waker, data, to))
    }

    /// Sends one datagram to the connected peer.
    pub fn send(&self, data: &[u8]) -> io::Result<usize> {
        self.send_to(data, self.peer_addr()?)
    }

    /// Waits for a datagram, and returns its length and its sender. A datagram that is longer than
    /// `buffer` is truncated.
    pub fn recv_from(&self, buffer: &mut [u8]) -> io::Result<(usize, SocketAddrV6)> {
        self.0.reading.wait(|waker| self.poll_recv_from(waker, buffer))
    }

    /// Like [`Self::recv_from`], but returns only the length.
    pub fn recv(&self, buffer: &mut [u8]) -> io::Result<usize> {
        self.recv_from(buffer).map(|(length, _)| length)
    }

    /// Like [`Self::recv_from`], but leaves the datagram in the queue.
    pub fn peek_from(&self, buffer: &mut [u8]) -> io::Result<(usize, SocketAddrV6)> {
        self.0.reading.wait(|waker| self.engine().poll_peek(waker, buffer))
    }

    /// Like [`Self::recv`], but leaves the datagram in the queue.
    pub fn peek(&self, buffer: &mut [u8]) -> io::Result<usize> {
        self.peek_from(buffer).map(|(length, _)| length)
    }

    pub(crate) fn poll_send_to(
        &self,
        waker: &Waker,
        data: &[u8],
        to: SocketAddrV6,
    ) -> Poll<io::Result<usize>> {
        self.engine().poll_send(self.0.socket.1.now(), waker, to, data).map_ok(|()| data.len())
    }

    pub(crate) fn poll_recv_from(
        &self,
        waker: &Waker,
        mut buffer: &mut [u8],
    ) -> Poll<io::Result<(usize, SocketAddrV6)>> {
        let received = std::task::ready!(self.engine().poll_receive(waker))?;
        Poll::Ready(Ok((io::Write::write(&mut buffer, &received.payload)?, received.sender)))
    }

    timeout_methods!();

    /// Sets the hop limit, from 1 to 255. The default is the interface's, or 1 for multicast.
    pub fn set_hop_limit(&self, hop_limit: u8) -> io::Result<()> {
        self.engine().set_hop_limit(hop_limit)
    }

    /// Joins a multicast group on the interface with this [zone](crate::Node::zone), which may be 0
    /// if the node has only one interface. The socket remains a member until it leaves the group or
    /// is dropped.
    pub fn join_multicast_v6(&self, group: &Ipv6Addr, zone: u32) -> io::Result<()> {
        self.engine().join(self.0.socket.1.now(), *group, zone)
    }

    /// Leaves a group that was joined with [`Self::join_multicast_v6`].
    pub fn leave_multicast_v6(&self, group: &Ipv6Addr, zone: u32) -> io::Result<()> {
        self.engine().leave(self.0.socket.1.now(), *group, zone)
    }
}

impl fmt::Debug for UdpSocket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("UdpSocket").field("local", &self.engine().local_address()).finish()
    }
}
