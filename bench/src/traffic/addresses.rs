//! The MAC addresses and gateways that every testbed uses.

use std::net::Ipv6Addr;

pub const GENERATOR_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];
pub const ROUTER_IN_MAC: [u8; 6] = [2, 0, 0, 0, 0, 2];
pub const ROUTER_OUT_MAC: [u8; 6] = [2, 0, 0, 0, 0, 3];
pub const SINK_MAC: [u8; 6] = [2, 0, 0, 0, 0, 4];

/// The number of gateways. With only one, a FIB could merge the whole table into a few entries.
pub const GATEWAYS: usize = 64;

/// Returns one of the sink's addresses. The subjects resolve them with Neighbor Discovery.
pub fn gateway(number: usize) -> Ipv6Addr {
    Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 1, (number % GATEWAYS) as u16)
}
