//! Sending locally originated packets: routing, fragmentation and address resolution.

use std::net::Ipv6Addr;

use rand::Rng;

use super::{WorkerContext, filter, fragment, loopback, next_hop_determination};
use crate::{
    config::InterfaceId,
    counters::{DropReason, Event, Origin},
    link::PendingPacket,
    metadata::{CachePriority, ResolvedRoute, RouteKey},
    nd::{
        address_resolution::{self, Prompt},
        unreachability_detection,
    },
    route::{NextHop, NextHopGroup, flow_hash},
    wire::{
        Mac, checksum, ethernet,
        ipv6::{self, Header},
    },
};

/// Routes a socket's packet, through this worker's Destination Cache.
pub(crate) fn route(
    cx: &mut WorkerContext<'_>,
    key: RouteKey,
) -> Result<ResolvedRoute, DropReason> {
    cached_route(cx, key, CachePriority::Socket)
}

/// Like [`route`], for a reply that any sender can trigger. Its cache entry is evicted first.
pub(crate) fn reply_route(
    cx: &mut WorkerContext<'_>,
    key: RouteKey,
) -> Result<ResolvedRoute, DropReason> {
    cached_route(cx, key, CachePriority::Reply)
}

fn cached_route(
    cx: &mut WorkerContext<'_>,
    key: RouteKey,
    priority: CachePriority,
) -> Result<ResolvedRoute, DropReason> {
    let ip = cx.ip;
    let cache = &ip.workers[cx.state.worker].destinations;
    let generation = ip.shared.generation();
    if let Some(route) = cache.lock().get(&key, generation, priority) {
        return Ok(route);
    }
    let mut retry = Vec::new();
    let route = resolve_route(cx, key, &mut retry)?;
    for (interface, router) in retry {
        note_use(cx, interface, router);
    }
    if cache.lock().insert(ip.limits.destinations, key, (generation, route), priority) {
        cx.counters.event(Event::DestinationsEvicted);
    }
    Ok(route)
}

/// Like [`route`], but counts `message` as an output drop if there is no route.
pub(crate) fn route_or_drop(
    cx: &mut WorkerContext<'_>,
    key: RouteKey,
    protocol: u8,
    message: &[u8],
) -> Result<ResolvedRoute, DropReason> {
    route(cx, key).map_err(|reason| drop_message(cx, header(key, protocol), message, reason))
}

/// Returns as much of the IPv6 header as is known without a route.
fn header(key: RouteKey, protocol: u8) -> Header {
    let source = key.source.unwrap_or(Ipv6Addr::UNSPECIFIED);
    Header { source, destination: key.destination, protocol, hop_limit: 0 }
}

fn drop_message(
    cx: &mut WorkerContext<'_>,
    header: Header,
    message: &[u8],
    reason: DropReason,
) -> DropReason {
    cx.counters.dropped(Origin::Local, reason, 1);
    cx.state.tracer.unsent_message(header, message, reason);
    reason
}

/// Runs next-hop determination without reading or changing the Destination Cache.
pub(crate) fn resolve_route(
    cx: &mut WorkerContext<'_>,
    key: RouteKey,
    retry: &mut Vec<(InterfaceId, Ipv6Addr)>,
) -> Result<ResolvedRoute, DropReason> {
    let (ip, configured) = (cx.ip, cx.state.routes.lookup_one(key.destination));
    loopback::route(ip, key)
        .unwrap_or_else(|| next_hop_determination::determine(ip, key, configured, retry))
}

/// Sets the checksum of an upper-layer `message` and sends it, in fragments if necessary.
pub(crate) fn send(
    cx: &mut WorkerContext<'_>,
    key: RouteKey,
    protocol: u8,
    message: &mut [u8],
) -> Result<(), DropReason> {
    let route = route_or_drop(cx, key, protocol, message)?;
    send_by(cx, &route, key.destination, protocol, message)
}

/// Like [`send`], using [`reply_route`].
pub(crate) fn reply(
    cx: &mut WorkerContext<'_>,
    key: RouteKey,
    protocol: u8,
    message: &mut [u8],
) -> Result<(), DropReason> {
    let route = reply_route(cx, key)
        .map_err(|reason| drop_message(cx, header(key, protocol), message, reason))?;
    send_by(cx, &route, key.destination, protocol, message)
}

/// Sends an ICMPv6 error `message` about `invoking`. If there are ECMP paths to its sender, the
/// error takes the path of the flow that `invoking` answers, and so reaches the right one of
/// several servers that share an address (RFC 7690).
pub(crate) fn send_error(
    cx: &mut WorkerContext<'_>,
    key: RouteKey,
    invoking: ipv6::Packet<'_>,
    message: &mut [u8],
) -> Result<(), DropReason> {
    let (ip, protocol) = (cx.ip, ipv6::protocol::ICMP);
    let (length, group) = cx.state.routes.lookup_one(key.destination);
    let flow = || flow_hash::of_error(ip.flow_key, invoking);
    let selection = group.select(&ip.interfaces, flow, |_| {});
    if selection.paths == 1 {
        return reply(cx, key, protocol, message);
    }
    let pinned = (length, &selection.pinned());
    let route = next_hop_determination::determine(ip, key, pinned, &mut Vec::new())
        .map_err(|reason| drop_message(cx, header(key, protocol), message, reason))?;
    send_by(cx, &route, key.destination, protocol, message)
}

/// Sends an ICMPv6 error `message` to the neighbor with `mac`, whatever the routes are.
pub(crate) fn send_error_to(
    cx: &mut WorkerContext<'_>,
    (interface, mac): (InterfaceId, Mac),
    key: RouteKey,
    message: &mut [u8],
) -> Result<(), DropReason> {
    let (ip, protocol) = (cx.ip, ipv6::protocol::ICMP);
    let on_link = (128, &NextHopGroup::Single(NextHop::OnLink(interface)));
    let route = next_hop_determination::determine(ip, key, on_link, &mut Vec::new())
        .map_err(|reason| drop_message(cx, header(key, protocol), message, reason))?;
    checksum::fill(route.source, key.destination, protocol, message);
    let header =
        Header { source: route.source, hop_limit: route.hop_limit, ..header(key, protocol) };
    let mut frame = ethernet::blank_frame(&header.packet(message));
    ethernet::write_header(&mut frame, mac, ip.interface(interface).fast_path.mac_and_mtu().mac());
    filter::output::to_link(cx, interface, &mut frame[ethernet::HEADER..], true)?;
    let trace = cx.state.tracer.own(&route);
    cx.continuing(trace, |cx| cx.transmit(interface, Origin::Local, &frame));
    Ok(())
}

/// Like [`send`], for a packet that has already been routed.
pub(crate) fn send_by(
    cx: &mut WorkerContext<'_>,
    route: &ResolvedRoute,
    destination: Ipv6Addr,
    protocol: u8,
    message: &mut [u8],
) -> Result<(), DropReason> {
    let header = Header { source: route.source, destination, protocol, hop_limit: route.hop_limit };
    if message.len() > ipv6::MAX_PAYLOAD {
        return Err(drop_message(cx, header, message, DropReason::TooBig));
    }
    checksum::fill(route.source, destination, protocol, message);
    let label = flow_hash::label(cx.ip.flow_key, &header, message);
    if filter::output::applies(cx, route) {
        let mut packet = header.packet(message);
        ipv6::set_flow_label(&mut packet, label);
        filter::output::to_link(cx, route.interface, &mut packet, true)?;
        message.copy_from_slice(&packet[ipv6::HEADER..]);
    }
    if route.loopback || ipv6::HEADER + message.len() <= route.mtu.into() {
        return emit(cx, route, ipv6::HEADER + message.len(), |packet| {
            packet[ipv6::HEADER..].copy_from_slice(message);
            header.write(packet);
            ipv6::set_flow_label(packet, label);
        });
    }
    cx.counters.event(Event::Fragmented);
    let identification = cx.state.rng.random();
    fragment::split(header, message, route.mtu, identification).try_for_each(|fragment| {
        emit(cx, route, fragment.length(), |packet| {
            fragment.write(packet);
            ipv6::set_flow_label(packet, label);
        })
    })
}

/// Queues a GSO packet of `length` bytes, which the device will segment and checksum, and returns
/// it for the caller to fill. Returns `None` if the device does not support GSO, or the next hop
/// needs resolution or a probe.
pub(crate) fn gso<'a>(
    cx: &'a mut WorkerContext<'_>,
    route: &ResolvedRoute,
    length: usize,
    segment_size: u16,
) -> Option<&'a mut [u8]> {
    let fast_path = &cx.ip.interface(route.interface).fast_path;
    let adjacency = fast_path.neighbors.get(route.next_hop);
    let to = adjacency.mac().filter(|_| !adjacency.needs_probe() && !route.loopback)?;
    cx.drain_mailbox();
    let frame = cx.gso(route, ethernet::HEADER + length, segment_size)?;
    ethernet::write_header(frame, to, fast_path.mac_and_mtu().mac());
    Some(&mut frame[ethernet::HEADER..])
}

/// Sends a packet of `length` bytes, which `write` fills in. If the next hop is resolved, it is
/// written directly into a frame. `write` may not be called if there is no buffer.
/// The caller must have [filtered](filter::output::applies) the packet.
pub(crate) fn emit(
    cx: &mut WorkerContext<'_>,
    route: &ResolvedRoute,
    length: usize,
    write: impl FnOnce(&mut [u8]),
) -> Result<(), DropReason> {
    if route.loopback {
        let mut packet = vec![0; length];
        write(&mut packet);
        return loopback::send(cx, route.interface, packet);
    }
    let fast_path = &cx.ip.interface(route.interface).fast_path;
    let (from, length) = (fast_path.mac_and_mtu().mac(), ethernet::HEADER + length);
    let write = |frame: &mut [u8], to| {
        ethernet::write_header(frame, to, from);
        write(&mut frame[ethernet::HEADER..]);
    };
    let (adjacency, trace) = (fast_path.neighbors.get(route.next_hop), cx.state.tracer.own(route));
    if let Some(to) = adjacency.mac().filter(|_| !adjacency.needs_probe()) {
        cx.drain_mailbox();
        cx.continuing(trace, |cx| {
            cx.build(route.interface, Origin::Local, length, |frame| write(frame, to))
        });
        return Ok(());
    }
    let mut frame = vec![0; length];
    write(&mut frame, Mac::of_group(route.next_hop));
    if !route.next_hop.is_multicast() {
        let worker = cx.state.worker;
        let waiting = || PendingPacket {
            frame: std::mem::take(&mut frame),
            worker,
            ingress: None,
            is_from_link: false,
            trace: trace.map(Box::new),
        };
        let resolved = resolve(cx, route.interface, route.next_hop, route.source, waiting);
        let resolved = resolved.inspect_err(|&reason| {
            cx.counters.dropped(Origin::Local, reason, 1);
            cx.state.tracer.unsent_frame(trace, &frame, reason);
        });
        let Some(to) = resolved? else { return Ok(()) };
        ethernet::write_header(&mut frame, to, from);
        cx.drain_mailbox();
    }
    cx.continuing(trace, |cx| cx.transmit(route.interface, Origin::Local, &frame));
    Ok(())
}

/// Returns the MAC address of `neighbor` for a packet from `source`. If address resolution is
/// needed, it queues the packet that `waiting` returns, and returns `None`.
pub(super) fn resolve(
    cx: &mut WorkerContext<'_>,
    interface: InterfaceId,
    neighbor: Ipv6Addr,
    source: Ipv6Addr,
    waiting: impl FnOnce() -> PendingPacket,
) -> Result<Option<Mac>, DropReason> {
    cx.with_link(interface, |link| {
        let mac = address_resolution::resolve(
            &mut link.nd.neighbors,
            &mut link.cx,
            neighbor,
            Prompt::Packet(source),
        )?;
        if mac.is_none() {
            link.nd.neighbors.enqueue(&mut link.cx, neighbor, waiting());
        }
        Ok(mac)
    })
}

/// Tells NUD that a packet was sent to `neighbor`, or avoided it as a dead gateway.
pub(crate) fn note_use(cx: &mut WorkerContext<'_>, interface: InterfaceId, neighbor: Ipv6Addr) {
    cx.with_link(interface, |link| {
        unreachability_detection::note_use(&mut link.nd.neighbors, &mut link.cx, neighbor)
    });
}
