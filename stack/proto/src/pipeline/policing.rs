//! Classifies a packet for the [policer](crate::ip::policer), without a lock or an allocation.

use std::net::Ipv6Addr;

use crate::{
    counters::{DropReason, Event},
    interface::Interface,
    ip::{
        IpState, WorkerContext,
        forward::{self, TransitRoute},
        policer::Class,
        uplink_policy::UplinkCheck,
    },
    metadata::RxMeta,
    route::NextHop,
    wire::{
        extension,
        icmp::{Reject, kind},
        ipv6::{Packet, protocol},
        nd, tcp,
    },
};

/// The offset of the target address in a Neighbor Advertisement.
const TARGET: usize = 8;

/// A packet's class, the reason under which it is counted if it is dropped, and the address that a
/// retransmission would repeat.
struct Classified(Class, DropReason, Ipv6Addr);

/// Returns an error if the packet exceeds the rate of its class.
#[inline]
pub(super) fn check(
    cx: &mut WorkerContext<'_>,
    ingress: &Interface,
    rx: RxMeta,
    packet: Packet<'_>,
) -> Result<(), DropReason> {
    if !cx.state.policer.is_active(cx.now) {
        return Ok(());
    }
    let Some(Classified(class, reason, subject)) = classify(cx, ingress, rx, packet) else {
        return Ok(());
    };
    if cx.state.policer.admits(cx.now, &mut cx.state.rng, class, (packet.source(), subject)) {
        return Ok(());
    }
    if matches!(class, Class::Error | Class::TooBig) {
        cx.counters.event(Event::IcmpErrorsLimited);
    }
    Err(reason)
}

/// Returns `None` for a packet that is not limited.
fn classify(
    cx: &mut WorkerContext<'_>,
    ingress: &Interface,
    rx: RxMeta,
    packet: Packet<'_>,
) -> Option<Classified> {
    let (ip, destination) = (cx.ip, packet.destination());
    if packet.next_header() == protocol::ICMP
        && packet.hop_limit() == nd::HOP_LIMIT
        && packet.payload().first().is_some_and(|&kind| nd::fixed_length(kind).is_some())
    {
        let class = nd_class(ip, ingress, packet)?;
        return Some(Classified(class, DropReason::PolicedNd, packet.source()));
    }
    if destination.is_multicast() || destination.is_unicast_link_local() {
        return classify_local(packet);
    }
    let uplinks = UplinkCheck::new(ip, &mut cx.state.routes, ingress.id(), packet);
    let found = cx.state.routes.lookup_one(destination);
    let selection = forward::select(ip, packet, found.1, |_| {});
    if matches!(selection.next_hop, NextHop::Local(_)) {
        return classify_local(packet);
    }
    forward::admit(ingress, rx, packet).ok()?;
    let permitted = uplinks.apply(ip, packet, found, selection);
    let routed = permitted.and_then(|(_, it)| forward::route(ingress.id(), packet, it));
    match routed.and_then(|next| forward::check(ip, ingress, packet, next).map(|_| next)) {
        Ok(TransitRoute { interface, next_hop, .. }) => {
            if ip.interface(interface).fast_path.neighbors.get(next_hop).is_usable() {
                return None;
            }
            let is_expected = next_hop != destination || ip.shared.solicited.contains(next_hop);
            let class = if is_expected { Class::Resolving } else { Class::Unresolved };
            Some(Classified(class, DropReason::PolicedUnresolved, next_hop))
        }
        Err(Reject { reason, error }) => {
            let class = match error?.kind {
                kind::PACKET_TOO_BIG => Class::TooBig,
                _ => Class::Error,
            };
            Some(Classified(class, reason, packet.source()))
        }
    }
}

/// Returns the class of a Neighbor Discovery message. A flood must not starve those that keep neighbors
/// reachable.
fn nd_class(ip: &IpState, ingress: &Interface, packet: Packet<'_>) -> Option<Class> {
    let message = packet.payload();
    Some(match *message.first()? {
        kind::NEIGHBOR_SOLICITATION => {
            // An entry that a forged solicitation has created is STALE, and so needs a probe.
            let sender = ingress.fast_path.neighbors.get(packet.source());
            match sender.is_usable() && !sender.needs_probe() {
                true => Class::KnownNeighbor,
                false => Class::NeighborSolicitation,
            }
        }
        kind::NEIGHBOR_ADVERTISEMENT => {
            let target: [u8; 16] = *message.get(TARGET..)?.first_chunk()?;
            // The node sets the rate of the answers to its own solicitations. Dropping them would
            // make it give up on live neighbors.
            if ip.shared.solicited.take(target.into()) {
                return None;
            }
            Class::NeighborAdvertisement
        }
        kind::ROUTER_SOLICITATION => Class::RouterSolicitation,
        kind::ROUTER_ADVERTISEMENT => Class::RouterAdvertisement,
        _ => Class::Redirect,
    })
}

/// Classifies a packet for the node. Established TCP connections, UDP and routing protocols are not
/// limited.
fn classify_local(packet: Packet<'_>) -> Option<Classified> {
    let is_syn = |flags: &u8| flags & (tcp::SYN | tcp::ACK) == tcp::SYN;
    let (class, reason) = match packet.next_header() {
        protocol::ICMP => (Class::Icmp, DropReason::PolicedIcmp),
        protocol::TCP if packet.payload().get(tcp::FLAGS).is_some_and(is_syn) => {
            (Class::Syn, DropReason::PolicedSyn)
        }
        _ if extension::is_present(packet) => {
            (Class::ExtensionHeader, DropReason::PolicedExtension)
        }
        _ => return None,
    };
    Some(Classified(class, reason, packet.source()))
}
