//! Sending the kernel's packets.
//!
//! A TUN does not tell which next hop the kernel chose, so the node determines one itself, from a
//! table that holds the kernel's routes too.

use std::sync::{Arc, atomic::Ordering};

use super::{OVERHEAD, Shared};
use crate::{
    config::InterfaceId,
    counters::{DropReason, Event},
    nd::next_hop::{Query, Way},
    pipeline::{Lane, loopback, output},
    wire::{
        address, extension,
        icmp::{Error, Refusal, kind},
        ipv6::{Packet, protocol},
    },
};

/// A packet that waits for a worker.
pub(in crate::transport) struct FromKernel {
    mirror: Arc<Shared>,
    packet: Vec<u8>,
}

impl FromKernel {
    pub fn new(mirror: Arc<Shared>, packet: Packet<'_>) -> Self {
        mirror.downward_bytes.fetch_add(packet.bytes().len() + OVERHEAD, Ordering::Relaxed);
        Self { mirror, packet: packet.bytes().to_vec() }
    }

    /// Sends it unchanged, or tells the kernel why not.
    pub fn send(self, lane: &mut Lane<'_>) {
        let Self { mirror, packet: bytes } = self;
        mirror.downward_bytes.fetch_sub(bytes.len() + OVERHEAD, Ordering::Relaxed);
        let Ok(packet) = Packet::new(&bytes) else { return };
        match way(lane, mirror.interface, packet) {
            Ok(way) => {
                lane.counters.event(Event::MirroredOut);
                // It counts what it cannot send.
                _ = output::emit(lane, &way, bytes.len(), |room| room.copy_from_slice(&bytes));
            }
            Err(Refusal { reason, error }) => {
                lane.drop_own(&bytes, reason);
                if let Some(error) = error
                    && lane.stack.own_address(packet.source(), mirror.interface).is_some()
                    && !packet.destination().is_multicast()
                    && !icmp_kind(packet).is_some_and(kind::is_error)
                {
                    loopback::report(lane, mirror.interface, packet, error);
                }
            }
        }
    }
}

/// The way out of the port that the kernel chose. If our table leads elsewhere, that way.
fn way(lane: &mut Lane<'_>, interface: InterfaceId, packet: Packet<'_>) -> Result<Way, Refusal> {
    let (source, destination) = (packet.source(), packet.destination());
    if destination.is_unspecified() || address::is_internal(destination) {
        return Err(DropReason::BadDestination.into());
    }
    let is_scoped = address::needs_zone(source) || address::needs_zone(destination);
    // The kernel may also send from addresses that are not ours. Solicitations need one that is.
    let source = lane.stack.own_address(source, interface).map(|own| own.address);
    let query = Query { destination, source, zone: Some(interface) };
    let way = output::way(lane, query).or_else(|reason| match reason {
        DropReason::NoRoute if !is_scoped => output::way(lane, Query { zone: None, ..query }),
        _ => Err(reason),
    });
    match way {
        // The kernel keeps what is for a mirrored address, so this is for one that it cannot reach.
        Ok(way) if way.loopback => Err(Error::ADDRESS_UNREACHABLE.refusal(DropReason::NotForUs)),
        Ok(way) if packet.bytes().len() > way.mtu.into() => {
            Err(Error::too_big(way.mtu).refusal(DropReason::TooBig))
        }
        Ok(way) => Ok(way),
        Err(reason @ (DropReason::NoRoute | DropReason::UnreachableRoute)) => {
            Err(Error::NO_ROUTE.refusal(reason))
        }
        Err(reason @ DropReason::Prohibited) => Err(Error::PROHIBITED.refusal(reason)),
        Err(reason) => Err(reason.into()),
    }
}

/// Whether `packet` is ND or MLD, which never cross a mirror.
pub(super) fn is_link_business(packet: Packet<'_>) -> bool {
    matches!(icmp_kind(packet), Some(kind::MLD_QUERY..=kind::REDIRECT | kind::MLD_V2_REPORT))
}

fn icmp_kind(packet: Packet<'_>) -> Option<u8> {
    let (protocol::ICMP, at) = extension::upper_layer(packet)? else { return None };
    packet.bytes().get(at).copied()
}
