//! Blocking sockets in the style of `std::net`, built on the non-blocking sockets of
//! `sixhop-proto`.

mod address;
mod blocking;
mod icmp;
mod listener;
mod stream;
mod udp;
pub(crate) mod wait_queue;

use std::{io, net::Ipv6Addr};

pub use address::ToAddress;
pub use icmp::{IcmpEvent, IcmpSocket};
pub use listener::TcpListener;
pub use stream::TcpStream;
pub use udp::UdpSocket;

use crate::handle::Handle;

impl Handle {
    /// See [`Node::zone`](crate::Node::zone).
    pub fn zone(&self, interface: &str) -> Option<u32> {
        address::zone(self.stack.transport(), interface)
    }

    /// See [`Node::source_for`](crate::Node::source_for).
    pub fn source_for(&self, destination: impl ToAddress) -> io::Result<Ipv6Addr> {
        self.stack.transport().source_for(address::resolve(self.stack.transport(), destination)?)
    }
}
