//! The stage between the fast path and the slow path that applies the [policer](crate::ip::policer).
//! It takes no lock, allocates nothing, and looks up the routes of a whole batch at once.

use std::net::Ipv6Addr;

use super::{
    BATCH, input,
    mask::{Mask, indexes},
};
use crate::{
    counters::{DropReason, Event},
    interface::Interface,
    ip::{
        IpState, WorkerContext, WorkerState,
        filter::HookState,
        forward::{self, TransitRoute},
        policer::Class,
        uplink_policy::UplinkCheck,
    },
    metadata::{Ingress, RxMeta},
    route::{Match, NextHop, NextHopGroup, RouteReader},
    wire::{
        address, extension,
        icmp::{Reject, kind},
        ipv6::{Packet, protocol},
        nd, tcp,
    },
};

/// The offset of the target address in a Neighbor Advertisement.
const TARGET: usize = 8;

/// A packet's class, the reason under which it is counted if it is dropped, and the address that a
/// retransmission would repeat.
#[derive(Clone, Copy)]
struct Classified(Class, DropReason, Ipv6Addr);

/// The scratch arrays for one batch.
pub(super) struct Policing {
    destinations: [u128; BATCH],
    matches: [Match; BATCH],
    /// The position, sender and class of each packet that has exceeded the rate of its class.
    excess: Vec<(usize, Ipv6Addr, Classified)>,
}

impl Default for Policing {
    fn default() -> Self {
        Self {
            destinations: [0; BATCH],
            matches: [Match::NONE; BATCH],
            excess: Vec::with_capacity(BATCH),
        }
    }
}

impl Policing {
    /// Returns the drop reason of each frame that is to be dropped. `pending` has a bit for each
    /// frame that is bound for the slow path.
    #[inline]
    pub fn check_batch<F: AsMut<[u8]>>(
        &mut self,
        cx: &mut WorkerContext<'_>,
        ingress: impl Ingress,
        frames: &mut [F],
        pending: Mask,
    ) -> [Option<DropReason>; BATCH] {
        let mut reasons = [None; BATCH];
        if cx.state.policer.is_active(cx.now) {
            self.find_excess(cx, ingress, frames, pending);
            for (position, sender, classified) in self.excess.drain(..) {
                reasons[position] = refuse(cx, sender, classified).err();
            }
        }
        reasons
    }

    #[inline]
    fn find_excess<F: AsMut<[u8]>>(
        &mut self,
        cx: &mut WorkerContext<'_>,
        ingress: impl Ingress,
        frames: &mut [F],
        pending: Mask,
    ) {
        let (ip, now, WorkerState { routes, policer, .. }) = (cx.ip, cx.now, &mut *cx.state);
        // The rules of uplinks may need the route to the source too, so each packet is routed alone.
        let has_uplinks = ip.uplinks.policy().is_some();
        let (mut packets, mut count) = ([None; BATCH], 0);
        let (mut frames, mut skipped) = (frames.iter_mut(), 0);
        for position in indexes(pending) {
            let interface = ip.interface(ingress.at(position).interface);
            let Some(frame) = frames.nth(position - skipped) else { break };
            skipped = position + 1;
            packets[position] = input::validate(interface, frame.as_mut()).ok();
            match packets[position] {
                // The search for a solicitation's sender would otherwise miss the cache.
                Some((_, packet))
                    if is_nd(packet) && packet.payload()[0] == kind::NEIGHBOR_SOLICITATION =>
                {
                    interface.fast_path.neighbors.bucket(packet.source().to_bits());
                }
                Some((_, packet)) if depends_on_route(packet) && !has_uplinks => {
                    self.destinations[count % BATCH] = packet.destination().to_bits();
                    count += 1;
                }
                _ => {}
            }
        }
        let mut meter = |position, packet: Packet<'_>, classified: Option<Classified>| {
            if let Some(classified) = classified.filter(|it| !policer.take_token(now, it.0)) {
                policer.prefetch(classified.2);
                self.excess.push((position, packet.source(), classified));
            }
        };
        let valid = indexes(pending).filter_map(|position| {
            Some((position, ip.interface(ingress.at(position).interface), packets[position]?))
        });
        if count == 0 {
            for (position, interface, (rx, packet)) in valid {
                meter(position, packet, classify(ip, routes, interface, rx, packet));
            }
            return;
        }
        let groups = routes.lookup(&self.destinations[..count], &mut self.matches);
        let mut matches = self.matches.iter().map(|it| (it.length(), groups.get(it.value())));
        for (position, interface, (rx, packet)) in valid {
            let classified = match depends_on_route(packet).then(|| matches.next()).flatten() {
                Some(found) => classify_routed(ip, interface, rx, packet, found, None),
                None => classify_unrouted(ip, interface, packet),
            };
            meter(position, packet, classified);
        }
    }
}

/// Like [`Policing::check_batch`], for one packet.
pub(super) fn check(
    cx: &mut WorkerContext<'_>,
    ingress: &Interface,
    rx: RxMeta,
    packet: Packet<'_>,
) -> Result<(), DropReason> {
    if !cx.state.policer.is_active(cx.now) {
        return Ok(());
    }
    match classify(cx.ip, &mut cx.state.routes, ingress, rx, packet) {
        Some(classified) if !cx.state.policer.take_token(cx.now, classified.0) => {
            refuse(cx, packet.source(), classified)
        }
        _ => Ok(()),
    }
}

/// Returns an error if the packet begins a connection, and those exceed the policer's rate. Only the
/// first call for a packet takes a token.
#[inline]
pub(super) fn check_new_connection(
    cx: &mut WorkerContext<'_>,
    packet: Packet<'_>,
    hook_state: &mut HookState,
) -> Result<(), DropReason> {
    if hook_state.unconfirmed.is_none() || std::mem::replace(&mut hook_state.is_policed, true) {
        return Ok(());
    }
    // A retransmission repeats the addresses and the ports.
    let ports = packet.payload().first_chunk().map_or(0, |it| u32::from_ne_bytes(*it));
    let flow = packet.source().to_bits().rotate_left(32)
        ^ packet.destination().to_bits().rotate_left(64)
        ^ u128::from(ports);
    let is_admitted = admits(cx, Class::NewConnection, packet.source(), flow.into());
    is_admitted.then_some(()).ok_or(DropReason::PolicedConnection)
}

/// Returns whether a packet of `class` is within its rate, or gets an exception.
pub(super) fn admits(
    cx: &mut WorkerContext<'_>,
    class: Class,
    sender: Ipv6Addr,
    subject: Ipv6Addr,
) -> bool {
    !cx.state.policer.is_active(cx.now)
        || cx.state.policer.take_token(cx.now, class)
        || cx.state.policer.makes_exception(cx.now, &mut cx.state.rng, sender, subject)
}

/// Refuses a packet that has exceeded the rate of its class, unless it is probably not part of the
/// flood.
#[inline]
fn refuse(
    cx: &mut WorkerContext<'_>,
    sender: Ipv6Addr,
    Classified(class, reason, subject): Classified,
) -> Result<(), DropReason> {
    if cx.state.policer.makes_exception(cx.now, &mut cx.state.rng, sender, subject) {
        return Ok(());
    }
    if matches!(class, Class::Error | Class::TooBig) {
        cx.counters.event(Event::IcmpErrorsLimited);
    }
    Err(reason)
}

/// Returns `None` for a packet that is not limited.
#[inline]
fn classify(
    ip: &IpState,
    routes: &mut RouteReader,
    ingress: &Interface,
    rx: RxMeta,
    packet: Packet<'_>,
) -> Option<Classified> {
    if !depends_on_route(packet) {
        return classify_unrouted(ip, ingress, packet);
    }
    let uplinks = UplinkCheck::new(ip, routes, ingress.id(), packet);
    let found = routes.lookup_one(packet.destination());
    classify_routed(ip, ingress, rx, packet, found, Some(&uplinks))
}

#[inline]
fn depends_on_route(packet: Packet<'_>) -> bool {
    !(is_nd(packet) || address::needs_zone(packet.destination()))
}

#[inline(always)]
fn classify_unrouted(ip: &IpState, ingress: &Interface, packet: Packet<'_>) -> Option<Classified> {
    if !is_nd(packet) {
        return classify_local(packet);
    }
    Some(Classified(nd_class(ip, ingress, packet)?, DropReason::PolicedNd, packet.source()))
}

#[inline]
fn is_nd(packet: Packet<'_>) -> bool {
    packet.next_header() == protocol::ICMP
        && packet.hop_limit() == nd::HOP_LIMIT
        && packet.payload().first().is_some_and(|&kind| nd::fixed_length(kind).is_some())
}

/// Classifies a packet whose longest match is `found`.
#[inline(always)]
fn classify_routed(
    ip: &IpState,
    ingress: &Interface,
    rx: RxMeta,
    packet: Packet<'_>,
    found: (u8, &NextHopGroup),
    uplinks: Option<&UplinkCheck>,
) -> Option<Classified> {
    let destination = packet.destination();
    let selection = forward::select(ip, packet, found.1, |_| {});
    if matches!(selection.next_hop, NextHop::Local(_)) {
        return classify_local(packet);
    }
    forward::admit(ingress, rx, packet).ok()?;
    let permitted =
        uplinks.map_or(Ok((found.0, selection)), |it| it.apply(ip, packet, found, selection));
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
#[inline]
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
#[inline]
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
