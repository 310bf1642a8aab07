//! Simulates the neighbors on a router's egress link. Every address answers solicitations.

use std::net::Ipv6Addr;

use sixhop_proto::wire::ipv6::{Header, Packet, protocol};
use sixhop_proto::wire::nd::{self, Body, Message, NeighborAdvertisement};
use sixhop_proto::wire::nd_option::NdOption;
use sixhop_proto::wire::{Mac, checksum, ethernet};

/// The router's address on the link of the [`on_link`] neighbors.
pub const ROUTER_ADDRESS: &str = "fdff:1::1/64";

/// Returns the addresses of `count` neighbors, in pseudo-random order.
pub fn on_link(count: usize) -> Vec<Ipv6Addr> {
    (0..count).map(neighbor).collect()
}

pub fn neighbor(number: usize) -> Ipv6Addr {
    (0xfdff_0001 << 96 | scatter(number as u64 + 1)).into()
}

/// Maps a number to a pseudo-random interface identifier.
pub fn scatter(number: u64) -> u128 {
    number.wrapping_mul(0x9e37_79b9_7f4a_7c15).into()
}

/// Returns a neighbor's MAC. Each has its own, so a frame shows which neighbor it was sent to.
pub fn mac_of(neighbor: Ipv6Addr) -> [u8; 6] {
    let [.., a, b, c, d] = neighbor.octets();
    [2, 1, a, b, c, d]
}

/// Returns the Neighbor Advertisement that answers `frame`, if `frame` is a solicitation.
pub fn answer(frame: &[u8]) -> Option<Vec<u8>> {
    let packet = Packet::new(ethernet::parse(frame).ok()?.1).ok()?;
    if packet.next_header() != protocol::ICMP || packet.source().is_unspecified() {
        return None;
    }
    let Body::NeighborSolicitation { target } = Message::parse(packet, packet.payload()).ok()?.body
    else {
        return None;
    };
    let (mac, router) = (Mac(mac_of(target)), target.is_unicast_link_local());
    let body = NeighborAdvertisement { target, router, solicited: true, overrides: true };
    let (body, options) =
        (Body::NeighborAdvertisement(body), vec![NdOption::TargetLinkAddress(mac)]);
    let mut message = Message { body, options }.emit();
    let (source, destination) = (target, packet.source());
    checksum::fill(source, destination, protocol::ICMP, &mut message);
    let header = Header { source, destination, protocol: protocol::ICMP, hop_limit: nd::HOP_LIMIT };
    let mut reply = ethernet::blank_frame(&header.packet(&message));
    ethernet::write_header(&mut reply, Mac(*frame[6..].first_chunk()?), mac);
    Some(reply)
}
