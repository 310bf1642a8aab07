//! The public calls that open sockets and look up names. They take a [`Node`], and pass its
//! [`Handle`](crate::handle::Handle) on to the layers below.

use std::{io, net::Ipv6Addr, time::Duration};

use super::Node;
use crate::socket::{IcmpSocket, TcpListener, TcpStream, ToAddress, UdpSocket};

impl Node {
    /// The `scope_id` that stands for an interface in this node's socket addresses.
    pub fn zone(&self, interface: &str) -> Option<u32> {
        self.handle().zone(interface)
    }

    /// The address that a packet to `destination` would come from. It fails as sending would.
    pub fn source_for(&self, destination: impl ToAddress) -> io::Result<Ipv6Addr> {
        self.handle().source_for(destination)
    }

    /// The addresses of a host, of which those that the node has a route to come first.
    ///
    /// It asks the DNS servers of the configuration, or else those that routers have advertised,
    /// and blocks for 30 seconds at most. A name without a final dot is also tried in each search
    /// domain. An IPv6 address stands for itself, and `localhost` for the node.
    ///
    /// # Errors
    ///
    /// [`io::ErrorKind::NotFound`] if the name does not exist or has no IPv6 address,
    /// [`io::ErrorKind::InvalidInput`] if it is no name, and [`io::ErrorKind::Unsupported`] for an IPv4
    /// address. Any other kind means that there is no server, or that none gave an answer.
    pub fn resolve(&self, name: &str) -> io::Result<Vec<Ipv6Addr>> {
        self.handle().resolve(name)
    }

    /// The name that the DNS gives for an address. It blocks and fails as [`Self::resolve`] does.
    pub fn reverse_lookup(&self, address: Ipv6Addr) -> io::Result<String> {
        self.handle().reverse_lookup(address)
    }
}

impl TcpListener {
    /// Listens on one of the node's addresses, or for `[::]` on all. Port 0 asks for a free port.
    pub fn bind(node: &Node, address: impl ToAddress) -> io::Result<Self> {
        Self::bind_on(node.handle(), address)
    }
}

impl TcpStream {
    /// Opens a connection. A peer that does not answer is given up after two minutes.
    pub fn connect(node: &Node, address: impl ToAddress) -> io::Result<Self> {
        Self::connect_timeout(node, address, Duration::MAX)
    }

    /// The same, giving up after `timeout` if that is sooner.
    pub fn connect_timeout(
        node: &Node,
        address: impl ToAddress,
        timeout: Duration,
    ) -> io::Result<Self> {
        Self::connect_on(node.handle(), address, timeout)
    }

    /// The same from `local`: one of the node's addresses or `::` for any, and a port or 0 for any.
    pub fn connect_from(
        node: &Node,
        local: impl ToAddress,
        address: impl ToAddress,
        timeout: Duration,
    ) -> io::Result<Self> {
        Self::connect_from_on(node.handle(), local, address, timeout)
    }
}

impl UdpSocket {
    /// Binds to one of the node's addresses, to a group, or for `[::]` to all. Port 0 asks for a
    /// free port.
    pub fn bind(node: &Node, address: impl ToAddress) -> io::Result<Self> {
        Self::bind_on(node.handle(), address)
    }
}

impl IcmpSocket {
    /// Opens a socket with an identifier of its own.
    pub fn open(node: &Node) -> io::Result<Self> {
        Self::open_on(node.handle())
    }
}
