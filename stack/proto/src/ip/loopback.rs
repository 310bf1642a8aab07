//! Packets from the node to itself. They wait in their worker's queue, so that none is delivered
//! under the locks of its sender, and are not counted as traffic.

use std::{collections::VecDeque, net::Ipv6Addr};

use super::{IpState, WorkerContext};
use crate::{
    config::InterfaceId,
    counters::DropReason,
    metadata::{ResolvedRoute, RouteKey},
    wire::{
        icmp::Error,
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
    /// Removes all queued packets, and returns each with the interface on which it is to arrive.
    pub fn take(&mut self) -> VecDeque<(InterfaceId, Vec<u8>)> {
        std::mem::take(self).packets
    }

    pub fn is_empty(&self) -> bool {
        self.packets.is_empty()
    }
}

/// The way for a packet that must not leave the node. `None` for any other.
pub(crate) fn route(ip: &IpState, key: RouteKey) -> Option<Result<ResolvedRoute, DropReason>> {
    let RouteKey { destination, source, zone } = key;
    let interface = zone.unwrap_or(InterfaceId(0));
    if !destination.is_loopback() && ip.own_address(destination, interface).is_none() {
        return source.filter(Ipv6Addr::is_loopback).map(|_| Err(DropReason::NoSource));
    }
    Some(Ok(ResolvedRoute {
        interface,
        next_hop: destination,
        routed_hop: destination,
        source: source.unwrap_or(destination),
        mtu: u16::MAX,
        hop_limit: HOP_LIMIT,
        loopback: true,
        matched: None,
    }))
}

/// The way for the node's own copy of what it sends by `route`.
pub(crate) fn of(route: ResolvedRoute) -> ResolvedRoute {
    ResolvedRoute { mtu: u16::MAX, loopback: true, ..route }
}

/// Queues a packet as if it had come in on `interface`.
pub(super) fn send(cx: &mut WorkerContext<'_>, interface: InterfaceId, packet: Vec<u8>) {
    let queue = &mut cx.state.loopback;
    if queue.bytes >= MAX_BYTES {
        return cx.drop_local(&packet, DropReason::NoBuffer);
    }
    queue.bytes += packet.len();
    queue.packets.push_back((interface, packet));
}

/// Tells the node that a packet of its own has failed, as a router would.
pub(crate) fn report(
    cx: &mut WorkerContext<'_>,
    interface: InterfaceId,
    own: Packet<'_>,
    error: Error,
) {
    let (source, destination) = (own.source(), own.source());
    let header = Header { source, destination, protocol: protocol::ICMP, hop_limit: HOP_LIMIT };
    send(cx, interface, header.packet(&error.emit(own.bytes())));
}
