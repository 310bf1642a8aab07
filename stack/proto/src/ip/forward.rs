//! Forwarding in the slow path: every rule, and the ICMPv6 error for a packet that breaks it.

use std::net::Ipv6Addr;

use super::{IpState, WorkerContext, output, uplink_policy::UplinkCheck};
use crate::{
    config::{InterfaceId, LinkType},
    counters::DropReason,
    interface::Interface,
    link::PendingPacket,
    metadata::{Forward, RxMeta},
    nd::{neighbor_cache::Gateway, redirect},
    route::{NextHop, NextHopGroup, RouteReader, Selection, flow_hash},
    trace::Routing,
    wire::{
        Mac, ethernet,
        icmp::{Error, Reject},
        ipv6::Packet,
        transit,
    },
};

/// A transit packet whose next hop is resolved, with the MAC addresses of its new frame.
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

/// Where a transit packet goes.
#[derive(Clone, Copy)]
pub(crate) struct TransitRoute {
    pub interface: InterfaceId,
    pub next_hop: Ipv6Addr,
    /// The MTU of the route, or `u16::MAX` if only the link limits the packet.
    pub mtu: u16,
}

/// Forwards a packet for another node. Returns `None` if a copy was queued for address resolution.
pub(crate) fn forward(
    cx: &mut WorkerContext<'_>,
    rx: RxMeta,
    packet: Packet<'_>,
) -> Result<Option<Forwardable>, Reject> {
    let (route, from) = prepare(cx, rx, packet)?;
    Ok(send(cx, rx, packet, route, from)?)
}

/// Does what precedes the forward hook: routes the packet, checks it, and considers a Redirect.
/// Returns its route and the MAC address of the egress interface.
pub(crate) fn prepare(
    cx: &mut WorkerContext<'_>,
    rx: RxMeta,
    packet: Packet<'_>,
) -> Result<(TransitRoute, Mac), Reject> {
    let (ip, ingress) = (cx.ip, cx.ip.interface(rx.interface));
    admit(ingress, rx, packet)?;
    let uplinks = UplinkCheck::new(ip, &mut cx.state.routes, ingress.id(), packet);
    let (length, group) = cx.state.routes.lookup_one(packet.destination());
    let mut to_probe = Vec::new();
    let selection = select(ip, packet, group, |it| to_probe.push((it.interface, it.address)));
    let (length, selection) = uplinks.apply(ip, packet, (length, group), selection)?;
    cx.state.tracer.routed(|| describe(ingress.id(), packet, length, selection));
    let route = route(ingress.id(), packet, selection);
    for (interface, gateway) in to_probe {
        output::note_use(cx, interface, gateway);
    }
    let route @ TransitRoute { interface, next_hop, .. } = route?;
    let from = check(ip, ingress, packet, route)?;
    if interface == ingress.id() {
        consider_redirect(cx, interface, packet, next_hop);
    }
    Ok((route, from))
}

/// Resolves the next hop of a packet that may be forwarded. Returns `None` if a copy was queued.
pub(crate) fn send(
    cx: &mut WorkerContext<'_>,
    rx: RxMeta,
    packet: Packet<'_>,
    TransitRoute { interface, next_hop, .. }: TransitRoute,
    from: Mac,
) -> Result<Option<Forwardable>, DropReason> {
    let (worker, trace) = (cx.state.worker, cx.state.tracer.for_copy());
    let to = output::resolve(cx, interface, next_hop, packet.source(), || {
        let mut frame = ethernet::blank_frame(packet.bytes());
        transit::rewrite(&mut frame, 0, 0);
        let (ingress, trace) = (Some(rx.interface), trace.map(Box::new));
        PendingPacket { frame, worker, ingress, is_from_link: false, trace }
    })?;
    let length = (ethernet::HEADER + packet.bytes().len()) as u32;
    Ok(to.map(|to| Forwardable { forward: Forward { interface, length }, from, to }))
}

/// Checks that a packet that was received in this way may be forwarded at all.
pub(crate) fn admit(ingress: &Interface, rx: RxMeta, packet: Packet<'_>) -> Result<(), DropReason> {
    if ingress.fast_path.is_host() || rx.link_multicast {
        return Err(DropReason::NotForUs);
    }
    if packet.source().is_unspecified() {
        return Err(DropReason::BadSource);
    }
    Ok(())
}

/// Checks that a packet may take `route` (RFC 4443 §3), and returns the egress MAC address.
#[inline]
pub(crate) fn check(
    ip: &IpState,
    ingress: &Interface,
    packet: Packet<'_>,
    TransitRoute { interface, next_hop, mtu }: TransitRoute,
) -> Result<Mac, Reject> {
    let egress = &ip.interface(interface).fast_path;
    let mac_and_mtu = egress.mac_and_mtu();
    let mtu = mtu.min(mac_and_mtu.mtu());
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
    } else if packet.bytes().len() > mtu.into() {
        (Error::too_big(mtu), DropReason::TooBig)
    } else {
        return Ok(mac_and_mtu.mac());
    };
    Err(error.reject(reason))
}

/// Describes the routing of a packet for packet traces.
pub(crate) fn routing(
    ip: &IpState,
    ingress: InterfaceId,
    packet: Packet<'_>,
    routes: &mut RouteReader,
) -> Routing {
    let uplinks = UplinkCheck::new(ip, routes, ingress, packet);
    let (length, group) = routes.lookup_one(packet.destination());
    let usual = select(ip, packet, group, |_| {});
    let (length, selection) =
        uplinks.apply(ip, packet, (length, group), usual).unwrap_or((length, usual));
    describe(ingress, packet, length, selection)
}

fn describe(ingress: InterfaceId, packet: Packet<'_>, length: u8, found: Selection) -> Routing {
    Routing {
        route: found.matched(length).filter(|_| !packet.destination().is_unicast_link_local()),
        next_hop: route(ingress, packet, found).ok().map(|it| (it.interface, it.next_hop)),
    }
}

/// Selects the next hop of `group` for a transit packet. See [`NextHopGroup::select`].
#[inline]
pub(crate) fn select<'a>(
    ip: &IpState,
    packet: Packet<'_>,
    group: &'a NextHopGroup,
    probe: impl FnMut(&Gateway),
) -> Selection<'a> {
    group.select(&ip.interfaces, || flow_hash::of_packet(ip.flow_key, packet), probe)
}

/// Returns where a packet goes, given what its longest match has selected.
#[inline]
pub(crate) fn route(
    ingress: InterfaceId,
    packet: Packet<'_>,
    Selection { next_hop, mtu, .. }: Selection,
) -> Result<TransitRoute, Reject> {
    let destination = packet.destination();
    // The zone of a link-local destination is the ingress link (RFC 4007 §9).
    if destination.is_unicast_link_local() {
        return Ok(TransitRoute { interface: ingress, next_hop: destination, mtu: u16::MAX });
    }
    match next_hop {
        // The address is still tentative (RFC 4862 §5.4).
        NextHop::Local(_) => Err(DropReason::NotForUs.into()),
        &NextHop::OnLink(interface) => Ok(TransitRoute { interface, next_hop: destination, mtu }),
        NextHop::Gateway(it) => {
            Ok(TransitRoute { interface: it.interface, next_hop: it.address, mtu })
        }
        NextHop::NoRoute => Err(Error::NO_ROUTE.reject(DropReason::NoRoute)),
        NextHop::Unreachable => Err(Error::NO_ROUTE.reject(DropReason::UnreachableRoute)),
        NextHop::Prohibit => Err(Error::PROHIBITED.reject(DropReason::Prohibited)),
        NextHop::Blackhole => Err(DropReason::Blackhole.into()),
    }
}

/// Returns whether a packet that is sent back into this link's prefix would loop (RFC 4443 §3.1).
#[inline]
pub(crate) fn would_bounce(interface: &Interface) -> bool {
    interface.config().link_type == LinkType::PointToPoint
}

/// Considers a Redirect for a frame that the fast path has sent back out of its ingress interface.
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
    // The worker's own rate limit keeps a one-armed router from taking a lock for every packet.
    if !cx.ip.interface(interface).config().nd.redirects || !cx.state.redirect_limit.take(cx.now) {
        return;
    }
    let source = packet.source();
    let to_source = select(cx.ip, packet, cx.state.routes.lookup_one(source).1, |_| {}).next_hop;
    let on_link = source.is_unicast_link_local()
        || matches!(to_source, NextHop::OnLink(id) if *id == interface);
    cx.with_link(interface, |link| {
        redirect::send(&mut link.nd, &mut link.cx, packet, next_hop, on_link)
    });
}
