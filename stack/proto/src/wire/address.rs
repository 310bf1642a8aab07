//! The kinds and scopes of IPv6 addresses (RFC 4291).

use std::net::Ipv6Addr;

use super::Prefix;

/// Every node on the link.
pub const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);
/// Every router on the link.
pub const ALL_ROUTERS: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 2);
/// The destination of MLDv2 reports.
pub const ALL_MLD_ROUTERS: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0x16);
/// fe80::/64.
pub const LINK_LOCAL: Prefix = Prefix::new(Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 0), 64).unwrap();
/// The solicited-node multicast groups.
pub const SOLICITED_NODES: Prefix =
    Prefix::new(Ipv6Addr::new(0xff02, 0, 0, 0, 0, 1, 0xff00, 0), 104).unwrap();

/// Link-local scope, as the scope field of a multicast address numbers it.
pub const LINK_SCOPE: u8 = 2;

/// Returns the solicited-node multicast group of `address` (RFC 4291 §2.7.1).
pub fn solicited_node(address: Ipv6Addr) -> Ipv6Addr {
    Ipv6Addr::from_bits(SOLICITED_NODES.address().to_bits() | (address.to_bits() & 0xff_ffff))
}

/// Returns the scope of an address. A larger number is a wider scope (RFC 6724 §3.1).
pub fn scope(address: Ipv6Addr) -> u8 {
    match address.segments()[0] {
        first @ 0xff00.. => (first & 0xf) as u8,
        0xfec0.. => 5,
        0xfe80.. => LINK_SCOPE,
        _ if address.is_loopback() => LINK_SCOPE,
        _ => 14,
    }
}

/// Returns whether `address` can be a node's unicast address on a link.
pub fn is_unicast(address: Ipv6Addr) -> bool {
    !(address.is_multicast() || address.is_unspecified() || is_internal(address))
}

/// Returns whether `address` has a meaning only inside a node, so that it must never appear on a
/// link.
#[inline]
pub fn is_internal(address: Ipv6Addr) -> bool {
    address.is_loopback()
        || address.to_ipv4_mapped().is_some()
        || (address.is_multicast() && scope(address) < LINK_SCOPE)
}

/// Returns whether `address` is ambiguous without an interface (RFC 4007 §6).
pub fn needs_zone(address: Ipv6Addr) -> bool {
    address.is_multicast() || address.is_unicast_link_local()
}

/// If `prefix` may not be routed or advertised, returns the name of its kind.
pub fn never_routed_as(prefix: Prefix) -> Option<&'static str> {
    match prefix.address() {
        address if address.is_multicast() => Some("multicast"),
        address if address.is_unicast_link_local() && prefix.length() >= 10 => Some("link-local"),
        Ipv6Addr::LOCALHOST => Some("the loopback address"),
        _ => None,
    }
}
