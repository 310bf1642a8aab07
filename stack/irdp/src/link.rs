//! The state of the interface, as the kernel reports it.

use std::net::Ipv4Addr;

/// One of the interface's addresses.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Address {
    /// The address itself.
    pub local: Ipv4Addr,
    /// An address in its subnet: the peer's on a point-to-point link, and otherwise `local`.
    pub subnet: Ipv4Addr,
    /// The length of the subnet mask.
    pub prefix_length: u8,
}

impl Address {
    fn host_bits(self) -> u32 {
        u32::MAX.checked_shr(self.prefix_length.into()).unwrap_or(0)
    }

    fn covers(self, address: Ipv4Addr) -> bool {
        (address.to_bits() ^ self.subnet.to_bits()) & !self.host_bits() == 0
    }

    /// A /31 or /32 has no broadcast address (RFC 3021).
    fn broadcasts_to(self, address: Ipv4Addr) -> bool {
        self.prefix_length < 31 && address.to_bits() == self.subnet.to_bits() | self.host_bits()
    }
}

/// The interface's state.
#[derive(Debug, Clone, PartialEq, Eq, Default)]
pub struct Link {
    /// Whether it is enabled and has carrier.
    pub up: bool,
    /// Whether it can multicast. If not, messages are broadcast.
    pub multicast: bool,
    /// Whether the system forwards the IPv4 that arrives on it.
    pub forwarding: bool,
    /// Its MTU.
    pub mtu: u32,
    /// Its addresses, the primary one first.
    pub addresses: Vec<Address>,
}

impl Link {
    /// Returns whether `address` can belong to another node in one of the interface's subnets.
    pub fn is_neighbor(&self, address: Ipv4Addr) -> bool {
        self.addresses.iter().any(|own| own.covers(address))
            && !self.addresses.iter().any(|own| own.local == address)
            && !(address.is_unspecified() || address.is_multicast() || self.is_broadcast(address))
    }

    pub(super) fn is_broadcast(&self, address: Ipv4Addr) -> bool {
        address.is_broadcast() || self.addresses.iter().any(|own| own.broadcasts_to(address))
    }

    pub(super) fn shares_a_subnet_with(&self, other: &Self) -> bool {
        self.addresses.iter().any(|own| other.addresses.iter().any(|it| own.covers(it.subnet)))
    }

    /// Returns the destination for a message to `group`: the group itself, or the broadcast
    /// address.
    pub(super) fn destination(&self, group: Ipv4Addr, broadcast: bool) -> Ipv4Addr {
        if broadcast || !self.multicast { Ipv4Addr::BROADCAST } else { group }
    }
}
