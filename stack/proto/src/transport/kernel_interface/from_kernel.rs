//! Sending the packets that the kernel writes to a kernel interface.
//!
//! A TUN device does not report which next hop the kernel chose. So the node determines one itself,
//! from a table that includes the kernel's routes.

use std::sync::{Arc, atomic::Ordering};

use super::{OVERHEAD, Shared};
use crate::{
    config::InterfaceId,
    counters::{DropReason, Event, Origin},
    ip::{
        WorkerContext, filter,
        fragment::{Arrival, defrag},
        loopback, output,
    },
    metadata::{ResolvedRoute, RouteKey, RxMeta},
    transport::TransportContext,
    wire::{
        address, ethernet, extension,
        icmp::{Error, Reject, kind},
        ipv6::{Packet, protocol},
    },
};

/// A packet from the kernel that waits for a worker.
pub(in crate::transport) struct FromKernel {
    kernel_interface: Arc<Shared>,
    packet: Vec<u8>,
}

impl FromKernel {
    pub fn new(kernel_interface: Arc<Shared>, packet: Packet<'_>) -> Self {
        kernel_interface
            .downward_bytes
            .fetch_add(packet.bytes().len() + OVERHEAD, Ordering::Relaxed);
        Self { kernel_interface, packet: packet.bytes().to_vec() }
    }

    /// Sends the packet unchanged, or returns an ICMPv6 error to the kernel.
    pub fn send(self, cx: &mut TransportContext<'_>) {
        let Self { kernel_interface, packet: mut bytes } = self;
        kernel_interface.downward_bytes.fetch_sub(bytes.len() + OVERHEAD, Ordering::Relaxed);
        let Ok(packet) = Packet::new(&bytes) else { return };
        match route(cx, kernel_interface.interface, packet) {
            Ok(route) => {
                cx.counters.event(Event::MirroredOut);
                let interface = kernel_interface.interface;
                let rx = RxMeta {
                    interface,
                    link_multicast: false,
                    checksum_trusted: true,
                    sender: None,
                };
                if let Some(fragment) = defrag::applies(cx, rx, packet) {
                    return send_fragment(cx, &route, &fragment);
                }
                if filter::output::to_link(cx, route.interface, &mut bytes, true).is_err() {
                    return;
                }
                // `emit` counts the packet if it cannot be sent.
                _ = output::emit(cx, &route, bytes.len(), |room| room.copy_from_slice(&bytes));
            }
            Err(Reject { reason, error }) => {
                cx.drop_local(&bytes, reason);
                if let Some(error) = error
                    && cx.ip.own_address(packet.source(), kernel_interface.interface).is_some()
                    && !packet.destination().is_multicast()
                    && !icmp_kind(packet).is_some_and(kind::is_error)
                {
                    loopback::report(cx, kernel_interface.interface, packet, error);
                }
            }
        }
    }
}

/// Routes the packet through the interface that the kernel chose. If our table has no route through
/// it, any interface is used.
fn route(
    cx: &mut TransportContext<'_>,
    interface: InterfaceId,
    packet: Packet<'_>,
) -> Result<ResolvedRoute, Reject> {
    let (source, destination) = (packet.source(), packet.destination());
    if destination.is_unspecified() || address::is_internal(destination) {
        return Err(DropReason::BadDestination.into());
    }
    let is_scoped = address::needs_zone(source) || address::needs_zone(destination);
    // The kernel may send from addresses that are not ours, but a Neighbor Solicitation needs one
    // that is.
    let source = cx.ip.own_address(source, interface).map(|own| own.address);
    let key = RouteKey { destination, source, zone: Some(interface) };
    let route = output::route(cx, key).or_else(|reason| match reason {
        DropReason::NoRoute if !is_scoped => output::route(cx, RouteKey { zone: None, ..key }),
        _ => Err(reason),
    });
    match route {
        // The kernel delivers packets for its own addresses itself. So this is for an address of
        // ours that the kernel does not have.
        Ok(route) if route.loopback => Err(Error::ADDRESS_UNREACHABLE.reject(DropReason::NotForUs)),
        Ok(route) if packet.bytes().len() > route.mtu.into() => {
            Err(Error::too_big(route.mtu).reject(DropReason::TooBig))
        }
        Ok(route) => Ok(route),
        Err(reason @ (DropReason::NoRoute | DropReason::UnreachableRoute)) => {
            Err(Error::NO_ROUTE.reject(reason))
        }
        Err(reason @ DropReason::Prohibited) => Err(Error::PROHIBITED.reject(reason)),
        Err(reason) => Err(reason.into()),
    }
}

/// Returns whether `packet` is ND or MLD. Those never cross a kernel interface.
pub(super) fn is_link_control(packet: Packet<'_>) -> bool {
    matches!(icmp_kind(packet), Some(kind::MLD_QUERY..=kind::REDIRECT | kind::MLD_V2_REPORT))
}

fn icmp_kind(packet: Packet<'_>) -> Option<u8> {
    let (protocol::ICMP, at) = extension::upper_layer(packet)? else { return None };
    packet.bytes().get(at).copied()
}

/// Filters and sends the packet of which `arrival` is a fragment, once it is whole.
fn send_fragment(cx: &mut WorkerContext<'_>, route: &ResolvedRoute, arrival: &Arrival<'_>) {
    let held = defrag::hold(cx, arrival, Origin::Local);
    let held = held.map_err(|reject| cx.drop_local(arrival.packet.bytes(), reject.reason));
    if let Ok(Some(mut whole)) = held
        && filter::output::to_link(cx, route.interface, &mut whole.packet, true).is_ok()
    {
        for range in whole.ranges() {
            let packet = &whole.frame(&range)[ethernet::HEADER..];
            // `emit` counts the fragment if it cannot be sent.
            _ = output::emit(cx, route, packet.len(), |room| room.copy_from_slice(packet));
        }
    }
}
