//! The hash that keeps a flow on one ECMP path (RFC 6438 §3).
//!
//! Servers that share an address behind ECMP paths must each get the ICMPv6 errors for their own
//! flows (RFC 7690). So an error is hashed as the flow that the quoted packet answers. The two
//! directions of a flow have unrelated flow labels, so the label is used only where no ports are
//! visible. The random key keeps routers in a row from all making the same choice.

use std::net::Ipv6Addr;

use crate::{
    base::hash::{GOLDEN, mix},
    wire::{
        extension,
        icmp::kind,
        ipv6::{Header, Packet, protocol},
    },
};

/// DCCP, SCTP and UDP-Lite, whose headers begin with two ports as those of TCP and UDP do.
const OTHER_TRANSPORTS: [u8; 3] = [33, 132, 136];
/// Where the quoted packet begins in an ICMPv6 error.
const QUOTE: usize = 8;

/// Returns the hash of a packet in transit.
#[inline]
pub fn of_packet(key: [u64; 2], packet: Packet<'_>) -> u64 {
    match (packet.next_header(), packet.payload()) {
        (protocol::TCP | protocol::UDP, &[a, b, c, d, ..]) => {
            of(key, packet.source(), packet.destination(), u32::from_be_bytes([a, b, c, d]))
        }
        _ => of_other_packet(key, packet),
    }
}

fn of_other_packet(key: [u64; 2], packet: Packet<'_>) -> u64 {
    if let Some(quoted) = quoted_in(packet) {
        return of_error(key, quoted);
    }
    // All fragments of a packet must take one path, and only the first has the ports.
    let ports = if extension::is_fragment(packet) { None } else { ports(packet) };
    of(key, packet.source(), packet.destination(), ports.unwrap_or(packet.flow_label()))
}

/// Returns the hash of an ICMPv6 error about `invoking`: that of a packet in the other direction.
pub fn of_error(key: [u64; 2], invoking: Packet<'_>) -> u64 {
    let reversed = ports(invoking).map_or(invoking.flow_label(), |ports| ports.rotate_left(16));
    of(key, invoking.destination(), invoking.source(), reversed)
}

/// Returns the flow label for a locally originated `message` (RFC 6437 §3). It lets the routers on
/// the path keep a flow's fragments together. Only TCP and UDP get a label other than zero.
pub fn label(key: [u64; 2], header: &Header, message: &[u8]) -> u32 {
    const LABELS: u64 = (1 << 20) - 1;
    let (protocol::TCP | protocol::UDP, &[a, b, c, d, ..]) = (header.protocol, message) else {
        return 0;
    };
    // The label is public, so it must not be the hash that selects our ECMP paths.
    let key = [mix(key[0], key[1]), mix(key[1], GOLDEN)];
    let hash = of(key, header.source, header.destination, u32::from_be_bytes([a, b, c, d]));
    (hash % LABELS) as u32 + 1
}

/// Returns the hash of two addresses and the ports or the label in `detail`.
#[inline]
pub fn of(key: [u64; 2], source: Ipv6Addr, destination: Ipv6Addr, detail: u32) -> u64 {
    let with = |state: u64, address: Ipv6Addr| {
        let bits = address.to_bits();
        mix((bits >> 64) as u64 ^ key[0], bits as u64 ^ state)
    };
    mix(with(with(key[1] ^ u64::from(detail).wrapping_mul(GOLDEN), source), destination), GOLDEN)
}

/// Returns the source port and the destination port. An echo's identifier stands for both.
fn ports(packet: Packet<'_>) -> Option<u32> {
    let (protocol, offset) = extension::upper_layer(packet)?;
    let has_ports =
        matches!(protocol, protocol::TCP | protocol::UDP) || OTHER_TRANSPORTS.contains(&protocol);
    match *packet.bytes().get(offset..)? {
        [a, b, c, d, ..] if has_ports => Some(u32::from_be_bytes([a, b, c, d])),
        [kind::ECHO_REQUEST | kind::ECHO_REPLY, _, _, _, a, b, ..]
            if protocol == protocol::ICMP =>
        {
            Some(u32::from_be_bytes([a, b, a, b]))
        }
        _ => None,
    }
}

/// Returns the packet that `packet` quotes, if it is an ICMPv6 error for that packet's sender.
fn quoted_in(packet: Packet<'_>) -> Option<Packet<'_>> {
    let (protocol::ICMP, offset) = extension::upper_layer(packet)? else { return None };
    let message = packet.bytes().get(offset..)?;
    if !kind::is_error(*message.first()?) || extension::is_fragment(packet) {
        return None;
    }
    Packet::quoted(message.get(QUOTE..)?).ok().filter(|it| it.source() == packet.destination())
}
