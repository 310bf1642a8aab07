//! Forwarding in the slow lane: every rule, with the error that breaking it earns.

use std::net::Ipv6Addr;

use super::{IpState, WorkerContext, output};
use crate::{
    config::{InterfaceId, LinkType},
    counters::DropReason,
    interface::Interface,
    link::PendingPacket,
    metadata::{Forward, RxMeta},
    nd::redirect,
    route::{NextHopGroup, flow_hash},
    trace::Routing,
    wire::{
        Mac, ethernet,
        icmp::{Error, Reject},
        ipv6::Packet,
        transit,
    },
};

/// A packet that can go now.
pub(crate) struct Forwardable {
    forward: Forward,
    from: Mac,
    to: Mac,
}

impl Forwardable {
    pub fn rewrite(self, frame: &mut [u8]) -> Forward {
        transit::rewrite(frame, self.to.to_word(), self.from.to_word());
        self.forward
    }
}

/// Decides on a packet for another node. `None` means that a copy waits for its neighbour.
pub(crate) fn forward(
    cx: &mut WorkerContext<'_>,
    rx: RxMeta,
    packet: Packet<'_>,
) -> Result<Option<Forwardable>, Reject> {
    let (ip, ingress) = (cx.ip, cx.ip.interface(rx.interface));
    admit(ingress, rx, packet)?;
    let found = cx.state.routes.lookup_one(packet.destination());
    cx.state.tracer.routed(|| routing(ip, ingress.id(), packet, found));
    let (interface, next_hop) = route(ip, ingress.id(), packet, found.1)?;
    let from = check(ip, ingress, packet, (interface, next_hop))?;
    if interface == ingress.id() {
        consider_redirect(cx, interface, packet, next_hop);
    }
    let (worker, trace) = (cx.state.worker, cx.state.tracer.for_copy());
    let to = output::resolve(cx, interface, next_hop, packet.source(), || {
        let mut frame = ethernet::blank_frame(packet.bytes());
        transit::rewrite(&mut frame, 0, 0);
        PendingPacket { frame, worker, ingress: Some(ingress.id()), trace: trace.map(Box::new) }
    })?;
    let length = (ethernet::HEADER + packet.bytes().len()) as u32;
    Ok(to.map(|to| Forwardable { forward: Forward { interface, length }, from, to }))
}

/// Whether a packet that came in so may be forwarded at all.
pub(crate) fn admit(ingress: &Interface, rx: RxMeta, packet: Packet<'_>) -> Result<(), DropReason> {
    if ingress.fast_path.is_host() || rx.link_multicast {
        return Err(DropReason::NotForUs);
    }
    if packet.source().is_unspecified() {
        return Err(DropReason::BadSource);
    }
    Ok(())
}

/// Whether a packet may take its route. Gives the MAC that it leaves from.
pub(crate) fn check(
    ip: &IpState,
    ingress: &Interface,
    packet: Packet<'_>,
    (interface, next_hop): (InterfaceId, Ipv6Addr),
) -> Result<Mac, Reject> {
    let egress = &ip.interface(interface).fast_path;
    let mac_and_mtu = egress.mac_and_mtu();
    let (error, reason) = if packet.hop_limit() <= 1 {
        (Error::HOP_LIMIT_EXCEEDED, DropReason::HopLimit)
    } else if packet.source().is_unicast_link_local() && interface != ingress.id() {
        (Error::BEYOND_SCOPE, DropReason::BeyondScope)
    } else if egress.is_host() {
        (Error::PROHIBITED, DropReason::Prohibited)
    } else if !mac_and_mtu.is_up() {
        (Error::ADDRESS_UNREACHABLE, DropReason::LinkDown)
    } else if interface == ingress.id() && would_bounce(ingress) && next_hop == packet.destination()
    {
        (Error::ADDRESS_UNREACHABLE, DropReason::PingPong)
    } else if packet.bytes().len() > mac_and_mtu.mtu().into() {
        (Error::too_big(mac_and_mtu.mtu()), DropReason::TooBig)
    } else {
        return Ok(mac_and_mtu.mac());
    };
    Err(error.reject(reason))
}

/// [`route`], as those who watch are told of it. `found` is the table's match.
pub(crate) fn routing(
    ip: &IpState,
    ingress: InterfaceId,
    packet: Packet<'_>,
    (length, hop): (u8, &NextHopGroup),
) -> Routing {
    Routing {
        route: hop.matched(length).filter(|_| !packet.destination().is_unicast_link_local()),
        next_hop: route(ip, ingress, packet, hop).ok(),
    }
}

/// The outgoing interface and the next hop. `hop` is the table's match.
pub(crate) fn route(
    ip: &IpState,
    ingress: InterfaceId,
    packet: Packet<'_>,
    hop: &NextHopGroup,
) -> Result<(InterfaceId, Ipv6Addr), Reject> {
    let destination = packet.destination();
    // Its zone is the link that it came from (RFC 4007 §9).
    if destination.is_unicast_link_local() {
        return Ok((ingress, destination));
    }
    match hop {
        // The address is still tentative (RFC 4862 §5.4).
        NextHopGroup::Local(_) => Err(DropReason::NotForUs.into()),
        NextHopGroup::OnLink(interface) => Ok((*interface, destination)),
        NextHopGroup::Gateway(gateway) => Ok((gateway.interface, gateway.address)),
        NextHopGroup::Ecmp(paths) => {
            let (gateway, _) = paths.choose(flow_hash::of_packet(ip.flow_key, packet));
            Ok((gateway.interface, gateway.address))
        }
        NextHopGroup::NoRoute => Err(Error::NO_ROUTE.reject(DropReason::NoRoute)),
        NextHopGroup::Unreachable => Err(Error::NO_ROUTE.reject(DropReason::UnreachableRoute)),
        NextHopGroup::Prohibit => Err(Error::PROHIBITED.reject(DropReason::Prohibited)),
        NextHopGroup::Blackhole => Err(DropReason::Blackhole.into()),
    }
}

/// Whether a packet sent back into this link's own prefix could only come back (RFC 4443 §3.1).
#[inline]
pub(crate) fn would_bounce(interface: &Interface) -> bool {
    interface.config().link_type == LinkType::PointToPoint
}

/// For a frame that the fast lane has sent back to the link that it came from.
pub(crate) fn redirect(
    cx: &mut WorkerContext<'_>,
    interface: InterfaceId,
    frame: &[u8],
    next_hop: Ipv6Addr,
) {
    if let Ok(packet) = Packet::new(&frame[ethernet::HEADER..]) {
        consider_redirect(cx, interface, packet, next_hop);
    }
}

fn consider_redirect(
    cx: &mut WorkerContext<'_>,
    interface: InterfaceId,
    packet: Packet<'_>,
    next_hop: Ipv6Addr,
) {
    // The worker's own limit keeps a router with one arm from locking for every packet.
    if !cx.ip.interface(interface).config().nd.redirects || !cx.state.redirect_limit.take(cx.now) {
        return;
    }
    let source = packet.source();
    let on_link = source.is_unicast_link_local()
        || matches!(cx.state.routes.lookup_one(source).1, NextHopGroup::OnLink(id) if *id == interface);
    cx.with_link(interface, |link| {
        redirect::send(&mut link.nd, &mut link.cx, packet, next_hop, on_link)
    });
}
