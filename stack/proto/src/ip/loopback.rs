//! Packets from the node to itself. They wait in the worker's queue, so that none is delivered
//! while its sender holds a lock. They are not counted as traffic.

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

/// The packets that the node has sent to itself and that await delivery.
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

/// Returns the route for a packet whose source or destination keeps it inside the node, or `None`
/// for any other packet.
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

/// Returns the route for the local copy of a multicast packet that is sent by `route`.
pub(crate) fn of(route: ResolvedRoute) -> ResolvedRoute {
    ResolvedRoute { mtu: u16::MAX, loopback: true, ..route }
}

/// Queues a packet for delivery as if it had arrived on `interface`.
pub(super) fn send(cx: &mut WorkerContext<'_>, interface: InterfaceId, packet: Vec<u8>) {
    let queue = &mut cx.state.loopback;
    if queue.bytes >= MAX_BYTES {
        return cx.drop_local(&packet, DropReason::NoBuffer);
    }
    queue.bytes += packet.len();
    queue.packets.push_back((interface, packet));
}

/// Delivers an ICMPv6 error about a locally originated packet to the node itself.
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
