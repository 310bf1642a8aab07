//! ICMPv6 errors: when they may be sent (RFC 4443 §2.4), and what those that arrive change.

use std::net::Ipv6Addr;

use super::{answering_source, interest_in};
use crate::{
    config::InterfaceId,
    counters::{DropReason, Event},
    nd::{destination::Interest, neighbor::Waiting, next_hop::Query},
    pipeline::{Arrival, Delivery, Lane, loopback, output},
    transport::{echo, tcp, udp},
    wire::{
        address, extension,
        icmp::{Error, kind},
        ipv6::{self, Packet, protocol},
    },
};

/// Tells the sender of `invoking` of an error, where the rules and the rate limit allow.
pub(crate) fn send_error(
    lane: &mut Lane<'_>,
    arrival: Arrival,
    invoking: Packet<'_>,
    error: Error,
) {
    let (sender, destination) = (invoking.source(), invoking.destination());
    let to_group = arrival.link_multicast || destination.is_multicast();
    // The node's own addresses include the anycast ones that it knows of.
    if !address::is_unicast(sender)
        || (to_group && !error.answers_multicast())
        || is_error_or_redirect(invoking)
        || lane.stack.own_address(sender, arrival.interface).is_some()
    {
        return;
    }
    // Path MTU discovery must not starve behind a flood that earns other errors.
    let limit = match error.kind {
        kind::PACKET_TOO_BIG => &mut lane.state.too_big_limit,
        _ => &mut lane.state.error_limit,
    };
    if !limit.allows(lane.now, &mut lane.state.rng, sender) {
        return lane.counters.event(Event::IcmpErrorsLimited);
    }
    let source = answering_source(lane, destination, arrival.interface);
    let query = Query::answer(source, sender, arrival.interface);
    if output::answer(lane, query, protocol::ICMP, &mut error.emit(invoking.bytes())).is_ok() {
        lane.counters.event(Event::IcmpErrorsOut);
        lane.state.witness.answered(error);
    }
}

fn is_error_or_redirect(packet: Packet<'_>) -> bool {
    let Some((protocol::ICMP, at)) = extension::upper_layer(packet) else { return false };
    packet.bytes().get(at).is_some_and(|&kind| kind::is_error(kind) || kind == kind::REDIRECT)
}

/// Tells the sender of a packet that waited for its next hop why it was dropped (RFC 4861 §7.2.2).
pub(crate) fn report_undelivered(
    lane: &mut Lane<'_>,
    egress: InterfaceId,
    waiting: &Waiting,
    error: Error,
) {
    let Ok(packet) = Packet::new(waiting.packet()) else { return };
    match waiting.ingress {
        Some(interface) => {
            let arrival = Arrival { interface, link_multicast: false, checksum_trusted: false };
            send_error(lane, arrival, packet, error);
        }
        None if may_be_a_sockets(packet) => loopback::report(lane, egress, packet, error),
        None => {}
    }
}

fn may_be_a_sockets(packet: Packet<'_>) -> bool {
    extension::upper_layer(packet).is_some_and(|(protocol, at)| {
        protocol != protocol::ICMP || packet.bytes().get(at) == Some(&kind::ECHO_REQUEST)
    })
}

/// An error about a packet of the node's own.
pub(crate) struct Complaint<'a> {
    pub delivery: Delivery<'a>,
    pub error: Error,
    quoted: Packet<'a>,
    /// As much of the upper-layer message as is quoted.
    pub message: &'a [u8],
}

impl Complaint<'_> {
    /// Our address and port in the quoted TCP or UDP packet, and the peer's.
    pub fn ends(&self) -> Option<((Ipv6Addr, u16), (Ipv6Addr, u16))> {
        let &[a, b, c, d] = self.message.first_chunk()?;
        let ours = (self.quoted.source(), u16::from_be_bytes([a, b]));
        Some((ours, (self.quoted.destination(), u16::from_be_bytes([c, d]))))
    }
}

pub(super) fn receive(lane: &mut Lane<'_>, delivery: Delivery<'_>) -> Result<(), DropReason> {
    let (error, quoted) = Error::parse(delivery.message)?;
    let is_ours = match quoted.source() {
        Ipv6Addr::LOCALHOST => delivery.packet.source().is_loopback(),
        source => lane.stack.own_address(source, delivery.arrival.interface).is_some(),
    };
    if !is_ours {
        return Err(DropReason::BadIcmpError);
    }
    let (protocol, at) = extension::upper_layer(quoted).unwrap_or((protocol::NONE, 0));
    let message = quoted.bytes().get(at..).unwrap_or_default();
    let complaint = Complaint { delivery, error, quoted, message };
    if error.kind == kind::PACKET_TOO_BIG {
        lower_path_mtu(lane, protocol, &complaint)?;
    }
    lane.counters.event(Event::IcmpErrorsIn);
    match protocol {
        protocol::TCP => tcp::receive_error(lane, &complaint),
        protocol::UDP => udp::receive_error(lane, &complaint),
        protocol::ICMP => echo::receive_error(lane, &complaint),
        _ => {}
    }
    Ok(())
}

/// Believes a Packet Too Big if it is about traffic that the node sends, and gives an MTU that a
/// path can have (RFC 8201 §4).
fn lower_path_mtu(
    lane: &mut Lane<'_>,
    protocol: u8,
    complaint: &Complaint<'_>,
) -> Result<(), DropReason> {
    let (source, destination) = (complaint.quoted.source(), complaint.quoted.destination());
    let ingress = complaint.delivery.arrival.interface;
    let mtu = u16::try_from(complaint.error.parameter).unwrap_or(u16::MAX);
    let interest = match protocol {
        protocol::TCP => tcp::has_connection(lane, complaint).then_some(Interest::Lasting),
        _ => interest_in(lane, source, destination, ingress),
    };
    let interest = interest.filter(|_| mtu >= ipv6::MIN_MTU).ok_or(DropReason::BadIcmpError)?;
    let query = Query::answer(Some(source), destination, ingress);
    let way = output::find_way(lane, query, &mut Vec::new())?;
    lane.with_link(way.interface, |it| it.path_mtus.lower(&it.cx, destination, mtu, interest));
    Ok(())
}
