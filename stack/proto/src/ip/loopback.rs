//! Packets from the node to itself. They wait in the worker's queue, so that none is delivered
//! while its sender holds a lock. They are not counted as traffic.

use std::{collections::VecDeque, net::Ipv6Addr};

use super::{
    IpState, WorkerContext,
    filter::{self, HookState},
};
use crate::{
    config::InterfaceId,
    counters::DropReason,
    metadata::{ResolvedRoute, RouteKey},
    wire::{
        checksum,
        icmp::Error,
        ipv6::{Header, Packet, protocol},
    },
};

const MAX_BYTES: usize = 16 << 20;
const HOP_LIMIT: u8 = 64;

/// A packet, the interface on which it is to arrive, and what the filter has found out about it.
type Looped = (InterfaceId, Vec<u8>, Option<Box<HookState>>);

/// The packets that the node has sent to itself and that await delivery.
#[derive(Default)]
pub(crate) struct Queue {
    packets: VecDeque<Looped>,
    bytes: usize,
}

impl Queue {
    /// Removes all queued packets, and returns them.
    pub fn take(&mut self) -> VecDeque<Looped> {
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

/// Queues a packet for delivery as if it had arrived on `interface`. It fails if the filter does not
/// pass the packet.
pub(super) fn send(
    cx: &mut WorkerContext<'_>,
    interface: InterfaceId,
    mut packet: Vec<u8>,
) -> Result<(), DropReason> {
    let hook_state = filter::output::to_loopback(cx, interface, &mut packet)?;
    let queue = &mut cx.state.loopback;
    if queue.bytes >= MAX_BYTES {
        cx.drop_local(&packet, DropReason::NoBuffer);
        return Ok(());
    }
    queue.bytes += packet.len() + hook_state.as_ref().map_or(0, |_| size_of::<HookState>());
    queue.packets.push_back((interface, packet, hook_state));
    Ok(())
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
    let mut message = error.emit(own.bytes());
    checksum::fill(source, destination, protocol::ICMP, &mut message);
    _ = send(cx, interface, header.packet(&message));
}
