//! Sending the node's own packets: the way, fragmentation, the neighbour.

use std::net::Ipv6Addr;

use rand::Rng;

use super::Lane;
use crate::{
    config::InterfaceId,
    counters::{DropReason, Event, Origin},
    fragment,
    nd::{
        neighbor::Waiting,
        next_hop::{self, Query, Way},
    },
    wire::{
        Mac, checksum, ethernet,
        ipv6::{self, Header},
    },
};

/// Next-hop determination, through this worker's Destination Cache.
pub(crate) fn way(lane: &mut Lane<'_>, query: Query) -> Result<Way, DropReason> {
    let stack = lane.stack;
    let cache = &stack.workers[lane.state.worker].destinations;
    let generation = stack.signals.generation();
    if let Some(way) = cache.lock().get(&query, generation) {
        return Ok(way);
    }
    let mut retry = Vec::new();
    let configured = lane.state.routes.lookup_one(query.destination);
    let way = next_hop::determine(stack, query, configured, &mut retry)?;
    for (interface, router) in retry {
        note_use(lane, interface, router);
    }
    if cache.lock().insert(stack.limits.destinations, query, generation, way) {
        lane.counters.event(Event::DestinationsEvicted);
    }
    Ok(way)
}

/// Sends an upper-layer `message`, in fragments if need be, and sets its checksum.
pub(crate) fn send(
    lane: &mut Lane<'_>,
    query: Query,
    protocol: u8,
    message: &mut [u8],
) -> Result<(), DropReason> {
    let fits = if message.len() <= ipv6::MAX_PAYLOAD { Ok(()) } else { Err(DropReason::TooBig) };
    let way = fits.and_then(|()| way(lane, query));
    let way = way.inspect_err(|reason| lane.counters.dropped(Origin::Own, *reason, 1))?;
    let destination = query.destination;
    checksum::fill(way.source, destination, protocol, message);
    let header = Header { source: way.source, destination, protocol, hop_limit: way.hop_limit };
    if ipv6::HEADER + message.len() <= way.mtu.into() {
        return emit(lane, &way, ipv6::HEADER + message.len(), |packet| {
            packet[ipv6::HEADER..].copy_from_slice(message);
            header.write(packet);
        });
    }
    lane.counters.event(Event::Fragmented);
    let identification = lane.state.rng.random();
    fragment::split(header, message, way.mtu, identification)
        .try_for_each(|piece| emit(lane, &way, piece.length(), |packet| piece.write(packet)))
}

/// Sends the packet of `length` bytes that `write` makes: straight into a frame if the next hop is
/// resolved. `write` is not called if there is no frame for it.
pub(crate) fn emit(
    lane: &mut Lane<'_>,
    way: &Way,
    length: usize,
    write: impl FnOnce(&mut [u8]),
) -> Result<(), DropReason> {
    let published = &lane.stack.interface(way.interface).published;
    let (from, length) = (published.station().mac(), ethernet::HEADER + length);
    let write = |frame: &mut [u8], to| {
        ethernet::write_header(frame, to, from);
        write(&mut frame[ethernet::HEADER..]);
    };
    let word = published.neighbors.get(way.next_hop);
    if let Some(to) = word.mac().filter(|_| !word.needs_probe()) {
        lane.collect_mail();
        lane.build(way.interface, Origin::Own, length, |frame| write(frame, to));
        return Ok(());
    }
    let mut frame = vec![0; length];
    write(&mut frame, Mac::of_group(way.next_hop));
    if !way.next_hop.is_multicast() {
        let worker = lane.state.worker;
        let waiting = || Waiting { frame: std::mem::take(&mut frame), worker, ingress: None };
        let resolved = resolve(lane, way.interface, way.next_hop, Some(way.source), waiting);
        let resolved =
            resolved.inspect_err(|reason| lane.counters.dropped(Origin::Own, *reason, 1));
        let Some(to) = resolved? else { return Ok(()) };
        ethernet::write_header(&mut frame, to, from);
        lane.collect_mail();
    }
    lane.transmit(way.interface, Origin::Own, &frame);
    Ok(())
}

/// The MAC of `neighbor` for a packet from `source`. If that must first be resolved, the packet
/// that `waiting` makes is queued.
pub(super) fn resolve(
    lane: &mut Lane<'_>,
    interface: InterfaceId,
    neighbor: Ipv6Addr,
    source: Option<Ipv6Addr>,
    waiting: impl FnOnce() -> Waiting,
) -> Result<Option<Mac>, DropReason> {
    lane.with_link(interface, |link| {
        let mac = link.neighbors.resolve(&mut link.cx, neighbor, source)?;
        if mac.is_none() {
            link.neighbors.enqueue(&mut link.cx, neighbor, waiting());
        }
        Ok(mac)
    })
}

/// Tells the Neighbor Cache that a packet went to `neighbor`, or would have if it were alive.
pub(super) fn note_use(lane: &mut Lane<'_>, interface: InterfaceId, neighbor: Ipv6Addr) {
    lane.with_link(interface, |link| _ = link.neighbors.resolve(&mut link.cx, neighbor, None));
}
