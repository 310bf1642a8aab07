//! What keeps a flow on one path (RFC 6438 §3). The key keeps routers in a row from all making
//! the same choice.

use std::net::Ipv6Addr;

use crate::{
    base::hash::{GOLDEN, mix},
    wire::ipv6::{Packet, protocol},
};

/// By the addresses and the flow label or, without a label, the ports.
#[inline]
pub fn of_packet(key: [u64; 2], packet: Packet<'_>) -> u64 {
    let detail = match (packet.flow_label(), packet.next_header(), packet.payload()) {
        (0, protocol::TCP | protocol::UDP, &[a, b, c, d, ..]) => u32::from_be_bytes([a, b, c, d]),
        (label, ..) => label,
    };
    of(key, packet.source(), packet.destination(), detail)
}

#[inline]
pub fn of(key: [u64; 2], source: Ipv6Addr, destination: Ipv6Addr, detail: u32) -> u64 {
    let with = |state: u64, address: Ipv6Addr| {
        let bits = address.to_bits();
        mix((bits >> 64) as u64 ^ key[0], bits as u64 ^ state)
    };
    mix(with(with(key[1] ^ u64::from(detail).wrapping_mul(GOLDEN), source), destination), GOLDEN)
}
