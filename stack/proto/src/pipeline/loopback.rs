//! Packets from the node to itself. They wait in their worker's queue, so that none is delivered
//! under the locks of its sender, and are not counted as traffic.

use std::{collections::VecDeque, net::Ipv6Addr};

use super::{Arrival, Lane, local};
use crate::{
    Stack,
    config::InterfaceId,
    counters::DropReason,
    nd::next_hop::{Query, Way},
    transport::tcp,
    wire::{
        icmp::{Error, Refusal},
        ipv6::{Header, Packet, protocol},
    },
};

const MAX_BYTES: usize = 16 << 20;
const HOP_LIMIT: u8 = 64;

#[derive(Default)]
pub(crate) struct Queue {
    packets: VecDeque<(InterfaceId, Vec<u8>)>,
    bytes: usize,
}

impl Queue {
    pub fn is_empty(&self) -> bool {
        self.packets.is_empty()
    }
}

/// The way for a packet that must not leave the node. `None` for any other.
pub(crate) fn way(stack: &Stack, query: Query) -> Option<Result<Way, DropReason>> {
    let Query { destination, source, zone } = query;
    let interface = zone.unwrap_or(InterfaceId(0));
    if !destination.is_loopback() && stack.own_address(destination, interface).is_none() {
        return source.filter(Ipv6Addr::is_loopback).map(|_| Err(DropReason::NoSource));
    }
    Some(Ok(Way {
        interface,
        next_hop: destination,
        routed_hop: destination,
        source: source.unwrap_or(destination),
        mtu: u16::MAX,
        hop_limit: HOP_LIMIT,
        loopback: true,
        route: None,
    }))
}

/// The way for the node's own copy of what it sends by `way`.
pub(crate) fn of(way: Way) -> Way {
    Way { mtu: u16::MAX, loopback: true, ..way }
}

/// Queues a packet as if it had come in on `interface`.
pub(super) fn send(lane: &mut Lane<'_>, interface: InterfaceId, packet: Vec<u8>) {
    let queue = &mut lane.state.loopback;
    if queue.bytes >= MAX_BYTES {
        return lane.drop_own(&packet, DropReason::NoBuffer);
    }
    queue.bytes += packet.len();
    queue.packets.push_back((interface, packet));
}

/// Tells the node that a packet of its own has failed, as a router would.
pub(crate) fn report(lane: &mut Lane<'_>, interface: InterfaceId, own: Packet<'_>, error: Error) {
    let (source, destination) = (own.source(), own.source());
    let header = Header { source, destination, protocol: protocol::ICMP, hop_limit: HOP_LIMIT };
    send(lane, interface, header.packet(&error.emit(own.bytes())));
}

/// Delivers what is queued now. The answers wait for the next call.
pub(super) fn deliver(lane: &mut Lane<'_>) {
    for (interface, packet) in std::mem::take(&mut lane.state.loopback).packets {
        let Ok(packet) = Packet::new(&packet) else { continue };
        let arrival = Arrival { interface, link_multicast: false, checksum_trusted: true };
        if let Err(Refusal { reason, error }) = local::deliver(lane, arrival, packet)
            && !packet.destination().is_multicast()
        {
            lane.drop_own(packet.bytes(), reason);
            error.into_iter().for_each(|error| report(lane, interface, packet, error));
        } else {
            lane.state.witness.stayed(packet.bytes(), None);
        }
    }
    tcp::flush(lane);
}
