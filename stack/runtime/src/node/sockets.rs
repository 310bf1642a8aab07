//! The public calls that open sockets and look up names. They take a [`Node`], and pass its
//! [`Handle`](crate::handle::Handle) on to the layers below.

use std::{io, net::Ipv6Addr, time::Duration};

use super::Node;
use crate::socket::{IcmpSocket, TcpListener, TcpStream, ToAddress, UdpSocket};

impl Node {
    /// Returns the `scope_id` that identifies an interface in this node's socket addresses.
    pub fn zone(&self, interface: &str) -> Option<u32> {
        self.handle().zone(interface)
    }

    /// Returns the source address that the node would select for `destination`. It fails if sending
    /// to that destination would fail.
    pub fn source_for(&self, destination: impl ToAddress) -> io::Result<Ipv6Addr> {
        self.handle().source_for(destination)
    }

    /// Returns the IPv6 addresses of a host. They are sorted as RFC 6724 §6 asks, so those to
    /// which the node has a route come first.
    ///
    /// The node queries the configured DNS servers, or else those that routers have advertised. The
    /// call blocks for at most 30 seconds. A name without a final dot is also tried with each
    /// search domain.
    ///
    /// No query is sent for an IPv6 address, which is returned as it is, or for these special-use
    /// names: `localhost` and its subdomains resolve to `::1`, and names under `invalid` and
    /// `onion` do not exist.
    ///
    /// # Errors
    ///
    /// [`io::ErrorKind::NotFound`] if the name does not exist or has no IPv6 address,
    /// [`io::ErrorKind::InvalidInput`] if it is not a valid host name, and
    /// [`io::ErrorKind::Unsupported`] for an IPv4 address. Any other kind means that no server is
    /// known, or that no server provided an answer.
    pub fn resolve(&self, name: &str) -> io::Result<Vec<Ipv6Addr>> {
        self.handle().resolve(name)
    }

    /// Returns the name in the PTR record of an address. It blocks and fails as [`Self::resolve`]
    /// does.
    pub fn reverse_lookup(&self, address: Ipv6Addr) -> io::Result<String> {
        self.handle().reverse_lookup(address)
    }
}

impl TcpListener {
    /// Listens on one of the node's addresses, or on all of them with `[::]`. Port 0 selects a free
    /// port.
    pub fn bind(node: &Node, address: impl ToAddress) -> io::Result<Self> {
        Self::bind_on(node.handle(), address)
    }
}

impl TcpStream {
    /// Opens a connection. It times out if the peer does not answer for two minutes.
    pub fn connect(node: &Node, address: impl ToAddress) -> io::Result<Self> {
        Self::connect_timeout(node, address, Duration::MAX)
    }

    /// Like [`Self::connect`], but times out after `timeout` if that is shorter.
    pub fn connect_timeout(
        node: &Node,
        address: impl ToAddress,
        timeout: Duration,
    ) -> io::Result<Self> {
        Self::connect_on(node.handle(), address, timeout)
    }

    /// Like [`Self::connect_timeout`], with the local end set to `local`. That is one of the node's
    /// addresses or `::` for any, and a port or 0 for any.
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
    /// Binds to one of the node's addresses, to a multicast group, or to all addresses with `[::]`.
    /// Port 0 selects a free port.
    pub fn bind(node: &Node, address: impl ToAddress) -> io::Result<Self> {
        Self::bind_on(node.handle(), address)
    }
}

impl IcmpSocket {
    /// Opens a socket with a unique echo identifier.
    pub fn open(node: &Node) -> io::Result<Self> {
        Self::open_on(node.handle())
    }
}
