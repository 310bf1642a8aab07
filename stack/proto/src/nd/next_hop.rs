//! Next-hop determination for the node's own packets (RFC 4861 §5.2, §6.3.6), over the configured
//! routes and all that the interfaces have learned. It locks one interface at a time, and changes
//! nothing.

use std::{cmp::Reverse, net::Ipv6Addr};

use super::neighbor::Gateway;
use crate::{
    Stack,
    address::source::{self, Candidate},
    config::{InterfaceId, Preference},
    counters::DropReason,
    interface::{Interface, Link},
    route::{Hop, flow_hash},
    time::Instant,
    wire::{Prefix, address},
};

/// What is known of a packet before its way is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Query {
    pub destination: Ipv6Addr,
    /// `None` to have one chosen.
    pub source: Option<Ipv6Addr>,
    /// The interface that it must leave by.
    pub zone: Option<InterfaceId>,
}

impl Query {
    /// For an answer to a packet that came in on `ingress`, which matters only to scoped addresses.
    pub fn answer(source: Option<Ipv6Addr>, destination: Ipv6Addr, ingress: InterfaceId) -> Self {
        let scoped = address::needs_zone(destination) || source.is_some_and(address::needs_zone);
        Self { destination, source, zone: scoped.then_some(ingress) }
    }

    fn allows(&self, interface: &Interface) -> bool {
        self.zone.is_none_or(|zone| zone == interface.id) && interface.published.station().is_up()
    }
}

/// The way to a destination.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Way {
    pub interface: InterfaceId,
    pub next_hop: Ipv6Addr,
    /// What `next_hop` would be but for a redirect.
    pub routed_hop: Ipv6Addr,
    pub source: Ipv6Addr,
    pub mtu: u16,
    pub hop_limit: u8,
    /// Whether the packet stays in the node.
    pub loopback: bool,
}

/// What one route proposes.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Offer {
    pub interface: InterfaceId,
    /// `None` if the destination is on-link.
    pub router: Option<Ipv6Addr>,
    pub length: u8,
    pub alive: bool,
}

/// How good an advertised route is. Each field decides before the later ones.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    /// A live router is first. Among dead ones the one that failed longest ago is, so that they
    /// take turns.
    failed_at: Reverse<Option<Instant>>,
    on_link: bool,
    /// The exit that suits the source (RFC 8028 §3.2).
    advertised_source_prefix: bool,
    has_source: bool,
    length: u8,
    preference: Preference,
    resolved: bool,
}

/// Finds the way. `configured` is the routing table's match. Dead routers that would have been
/// better and are due for a probe are added to `retry` (RFC 4191 §3.5).
pub(crate) fn determine(
    stack: &Stack,
    query: Query,
    configured: (u8, &Hop),
    retry: &mut Vec<(InterfaceId, Ipv6Addr)>,
) -> Result<Way, DropReason> {
    let offer = choose(stack, query, configured, retry)?;
    let interface = stack.interface(offer.interface);
    let link = interface.read();
    if !link.cx.up {
        return Err(DropReason::LinkDown);
    }
    let mut routed_hop = offer.router.unwrap_or(query.destination);
    let Some(source) = query.source else {
        let source = select_source(stack, &link, query.destination, routed_hop)?;
        drop(link);
        // Another router may be the right exit for that source (RFC 8028 §3.2).
        let zone =
            query.zone.or(Query::answer(Some(source), query.destination, offer.interface).zone);
        return determine(stack, Query { source: Some(source), zone, ..query }, configured, retry);
    };
    // A socket can outlive its address (RFC 4862 §5.5.4).
    let own = stack.own_address(source, offer.interface).ok_or(DropReason::NoSource)?;
    // An optimistic address must not cause address resolution (RFC 4429 §3.2).
    if own.optimistic
        && !query.destination.is_multicast()
        && link.neighbors.mac_of(routed_hop).is_none()
        && let Some(router) = link.learned.routers.resolved_default()
    {
        routed_hop = router;
    }
    Ok(Way {
        interface: offer.interface,
        next_hop: link.redirects.target(query.destination, routed_hop).unwrap_or(routed_hop),
        routed_hop,
        source,
        mtu: link.path_mtus.get(&link.cx, query.destination),
        hop_limit: if query.destination.is_multicast() { 1 } else { link.cx.variables.hop_limit },
        loopback: false,
    })
}

fn choose(
    stack: &Stack,
    query: Query,
    (length, hop): (u8, &Hop),
    retry: &mut Vec<(InterfaceId, Ipv6Addr)>,
) -> Result<Offer, DropReason> {
    let on_link = |interface: &Interface| Offer {
        interface: interface.id,
        router: None,
        length,
        alive: interface.published.station().is_up(),
    };
    let mut allowed = stack.interfaces.iter().filter(|interface| query.allows(interface));
    if address::needs_zone(query.destination) {
        return allowed.next().map(on_link).ok_or(DropReason::LinkDown);
    }
    let through = |gateway: &Gateway| Offer {
        interface: gateway.interface,
        router: Some(gateway.address),
        length,
        alive: !gateway.word().is_dead(),
    };
    let learned = best_learned(stack, query, retry);
    let (configured, avoided) = match hop {
        Hop::NoRoute => (Err(DropReason::NoRoute), None),
        Hop::Local(id) | Hop::OnLink(id) => (Ok(on_link(stack.interface(*id))), None),
        Hop::Gateway(gateway) => (Ok(through(gateway)), Some(&**gateway)),
        Hop::Paths(paths) => {
            let source = query.source.unwrap_or(Ipv6Addr::UNSPECIFIED);
            let (chosen, avoided) =
                paths.choose(flow_hash::of(stack.flow_key, source, query.destination, 0));
            (Ok(through(chosen)), avoided.or(Some(chosen)))
        }
        Hop::Blackhole => (Err(DropReason::Blackhole), None),
        Hop::Unreachable => (Err(DropReason::UnreachableRoute), None),
        Hop::Prohibit => (Err(DropReason::Prohibited), None),
    };
    retry.extend(avoided.filter(|it| is_due_for_retry(it)).map(|it| (it.interface, it.address)));
    let configured = configured.and_then(|offer| match query.zone {
        Some(zone) if zone != offer.interface => Err(DropReason::NoRoute),
        _ => Ok(offer),
    });
    match (configured, learned) {
        (Err(DropReason::NoRoute), None) => {
            let assumes =
                |it: &&Interface| it.published.is_host() && it.config().host.assume_on_link;
            allowed.find(assumes).map(on_link).ok_or(DropReason::NoRoute)
        }
        (Err(DropReason::NoRoute), Some(learned)) => Ok(learned),
        (Err(_), Some(learned)) if learned.length > length => Ok(learned),
        (Ok(it), Some(learned)) if (learned.alive, learned.length) > (it.alive, it.length) => {
            Ok(learned)
        }
        (configured, _) => configured,
    }
}

fn is_due_for_retry(gateway: &Gateway) -> bool {
    let word = gateway.word();
    word.is_dead() && word.needs_probe()
}

/// The best of the on-link prefixes and routes that the host interfaces have learned.
pub(crate) fn best_learned(
    stack: &Stack,
    query: Query,
    retry: &mut Vec<(InterfaceId, Ipv6Addr)>,
) -> Option<Offer> {
    let mut offers = Vec::new();
    for interface in stack.interfaces.iter().filter(|it| it.published.is_host() && query.allows(it))
    {
        let link = interface.read();
        let has_source = query.source.is_some_and(|it| interface.published.address(it).is_some());
        let rank = |prefix: Prefix| Rank {
            failed_at: Reverse(None),
            on_link: true,
            advertised_source_prefix: false,
            has_source,
            length: prefix.length(),
            preference: Preference::Medium,
            resolved: false,
        };
        let on_link = link.learned.on_link_prefix(query.destination);
        offers.extend(on_link.map(|prefix| (rank(prefix), interface.id, None)));
        for router in link.learned.routers.iter() {
            let Some((prefix, preference)) = router.route_to(query.destination) else { continue };
            let rank = Rank {
                failed_at: Reverse(link.neighbors.failed_at(router.gateway.address)),
                on_link: false,
                advertised_source_prefix: query
                    .source
                    .is_some_and(|it| router.advertised_prefix_of(it)),
                preference,
                resolved: router.gateway.word().mac().is_some(),
                ..rank(prefix)
            };
            offers.push((rank, interface.id, Some(router.gateway.clone())));
        }
    }
    let (best, interface, gateway) = offers.iter().min_by_key(|(rank, ..)| Reverse(*rank))?;
    for (rank, _, other) in &offers {
        let if_alive = Rank { failed_at: Reverse(None), resolved: true, ..*rank };
        if let Some(other) = other.as_ref().filter(|it| is_due_for_retry(it) && if_alive >= *best) {
            retry.push((other.interface, other.address));
        }
    }
    Some(Offer {
        interface: *interface,
        router: gateway.as_ref().map(|gateway| gateway.address),
        length: best.length,
        alive: best.failed_at.0.is_none(),
    })
}

fn select_source(
    stack: &Stack,
    outgoing: &Link,
    destination: Ipv6Addr,
    next_hop: Ipv6Addr,
) -> Result<Ipv6Addr, DropReason> {
    let router = outgoing.learned.routers.get(next_hop);
    let mut candidates = Vec::new();
    for interface in stack.interfaces.iter() {
        let on_outgoing_interface = interface.id == outgoing.cx.id;
        for &usable in interface.published.addresses().iter() {
            // Scoped traffic takes its addresses from its own link (RFC 6724 §4).
            let scoped = address::needs_zone(destination) || address::needs_zone(usable.address);
            if on_outgoing_interface || !scoped {
                let advertised_by_next_hop =
                    router.is_some_and(|it| it.advertised_prefix_of(usable.address));
                candidates.push(Candidate {
                    usable,
                    on_outgoing_interface,
                    advertised_by_next_hop,
                });
            }
        }
    }
    source::select(destination, candidates.into_iter()).ok_or(DropReason::NoSource)
}
