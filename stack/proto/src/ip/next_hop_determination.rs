//! Next-hop determination for locally originated packets (RFC 4861 §5.2, §6.3.6).
//!
//! It compares the match in the routing table with the routes that the interfaces have learned from
//! Router Advertisements. It locks one interface at a time, and changes nothing.

use std::{cmp::Reverse, net::Ipv6Addr, sync::Arc};

use super::{IpState, uplink_policy::Routed};
use crate::{
    address::source::{self, AssignedBy, SourceCandidate},
    base::{named, time::Instant},
    config::{InterfaceId, Preference},
    counters::DropReason,
    interface::{Interface, Link},
    link::AssignedAddress,
    metadata::{MatchedRoute, ResolvedRoute, RouteKey},
    nd::neighbor_cache::Gateway,
    report::RouteKind,
    route::{NextHop, NextHopGroup, Selection, flow_hash},
    wire::{Prefix, address},
};

/// The next hop that one route offers.
#[derive(Debug, Clone, Copy)]
pub(crate) struct RouteCandidate {
    pub interface: InterfaceId,
    /// `None` if the destination is on-link.
    pub router: Option<Ipv6Addr>,
    pub length: u8,
    pub alive: bool,
}

/// How good an advertised route is. The fields are compared in order, and greater is better.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Rank {
    /// A live router is preferred. Among dead routers, the one that failed longest ago is
    /// preferred, so that they are tried in turn (RFC 4861 §6.3.6).
    failed_at: Reverse<Option<Instant>>,
    pub length: u8,
    /// False if the route has not been advertised since the network may have changed.
    current: bool,
    on_link: bool,
    /// Whether the router advertised the prefix of the source address (RFC 8028 §3.2).
    advertised_source_prefix: bool,
    /// Whether the source address is on the route's interface.
    has_source: bool,
    pub preference: Preference,
    resolved: bool,
}

named! {
    /// The rule that made one route better than another.
    TieBreak {
        Alive = "alive": "it is not known to be unreachable",
        FailedEarlier = "failed-earlier": "neither answers, and it is its turn",
        StillAdvertised = "still-advertised": "it has been advertised since the network last changed",
        OnLink = "on-link": "it needs no router",
        SourcePrefix = "source-prefix": "its router advertised the source's prefix",
        SourceInterface = "source-interface": "it is on the source's interface",
        Longer = "longer": "its prefix is longer",
        Preferred = "preferred": "its preference is higher",
        Resolved = "resolved": "its router's MAC is known",
        First = "first": "they are equal, and it was heard first",
        Configured = "configured": "it is configured, and no shorter",
    }
}

impl Rank {
    pub fn is_alive(&self) -> bool {
        self.failed_at.0.is_none()
    }

    /// Returns the first rule by which this rank beats `other`, which must not be better.
    pub fn tie_break_over(&self, other: &Self) -> TieBreak {
        let Self {
            failed_at,
            current,
            on_link,
            advertised_source_prefix,
            has_source,
            length,
            preference,
            resolved,
        } = *self;
        let differences = [
            (self.is_alive() != other.is_alive(), TieBreak::Alive),
            (failed_at != other.failed_at, TieBreak::FailedEarlier),
            (length != other.length, TieBreak::Longer),
            (current != other.current, TieBreak::StillAdvertised),
            (on_link != other.on_link, TieBreak::OnLink),
            (advertised_source_prefix != other.advertised_source_prefix, TieBreak::SourcePrefix),
            (has_source != other.has_source, TieBreak::SourceInterface),
            (preference != other.preference, TieBreak::Preferred),
            (resolved != other.resolved, TieBreak::Resolved),
        ];
        differences.into_iter().find(|(differs, _)| *differs).map_or(TieBreak::First, |(_, it)| it)
    }
}

/// An advertised on-link prefix or route that covers the destination.
pub(crate) struct Advertised {
    pub rank: Rank,
    pub interface: InterfaceId,
    pub router: Option<Arc<Gateway>>,
}

/// Where the chosen [`RouteCandidate`] came from.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub(crate) enum RouteSource {
    /// The destination is link-local or multicast, and needs no route.
    Zone,
    /// The routing table.
    #[default]
    Table,
    /// The best advertised route. If the table has a match too, this holds the rule by which that
    /// lost.
    Advertised(Option<TieBreak>),
    /// There is no route, and the interface treats every destination as on-link.
    Assumption,
}

/// What is kept of the RIB's [`Selection`].
#[derive(Clone, Copy)]
pub(crate) struct Selected {
    pub matched: Option<MatchedRoute>,
    pub mtu: u16,
}

/// What next-hop determination considered, up to the point where it succeeded or failed. `explain`
/// shows it.
#[derive(Default)]
pub(crate) struct Reasons {
    /// Dead routers that would have been better and are due for a probe (RFC 4191 §3.5).
    pub retry: Vec<(InterfaceId, Ipv6Addr)>,
    pub advertised: Vec<Advertised>,
    pub route_source: RouteSource,
    pub offer: Option<RouteCandidate>,
    /// What the RIB's longest match selected, unless the destination needs no route.
    pub selected: Option<Selected>,
    /// The prefix length and the rank of the route that was taken instead, because the source
    /// belongs to another uplink.
    pub rerouted: Option<(u8, usize)>,
    /// The addresses among which the source was chosen, unless it was given.
    pub candidates: Vec<SourceCandidate>,
}

impl Reasons {
    /// Returns the best advertised route. Of equal routes, it returns the first.
    pub fn best_advertised(&self) -> Option<&Advertised> {
        self.advertised.iter().min_by_key(|it| Reverse(it.rank))
    }
}

/// Resolves the route for `key`. `configured` is the longest match in the routing table. Dead
/// routers that would have been better and are due for a probe are added to `retry` (RFC 4191
/// §3.5).
pub(crate) fn determine(
    ip: &IpState,
    key: RouteKey,
    configured: (u8, &NextHopGroup),
    retry: &mut Vec<(InterfaceId, Ipv6Addr)>,
) -> Result<ResolvedRoute, DropReason> {
    let mut reasons = Reasons::default();
    let route = reason(ip, key, configured, &mut reasons);
    retry.append(&mut reasons.retry);
    route
}

/// Like [`determine`], but records what it considered in `reasons`.
pub(crate) fn reason(
    ip: &IpState,
    key: RouteKey,
    configured: (u8, &NextHopGroup),
    reasons: &mut Reasons,
) -> Result<ResolvedRoute, DropReason> {
    let offer = choose(ip, key, configured, reasons);
    reasons.offer = offer.ok();
    let offer = offer?;
    let interface = ip.interface(offer.interface);
    let link = interface.read();
    if !link.cx.up {
        return Err(DropReason::LinkDown);
    }
    let mut routed_hop = offer.router.unwrap_or(key.destination);
    let Some(source) = key.source else {
        reasons.candidates = candidates(ip, &link, key.destination, routed_hop);
        let source = source::select(key.destination, &reasons.candidates);
        let source = source.ok_or(DropReason::NoSource)?;
        drop(link);
        // The route is chosen again, because another router may be the right first hop for this
        // source (RFC 8028 §3.2).
        let zone =
            key.zone.or(RouteKey::reply(Some(source), key.destination, offer.interface).zone);
        return reason(ip, RouteKey { source: Some(source), zone, ..key }, configured, reasons);
    };
    // A socket can outlive its address (RFC 4862 §5.5.4).
    let own = ip.own_address(source, offer.interface).ok_or(DropReason::NoSource)?;
    // An optimistic address must not cause address resolution (RFC 4429 §3.2).
    if own.optimistic
        && !key.destination.is_multicast()
        && link.nd.neighbors.mac_of(routed_hop).is_none()
        && let Some(router) = link.nd.learned.routers.resolved_default()
    {
        routed_hop = router;
    }
    let kind = if offer.router.is_some() { RouteKind::Gateway } else { RouteKind::OnLink };
    let selected = reasons.selected.filter(|_| reasons.route_source == RouteSource::Table);
    let route_mtu = selected.map_or(u16::MAX, |it| it.mtu);
    let route = match reasons.route_source {
        RouteSource::Table => selected.and_then(|it| it.matched),
        RouteSource::Advertised(_) => {
            Some(MatchedRoute { length: offer.length, kind, paths: None })
        }
        RouteSource::Zone | RouteSource::Assumption => None,
    };
    Ok(ResolvedRoute {
        interface: offer.interface,
        next_hop: link.nd.redirects.target(key.destination, routed_hop).unwrap_or(routed_hop),
        routed_hop,
        source,
        mtu: link.nd.path_mtus.get(&link.cx, key.destination).min(route_mtu),
        hop_limit: if key.destination.is_multicast() { 1 } else { link.cx.variables.hop_limit },
        loopback: false,
        matched: route,
    })
}

fn choose(
    ip: &IpState,
    key: RouteKey,
    (length, group): (u8, &NextHopGroup),
    reasons: &mut Reasons,
) -> Result<RouteCandidate, DropReason> {
    let on_link = |interface: &Interface| RouteCandidate {
        interface: interface.id(),
        router: None,
        length,
        alive: interface.fast_path.mac_and_mtu().is_up(),
    };
    let mut allowed = ip.interfaces.in_zone(key.zone).filter(|it| is_up(it));
    if address::needs_zone(key.destination) {
        reasons.route_source = RouteSource::Zone;
        return allowed.next().map(on_link).ok_or(DropReason::LinkDown);
    }
    let through = |gateway: &Gateway| RouteCandidate {
        interface: gateway.interface,
        router: Some(gateway.address),
        length,
        alive: !gateway.adjacency().is_dead(),
    };
    let learned = weigh_advertised(ip, key, reasons);
    let probe = |gateway: &Gateway| reasons.retry.push((gateway.interface, gateway.address));
    let selection = select(ip, key, group, probe);
    let policy = ip.uplinks.policy();
    let routed = Routed::new((length, group), selection);
    let rerouted = policy.as_ref().map_or(Ok(None), |it| it.check_local(ip, key, routed))?;
    reasons.rerouted = rerouted.map(|it| (it.length, it.selection.rank));
    let (matched, selection) = rerouted.map_or((length, selection), |it| (it.length, it.selection));
    reasons.selected = Some(Selected { matched: selection.matched(matched), mtu: selection.mtu });
    let configured = match selection.next_hop {
        NextHop::NoRoute => Err(DropReason::NoRoute),
        NextHop::Local(id) | NextHop::OnLink(id) => Ok(on_link(ip.interface(*id))),
        NextHop::Gateway(gateway) => {
            let retry = is_due_for_retry(gateway).then_some((gateway.interface, gateway.address));
            reasons.retry.extend(retry);
            Ok(through(gateway))
        }
        NextHop::Blackhole => Err(DropReason::Blackhole),
        NextHop::Unreachable => Err(DropReason::UnreachableRoute),
        NextHop::Prohibit => Err(DropReason::Prohibited),
    };
    let configured = configured.and_then(|offer| match key.zone {
        Some(zone) if zone != offer.interface => Err(DropReason::NoRoute),
        _ => Ok(offer),
    });
    let (route_source, offer) = match (configured, learned) {
        (Err(DropReason::NoRoute), None) => {
            let assumes = |it: &&Interface| is_up(it) && it.config().host.assume_on_link;
            match ip.interfaces.hosts_in_zone(key.zone).find(assumes) {
                Some(interface) => (RouteSource::Assumption, Ok(on_link(interface))),
                None => (RouteSource::Table, Err(DropReason::NoRoute)),
            }
        }
        (Err(DropReason::NoRoute), Some(learned)) => (RouteSource::Advertised(None), Ok(learned)),
        (Err(_), Some(learned)) if learned.length > length => {
            (RouteSource::Advertised(Some(TieBreak::Longer)), Ok(learned))
        }
        (Ok(it), Some(learned)) if (learned.alive, learned.length) > (it.alive, it.length) => {
            let tie_break =
                if learned.alive == it.alive { TieBreak::Longer } else { TieBreak::Alive };
            (RouteSource::Advertised(Some(tie_break)), Ok(learned))
        }
        (configured, _) => (RouteSource::Table, configured),
    };
    reasons.route_source = route_source;
    offer
}

/// Selects the next hop of `group` for a locally originated packet. The ECMP hash omits the ports,
/// so that one Destination Cache entry serves all sockets.
pub(crate) fn select<'a>(
    ip: &IpState,
    key: RouteKey,
    group: &'a NextHopGroup,
    probe: impl FnMut(&Gateway),
) -> Selection<'a> {
    let source = key.source.unwrap_or(Ipv6Addr::UNSPECIFIED);
    let flow = flow_hash::of(ip.flow_key, source, key.destination, 0);
    let usual = group.select(&ip.interfaces, || flow, probe);
    let other_zone = key.zone.filter(|zone| usual.next_hop.egress().is_some_and(|it| it != *zone));
    other_zone.and_then(|zone| group.select_on(&ip.interfaces, zone, flow)).unwrap_or(usual)
}

fn is_due_for_retry(gateway: &Gateway) -> bool {
    let adjacency = gateway.adjacency();
    adjacency.is_dead() && adjacency.needs_probe()
}

/// Returns the best of the on-link prefixes and routes that the host interfaces have learned.
pub(crate) fn best_learned(
    ip: &IpState,
    key: RouteKey,
    retry: &mut Vec<(InterfaceId, Ipv6Addr)>,
) -> Option<RouteCandidate> {
    let mut reasons = Reasons::default();
    let offer = weigh_advertised(ip, key, &mut reasons);
    retry.append(&mut reasons.retry);
    offer
}

fn weigh_advertised(ip: &IpState, key: RouteKey, reasons: &mut Reasons) -> Option<RouteCandidate> {
    let mut offers = Vec::new();
    for interface in ip.interfaces.hosts_in_zone(key.zone).filter(|it| is_up(it)) {
        let link = interface.read();
        let has_source = key.source.is_some_and(|it| interface.fast_path.address(it).is_some());
        let rank = |prefix: Prefix, current| Rank {
            current,
            failed_at: Reverse(None),
            on_link: true,
            advertised_source_prefix: false,
            has_source,
            length: prefix.length(),
            preference: Preference::Medium,
            resolved: false,
        };
        let on_link = link.nd.learned.on_link_prefix(key.destination);
        offers.extend(on_link.map(|(prefix, current)| Advertised {
            rank: rank(prefix, current),
            interface: interface.id(),
            router: None,
        }));
        for router in link.nd.learned.routers.iter() {
            let Some((prefix, preference, current)) = router.route_to(key.destination) else {
                continue;
            };
            let rank = Rank {
                failed_at: Reverse(link.nd.neighbors.failed_at(router.gateway.address)),
                on_link: false,
                advertised_source_prefix: key
                    .source
                    .is_some_and(|it| router.advertised_prefix_of(it)),
                preference,
                resolved: router.gateway.adjacency().mac().is_some(),
                ..rank(prefix, current)
            };
            offers.push(Advertised {
                rank,
                interface: interface.id(),
                router: Some(router.gateway.clone()),
            });
        }
    }
    reasons.advertised = offers;
    let &Advertised { rank: best, interface, ref router } = reasons.best_advertised()?;
    let router = router.as_ref().map(|gateway| gateway.address);
    for Advertised { rank, router: other, .. } in &reasons.advertised {
        let if_alive = Rank { failed_at: Reverse(None), resolved: true, ..*rank };
        if let Some(other) = other.as_ref().filter(|it| is_due_for_retry(it) && if_alive >= best) {
            reasons.retry.push((other.interface, other.address));
        }
    }
    Some(RouteCandidate { interface, router, length: best.length, alive: best.is_alive() })
}

/// Returns the candidates for source address selection (RFC 6724 §4).
fn candidates(
    ip: &IpState,
    outgoing: &Link,
    destination: Ipv6Addr,
    next_hop: Ipv6Addr,
) -> Vec<SourceCandidate> {
    let learned = &outgoing.nd.learned;
    let policy = ip.uplinks.policy().filter(|_| outgoing.cx.is_uplink());
    let assigned_by = |address| {
        let owners = || policy.iter().flat_map(|it| it.owners(ip, address));
        if owners().next().is_some() && outgoing.cx.fast_path.address(address).is_none() {
            let is_ours = owners().any(|id| id == outgoing.cx.id);
            return if is_ours { AssignedBy::NextHop } else { AssignedBy::OtherRouter };
        }
        let routers = || learned.routers.iter().filter(|it| it.advertised_prefix_of(address));
        match routers().next() {
            None => AssignedBy::NoRouter,
            Some(_) if routers().any(|it| it.gateway.address == next_hop) => AssignedBy::NextHop,
            Some(_) => AssignedBy::OtherRouter,
        }
    };
    let candidate = |usable: AssignedAddress, on_outgoing_interface| {
        let (still_advertised, recency) = learned.freshness_of(usable.address);
        let assigned_by = assigned_by(usable.address);
        SourceCandidate { usable, on_outgoing_interface, assigned_by, still_advertised, recency }
    };
    let mut candidates = Vec::new();
    if !address::needs_zone(destination) {
        candidates.extend(ip.node_addresses.load().iter().map(|it| candidate(*it, false)));
    }
    // If the outgoing interface has a preferred address of the destination's scope, RFC 6724 §5
    // rule 5 excludes all other interfaces. A few are listed anyway, for `sixhop explain`.
    let suits = |it: &AssignedAddress| {
        it.preferred && !it.anycast && address::scope(it.address) == address::scope(destination)
    };
    let only_outgoing = address::needs_zone(destination)
        || (ip.interfaces.occupied() > 8 && outgoing.cx.fast_path.addresses().iter().any(suits));
    for interface in ip.interfaces.in_zone(only_outgoing.then_some(outgoing.cx.id)) {
        let on_outgoing_interface = interface.id() == outgoing.cx.id;
        let addresses = match on_outgoing_interface {
            true => interface.fast_path.addresses().to_vec(),
            false => interface.fast_path.addresses_and_retained(),
        };
        for usable in addresses {
            // A scoped source or destination requires an address of the outgoing interface.
            let scoped = address::needs_zone(destination) || address::needs_zone(usable.address);
            if on_outgoing_interface || !scoped {
                candidates.push(candidate(usable, on_outgoing_interface));
            }
        }
    }
    if let Some(policy) = policy.as_ref().filter(|_| next_hop != destination) {
        candidates.retain(|it| !policy.has_no_live_uplink(ip, it.usable.address, outgoing.cx.id));
    }
    candidates
}

fn is_up(interface: &Interface) -> bool {
    interface.fast_path.mac_and_mtu().is_up()
}
