//! Sockets that block, in the manner of `std::net`, over those of the engine, which never do.

mod address;
mod blocking;
mod icmp;
mod listener;
pub(crate) mod stand_in;
mod stream;
mod udp;

use std::{io, net::Ipv6Addr};

pub use address::ToAddress;
pub use icmp::{IcmpEvent, IcmpSocket};
pub use listener::TcpListener;
pub use stream::TcpStream;
pub use udp::UdpSocket;

use crate::Node;

impl Node {
    /// The `scope_id` that stands for an interface in this node's socket addresses.
    pub fn zone(&self, interface: &str) -> Option<u32> {
        address::zone(&self.stack, interface)
    }

    /// The address that a packet to `destination` would come from. It fails as sending would.
    pub fn source_for(&self, destination: impl ToAddress) -> io::Result<Ipv6Addr> {
        self.stack.source_for(address::resolve(&self.stack, destination)?)
    }
}
