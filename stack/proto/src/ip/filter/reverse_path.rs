//! `reverse_path`: the check of a received packet's source address against the routes (RFC 3704).

use super::{FilterDrop, Hooks};
use crate::{
    config::{InterfaceId, ReversePath},
    counters::DropReason,
    route::{NextHop, NextHopGroup},
    wire::{
        address, extension,
        ipv6::{Packet, protocol},
        nd,
    },
};

/// Returns whether the routes in `group`, which is the longest match for a packet's source, let the
/// packet in through `ingress`.
///
/// Every ECMP path and every standby route counts, alive or not (§2.3). A sender does not know which
/// of the paths this node prefers, and a packet that arrives shows that its link works.
#[inline]
pub(crate) fn is_feasible(check: ReversePath, group: &NextHopGroup, ingress: InterfaceId) -> bool {
    let passes = |next_hop: &NextHop| match check {
        ReversePath::Off => true,
        ReversePath::Loose => next_hop.egress().is_some(),
        ReversePath::Strict => next_hop.egress() == Some(ingress),
    };
    match group {
        NextHopGroup::Single(next_hop) => passes(next_hop),
        // A blackhole route hides the routes behind it, so that it also drops by source (RFC 5635).
        _ => {
            let paths = group.next_hops().map(|(_, next_hop)| next_hop);
            paths.take_while(|it| it.egress().is_some()).any(passes) || check == ReversePath::Off
        }
    }
}

/// Applies the check that `ingress` has, if any.
pub(crate) fn check(
    hooks: &mut Hooks<'_>,
    ingress: InterfaceId,
    packet: Packet<'_>,
) -> Result<(), FilterDrop> {
    let (check, source) = (hooks.snapshot.presets(ingress).reverse_path, packet.source());
    // These sources need no route and never leave their link. DAD and MLD use the unspecified one.
    if check == ReversePath::Off || source.is_unspecified() || source.is_unicast_link_local() {
        return Ok(());
    }
    let only = (check == ReversePath::Strict).then_some(ingress);
    let passes = hooks.env.with_route(source, |_, group| is_feasible(check, group, ingress))
        || hooks.env.learned_egress(source, only).is_some()
        || is_neighbor_discovery(hooks, ingress, packet);
    if passes { Ok(()) } else { Err(DropReason::ReversePath.into()) }
}

/// Returns whether `packet` is an ND message for this node. A neighbor may send one from any of its
/// addresses (RFC 4861 §7.2.2), even if this node has no route to that address.
fn is_neighbor_discovery(hooks: &Hooks<'_>, ingress: InterfaceId, packet: Packet<'_>) -> bool {
    let (ip, destination) = (hooks.env.ip, packet.destination());
    let is_nd = |(protocol, at): (u8, usize)| {
        protocol == protocol::ICMP
            && packet.bytes().get(at).is_some_and(|&kind| nd::fixed_length(kind).is_some())
    };
    packet.hop_limit() == nd::HOP_LIMIT
        && extension::upper_layer(packet).is_some_and(is_nd)
        && (address::needs_zone(destination)
            || ip.own_address(destination, ingress).is_some()
            || ip.interface(ingress).config().proxy.iter().any(|it| it.contains(destination)))
}
