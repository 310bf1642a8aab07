//! Sending the node's own packets: the way, fragmentation, the neighbour.

use std::net::Ipv6Addr;

use rand::Rng;

use super::{Lane, loopback};
use crate::{
    config::InterfaceId,
    counters::{DropReason, Event, Origin},
    fragment,
    nd::{
        destination::Interest,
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
    cached_way(lane, query, Interest::Lasting)
}

/// The same for an answer that anyone can ask for, and which so must not fill the cache.
pub(crate) fn way_back(lane: &mut Lane<'_>, query: Query) -> Result<Way, DropReason> {
    cached_way(lane, query, Interest::Passing)
}

fn cached_way(lane: &mut Lane<'_>, query: Query, interest: Interest) -> Result<Way, DropReason> {
    let stack = lane.stack;
    let cache = &stack.workers[lane.state.worker].destinations;
    let generation = stack.signals.generation();
    if let Some(way) = cache.lock().get(&query, generation, interest) {
        return Ok(way);
    }
    let mut retry = Vec::new();
    let way = find_way(lane, query, &mut retry)?;
    for (interface, router) in retry {
        note_use(lane, interface, router);
    }
    if cache.lock().insert(stack.limits.destinations, query, (generation, way), interest) {
        lane.counters.event(Event::DestinationsEvicted);
    }
    Ok(way)
}

/// [`way`] for a `message` that counts as unsent if there is no way.
pub(crate) fn counted_way(
    lane: &mut Lane<'_>,
    query: Query,
    protocol: u8,
    message: &[u8],
) -> Result<Way, DropReason> {
    way(lane, query).map_err(|reason| drop_message(lane, header(query, protocol), message, reason))
}

/// As much of a header as is known without a way.
fn header(query: Query, protocol: u8) -> Header {
    let source = query.source.unwrap_or(Ipv6Addr::UNSPECIFIED);
    Header { source, destination: query.destination, protocol, hop_limit: 0 }
}

fn drop_message(
    lane: &mut Lane<'_>,
    header: Header,
    message: &[u8],
    reason: DropReason,
) -> DropReason {
    lane.counters.dropped(Origin::Local, reason, 1);
    lane.state.witness.unsent_message(header, message, reason);
    reason
}

/// Next-hop determination that leaves no trace.
pub(crate) fn find_way(
    lane: &mut Lane<'_>,
    query: Query,
    retry: &mut Vec<(InterfaceId, Ipv6Addr)>,
) -> Result<Way, DropReason> {
    let (stack, configured) = (lane.stack, lane.state.routes.lookup_one(query.destination));
    loopback::way(stack, query)
        .unwrap_or_else(|| next_hop::determine(stack, query, configured, retry))
}

/// Sends an upper-layer `message`, in fragments if need be, and sets its checksum.
pub(crate) fn send(
    lane: &mut Lane<'_>,
    query: Query,
    protocol: u8,
    message: &mut [u8],
) -> Result<(), DropReason> {
    let way = counted_way(lane, query, protocol, message)?;
    send_by(lane, &way, query.destination, protocol, message)
}

/// The same by the [`way_back`].
pub(crate) fn answer(
    lane: &mut Lane<'_>,
    query: Query,
    protocol: u8,
    message: &mut [u8],
) -> Result<(), DropReason> {
    let way = way_back(lane, query)
        .map_err(|reason| drop_message(lane, header(query, protocol), message, reason))?;
    send_by(lane, &way, query.destination, protocol, message)
}

/// The same where the way is known.
pub(crate) fn send_by(
    lane: &mut Lane<'_>,
    way: &Way,
    destination: Ipv6Addr,
    protocol: u8,
    message: &mut [u8],
) -> Result<(), DropReason> {
    let header = Header { source: way.source, destination, protocol, hop_limit: way.hop_limit };
    if message.len() > ipv6::MAX_PAYLOAD {
        return Err(drop_message(lane, header, message, DropReason::TooBig));
    }
    checksum::fill(way.source, destination, protocol, message);
    if way.loopback || ipv6::HEADER + message.len() <= way.mtu.into() {
        return emit(lane, way, ipv6::HEADER + message.len(), |packet| {
            packet[ipv6::HEADER..].copy_from_slice(message);
            header.write(packet);
        });
    }
    lane.counters.event(Event::Fragmented);
    let identification = lane.state.rng.random();
    fragment::split(header, message, way.mtu, identification)
        .try_for_each(|piece| emit(lane, way, piece.length(), |packet| piece.write(packet)))
}

/// Queues a TCP packet of `length` bytes for the device to cut and to checksum, and gives it to be
/// filled. `None` if the device cannot, or the next hop needs attention first.
pub(crate) fn gso<'a>(
    lane: &'a mut Lane<'_>,
    way: &Way,
    length: usize,
    segment_size: u16,
) -> Option<&'a mut [u8]> {
    let published = &lane.stack.interface(way.interface).published;
    let word = published.neighbors.get(way.next_hop);
    let to = word.mac().filter(|_| !word.needs_probe() && !way.loopback)?;
    lane.collect_mail();
    let frame = lane.gso(way, ethernet::HEADER + length, segment_size)?;
    ethernet::write_header(frame, to, published.station().mac());
    Some(&mut frame[ethernet::HEADER..])
}

/// Sends the packet of `length` bytes that `write` makes: straight into a frame if the next hop is
/// resolved. `write` may not be called if there is no frame for it.
pub(crate) fn emit(
    lane: &mut Lane<'_>,
    way: &Way,
    length: usize,
    write: impl FnOnce(&mut [u8]),
) -> Result<(), DropReason> {
    if way.loopback {
        let mut packet = vec![0; length];
        write(&mut packet);
        loopback::send(lane, way.interface, packet);
        return Ok(());
    }
    let published = &lane.stack.interface(way.interface).published;
    let (from, length) = (published.station().mac(), ethernet::HEADER + length);
    let write = |frame: &mut [u8], to| {
        ethernet::write_header(frame, to, from);
        write(&mut frame[ethernet::HEADER..]);
    };
    let (word, trace) = (published.neighbors.get(way.next_hop), lane.state.witness.own(way));
    if let Some(to) = word.mac().filter(|_| !word.needs_probe()) {
        lane.collect_mail();
        lane.continuing(trace, |lane| {
            lane.build(way.interface, Origin::Local, length, |frame| write(frame, to))
        });
        return Ok(());
    }
    let mut frame = vec![0; length];
    write(&mut frame, Mac::of_group(way.next_hop));
    if !way.next_hop.is_multicast() {
        let worker = lane.state.worker;
        let waiting = || Waiting {
            frame: std::mem::take(&mut frame),
            worker,
            ingress: None,
            trace: trace.map(Box::new),
        };
        let resolved = resolve(lane, way.interface, way.next_hop, Some(way.source), waiting);
        let resolved = resolved.inspect_err(|&reason| {
            lane.counters.dropped(Origin::Local, reason, 1);
            lane.state.witness.unsent_frame(trace, &frame, reason);
        });
        let Some(to) = resolved? else { return Ok(()) };
        ethernet::write_header(&mut frame, to, from);
        lane.collect_mail();
    }
    lane.continuing(trace, |lane| lane.transmit(way.interface, Origin::Local, &frame));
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
    lane.with_link(interface, |link| link.neighbors.note_use(&mut link.cx, neighbor));
}
