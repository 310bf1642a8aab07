//! Forwarding in the slow lane: every rule, with the error that breaking it earns.

use std::net::Ipv6Addr;

use super::{Arrival, Forward, Lane, output};
use crate::{
    Stack,
    config::{InterfaceId, LinkType},
    counters::DropReason,
    interface::Interface,
    nd::{neighbor::Waiting, redirect},
    observe::{Routed, Routing},
    route::{Hop, flow_hash},
    wire::{
        Mac, ethernet,
        icmp::{Error, Refusal},
        ipv6::Packet,
        transit,
    },
};

/// A packet that can go now.
pub(super) struct Cleared {
    forward: Forward,
    from: Mac,
    to: Mac,
}

impl Cleared {
    pub fn rewrite(self, frame: &mut [u8]) -> Forward {
        transit::rewrite(frame, self.to.to_word(), self.from.to_word());
        self.forward
    }
}

/// Decides on a packet for another node. `None` means that a copy waits for its neighbour.
pub(super) fn forward(
    lane: &mut Lane<'_>,
    arrival: Arrival,
    packet: Packet<'_>,
) -> Result<Option<Cleared>, Refusal> {
    let (stack, ingress) = (lane.stack, lane.stack.interface(arrival.interface));
    admit(ingress, arrival, packet)?;
    let found = lane.state.routes.lookup_one(packet.destination());
    lane.state.witness.routed(|| routing(stack, ingress.id, packet, found));
    let (interface, next_hop) = route(stack, ingress.id, packet, found.1)?;
    let from = check(stack, ingress, packet, (interface, next_hop))?;
    if interface == ingress.id {
        consider_redirect(lane, interface, packet, next_hop);
    }
    let (worker, trace) = (lane.state.worker, lane.state.witness.for_copy());
    let to = output::resolve(lane, interface, next_hop, Some(packet.source()), || {
        let mut frame = ethernet::blank_frame(packet.bytes());
        transit::rewrite(&mut frame, 0, 0);
        Waiting { frame, worker, ingress: Some(ingress.id), trace: trace.map(Box::new) }
    })?;
    let length = (ethernet::HEADER + packet.bytes().len()) as u32;
    Ok(to.map(|to| Cleared { forward: Forward { interface, length }, from, to }))
}

/// Whether a packet that came in so may be forwarded at all.
pub(crate) fn admit(
    ingress: &Interface,
    arrival: Arrival,
    packet: Packet<'_>,
) -> Result<(), DropReason> {
    if ingress.published.is_host() || arrival.link_multicast {
        return Err(DropReason::NotForUs);
    }
    if packet.source().is_unspecified() {
        return Err(DropReason::BadSource);
    }
    Ok(())
}

/// Whether a packet may take its route. Gives the MAC that it leaves from.
pub(crate) fn check(
    stack: &Stack,
    ingress: &Interface,
    packet: Packet<'_>,
    (interface, next_hop): (InterfaceId, Ipv6Addr),
) -> Result<Mac, Refusal> {
    let egress = &stack.interface(interface).published;
    let station = egress.station();
    let (error, reason) = if packet.hop_limit() <= 1 {
        (Error::HOP_LIMIT_EXCEEDED, DropReason::HopLimit)
    } else if packet.source().is_unicast_link_local() && interface != ingress.id {
        (Error::BEYOND_SCOPE, DropReason::BeyondScope)
    } else if egress.is_host() {
        (Error::PROHIBITED, DropReason::Prohibited)
    } else if !station.is_up() {
        (Error::ADDRESS_UNREACHABLE, DropReason::LinkDown)
    } else if interface == ingress.id && would_bounce(ingress) && next_hop == packet.destination() {
        (Error::ADDRESS_UNREACHABLE, DropReason::PingPong)
    } else if packet.bytes().len() > station.mtu().into() {
        (Error::too_big(station.mtu()), DropReason::TooBig)
    } else {
        return Ok(station.mac());
    };
    Err(error.refusal(reason))
}

/// [`route`], as those who watch are told of it. `found` is the table's match.
pub(crate) fn routing(
    stack: &Stack,
    ingress: InterfaceId,
    packet: Packet<'_>,
    (length, hop): (u8, &Hop),
) -> Routing {
    Routing {
        route: Routed::of(length, hop).filter(|_| !packet.destination().is_unicast_link_local()),
        next_hop: route(stack, ingress, packet, hop).ok(),
    }
}

/// The outgoing interface and the next hop. `hop` is the table's match.
pub(crate) fn route(
    stack: &Stack,
    ingress: InterfaceId,
    packet: Packet<'_>,
    hop: &Hop,
) -> Result<(InterfaceId, Ipv6Addr), Refusal> {
    let destination = packet.destination();
    // Its zone is the link that it came from (RFC 4007 §9).
    if destination.is_unicast_link_local() {
        return Ok((ingress, destination));
    }
    match hop {
        // The address is still tentative (RFC 4862 §5.4).
        Hop::Local(_) => Err(DropReason::NotForUs.into()),
        Hop::OnLink(interface) => Ok((*interface, destination)),
        Hop::Gateway(gateway) => Ok((gateway.interface, gateway.address)),
        Hop::Paths(paths) => {
            let (gateway, _) = paths.choose(flow_hash::of_packet(stack.flow_key, packet));
            Ok((gateway.interface, gateway.address))
        }
        Hop::NoRoute => Err(Error::NO_ROUTE.refusal(DropReason::NoRoute)),
        Hop::Unreachable => Err(Error::NO_ROUTE.refusal(DropReason::UnreachableRoute)),
        Hop::Prohibit => Err(Error::PROHIBITED.refusal(DropReason::Prohibited)),
        Hop::Blackhole => Err(DropReason::Blackhole.into()),
    }
}

/// Whether a packet sent back into this link's own prefix could only come back (RFC 4443 §3.1).
#[inline]
pub(super) fn would_bounce(interface: &Interface) -> bool {
    interface.config().link_type == LinkType::PointToPoint
}

/// For a frame that the fast lane has sent back to the link that it came from.
pub(super) fn redirect(
    lane: &mut Lane<'_>,
    interface: InterfaceId,
    frame: &[u8],
    next_hop: Ipv6Addr,
) {
    if let Ok(packet) = Packet::new(&frame[ethernet::HEADER..]) {
        consider_redirect(lane, interface, packet, next_hop);
    }
}

fn consider_redirect(
    lane: &mut Lane<'_>,
    interface: InterfaceId,
    packet: Packet<'_>,
    next_hop: Ipv6Addr,
) {
    // The worker's own limit keeps a router with one arm from locking for every packet.
    if !lane.stack.interface(interface).config().nd.redirects
        || !lane.state.redirect_limit.take(lane.now)
    {
        return;
    }
    let source = packet.source();
    let on_link = source.is_unicast_link_local()
        || matches!(lane.state.routes.lookup_one(source).1, Hop::OnLink(id) if *id == interface);
    lane.with_link(interface, |link| redirect::send(link, packet, next_hop, on_link));
}
