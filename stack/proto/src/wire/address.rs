//! The kinds and scopes of IPv6 addresses (RFC 4291).

use std::net::Ipv6Addr;

use super::Prefix;

/// Every node on the link.
pub const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);
/// Every router on the link.
pub const ALL_ROUTERS: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 2);
/// Where MLDv2 reports go.
pub const ALL_MLD_ROUTERS: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0x16);
/// fe80::/64.
pub const LINK_LOCAL: Prefix = Prefix::new(Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 0), 64).unwrap();
/// The groups of [`solicited_node`].
pub const SOLICITED_NODES: Prefix =
    Prefix::new(Ipv6Addr::new(0xff02, 0, 0, 0, 0, 1, 0xff00, 0), 104).unwrap();

/// The scope of a link-local address, as multicast addresses number it.
pub const LINK_SCOPE: u8 = 2;

/// The group in which `address` is solicited (RFC 4291 §2.7.1).
pub fn solicited_node(address: Ipv6Addr) -> Ipv6Addr {
    Ipv6Addr::from_bits(SOLICITED_NODES.address().to_bits() | (address.to_bits() & 0xff_ffff))
}

/// How far an address reaches: a larger number is further (RFC 6724 §3.1).
pub fn scope(address: Ipv6Addr) -> u8 {
    match address.segments()[0] {
        first @ 0xff00.. => (first & 0xf) as u8,
        0xfec0.. => 5,
        0xfe80.. => LINK_SCOPE,
        _ if address.is_loopback() => LINK_SCOPE,
        _ => 14,
    }
}

/// Whether `address` can be one node's address on a link.
pub fn is_unicast(address: Ipv6Addr) -> bool {
    !(address.is_multicast() || address.is_unspecified() || is_internal(address))
}

/// Whether `address` means something only inside a node, and so never belongs on a link.
pub fn is_internal(address: Ipv6Addr) -> bool {
    address.is_loopback()
        || address.to_ipv4_mapped().is_some()
        || (address.is_multicast() && scope(address) < LINK_SCOPE)
}

/// Whether `address` says nothing without an interface to go with it.
pub fn needs_zone(address: Ipv6Addr) -> bool {
    address.is_multicast() || address.is_unicast_link_local()
}

/// What `prefix` is, if that keeps it out of routing tables and advertisements.
pub fn never_routed_as(prefix: Prefix) -> Option<&'static str> {
    match prefix.address() {
        address if address.is_multicast() => Some("multicast"),
        address if address.is_unicast_link_local() && prefix.length() >= 10 => Some("link-local"),
        Ipv6Addr::LOCALHOST => Some("the loopback address"),
        _ => None,
    }
}
