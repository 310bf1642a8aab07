//! Next-hop determination for the node's own packets (RFC 4861 §5.2, §6.3.6), over the configured
//! routes and all that the interfaces have learned. It locks one interface at a time, and changes
//! nothing.

use std::{cmp::Reverse, net::Ipv6Addr, sync::Arc};

use super::neighbor::Gateway;
use crate::{
    Stack,
    address::source::{self, Candidate},
    config::{InterfaceId, Preference},
    counters::{DropReason, named},
    interface::{Interface, Link},
    observe::Routed,
    report::RouteKind,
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
    /// The route that it follows, for those who watch.
    pub route: Option<Routed>,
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
pub(crate) struct Rank {
    /// A live router is first. Among dead ones the one that failed longest ago is, so that they
    /// take turns.
    failed_at: Reverse<Option<Instant>>,
    on_link: bool,
    /// The exit that suits the source (RFC 8028 §3.2).
    advertised_source_prefix: bool,
    has_source: bool,
    pub length: u8,
    pub preference: Preference,
    resolved: bool,
}

named! {
    /// What made one route better than another.
    Merit {
        Alive = "alive": "it is not known to be unreachable",
        FailedEarlier = "failed-earlier": "neither answers, and it is its turn",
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

    /// The first field in which it differs from a rank that is no better.
    pub fn merit_over(&self, other: &Self) -> Merit {
        let Self {
            failed_at,
            on_link,
            advertised_source_prefix,
            has_source,
            length,
            preference,
            resolved,
        } = *self;
        let differences = [
            (self.is_alive() != other.is_alive(), Merit::Alive),
            (failed_at != other.failed_at, Merit::FailedEarlier),
            (on_link != other.on_link, Merit::OnLink),
            (advertised_source_prefix != other.advertised_source_prefix, Merit::SourcePrefix),
            (has_source != other.has_source, Merit::SourceInterface),
            (length != other.length, Merit::Longer),
            (preference != other.preference, Merit::Preferred),
            (resolved != other.resolved, Merit::Resolved),
        ];
        differences.into_iter().find(|(differs, _)| *differs).map_or(Merit::First, |(_, it)| it)
    }
}

/// An on-link prefix or a route that was advertised, and covers the destination.
pub(crate) struct Advertised {
    pub rank: Rank,
    pub interface: InterfaceId,
    pub router: Option<Arc<Gateway>>,
}

/// Where the chosen [`Offer`] came from.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub(crate) enum Basis {
    /// The destination is link-local or multicast, and needs no route.
    Zone,
    /// The routing table.
    #[default]
    Table,
    /// The best advertised route, with its merit over the table's if there is one.
    Advertised(Option<Merit>),
    /// There is no route, and the interface takes everything to be on-link.
    Assumption,
}

/// All that next-hop determination weighed, as far as it got.
#[derive(Default)]
pub(crate) struct Reasons {
    /// Dead routers that would have been better and are due for a probe (RFC 4191 §3.5).
    pub retry: Vec<(InterfaceId, Ipv6Addr)>,
    pub advertised: Vec<Advertised>,
    pub basis: Basis,
    pub offer: Option<Offer>,
    /// The dead equal-cost path that the flow would otherwise have taken.
    pub avoided: Option<Ipv6Addr>,
    /// The addresses among which the source was chosen, unless it was given.
    pub candidates: Vec<Candidate>,
}

impl Reasons {
    /// The best of the advertised routes. Of equals, the first.
    pub fn best_advertised(&self) -> Option<&Advertised> {
        self.advertised.iter().min_by_key(|it| Reverse(it.rank))
    }
}

/// Finds the way. `configured` is the routing table's match. Dead routers that would have been
/// better and are due for a probe are added to `retry` (RFC 4191 §3.5).
pub(crate) fn determine(
    stack: &Stack,
    query: Query,
    configured: (u8, &Hop),
    retry: &mut Vec<(InterfaceId, Ipv6Addr)>,
) -> Result<Way, DropReason> {
    let mut reasons = Reasons::default();
    let way = reason(stack, query, configured, &mut reasons);
    retry.append(&mut reasons.retry);
    way
}

/// [`determine`], leaving its reasons behind.
pub(crate) fn reason(
    stack: &Stack,
    query: Query,
    configured: (u8, &Hop),
    reasons: &mut Reasons,
) -> Result<Way, DropReason> {
    let offer = choose(stack, query, configured, reasons);
    reasons.offer = offer.ok();
    let offer = offer?;
    let interface = stack.interface(offer.interface);
    let link = interface.read();
    if !link.cx.up {
        return Err(DropReason::LinkDown);
    }
    let mut routed_hop = offer.router.unwrap_or(query.destination);
    let Some(source) = query.source else {
        reasons.candidates = candidates(stack, &link, query.destination, routed_hop);
        let source = source::select(query.destination, reasons.candidates.iter().copied());
        let source = source.ok_or(DropReason::NoSource)?;
        drop(link);
        // Another router may be the right exit for that source (RFC 8028 §3.2).
        let zone =
            query.zone.or(Query::answer(Some(source), query.destination, offer.interface).zone);
        return reason(stack, Query { source: Some(source), zone, ..query }, configured, reasons);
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
    let kind = if offer.router.is_some() { RouteKind::Gateway } else { RouteKind::OnLink };
    let route = match reasons.basis {
        Basis::Table => Routed::of(configured.0, configured.1),
        Basis::Advertised(_) => Some(Routed { length: offer.length, kind, paths: None }),
        Basis::Zone | Basis::Assumption => None,
    };
    Ok(Way {
        interface: offer.interface,
        next_hop: link.redirects.target(query.destination, routed_hop).unwrap_or(routed_hop),
        routed_hop,
        source,
        mtu: link.path_mtus.get(&link.cx, query.destination),
        hop_limit: if query.destination.is_multicast() { 1 } else { link.cx.variables.hop_limit },
        loopback: false,
        route,
    })
}

fn choose(
    stack: &Stack,
    query: Query,
    (length, hop): (u8, &Hop),
    reasons: &mut Reasons,
) -> Result<Offer, DropReason> {
    let on_link = |interface: &Interface| Offer {
        interface: interface.id,
        router: None,
        length,
        alive: interface.published.station().is_up(),
    };
    let mut allowed = stack.interfaces.iter().filter(|interface| query.allows(interface));
    if address::needs_zone(query.destination) {
        reasons.basis = Basis::Zone;
        return allowed.next().map(on_link).ok_or(DropReason::LinkDown);
    }
    let through = |gateway: &Gateway| Offer {
        interface: gateway.interface,
        router: Some(gateway.address),
        length,
        alive: !gateway.word().is_dead(),
    };
    let learned = weigh_advertised(stack, query, reasons);
    let (configured, avoided) = match hop {
        Hop::NoRoute => (Err(DropReason::NoRoute), None),
        Hop::Local(id) | Hop::OnLink(id) => (Ok(on_link(stack.interface(*id))), None),
        Hop::Gateway(gateway) => (Ok(through(gateway)), Some(&**gateway)),
        Hop::Paths(paths) => {
            let source = query.source.unwrap_or(Ipv6Addr::UNSPECIFIED);
            let (chosen, avoided) =
                paths.choose(flow_hash::of(stack.flow_key, source, query.destination, 0));
            reasons.avoided = avoided.map(|dead| dead.address);
            (Ok(through(chosen)), avoided.or(Some(chosen)))
        }
        Hop::Blackhole => (Err(DropReason::Blackhole), None),
        Hop::Unreachable => (Err(DropReason::UnreachableRoute), None),
        Hop::Prohibit => (Err(DropReason::Prohibited), None),
    };
    reasons
        .retry
        .extend(avoided.filter(|it| is_due_for_retry(it)).map(|it| (it.interface, it.address)));
    let configured = configured.and_then(|offer| match query.zone {
        Some(zone) if zone != offer.interface => Err(DropReason::NoRoute),
        _ => Ok(offer),
    });
    let (basis, offer) = match (configured, learned) {
        (Err(DropReason::NoRoute), None) => {
            let assumes =
                |it: &&Interface| it.published.is_host() && it.config().host.assume_on_link;
            match allowed.find(assumes) {
                Some(interface) => (Basis::Assumption, Ok(on_link(interface))),
                None => (Basis::Table, Err(DropReason::NoRoute)),
            }
        }
        (Err(DropReason::NoRoute), Some(learned)) => (Basis::Advertised(None), Ok(learned)),
        (Err(_), Some(learned)) if learned.length > length => {
            (Basis::Advertised(Some(Merit::Longer)), Ok(learned))
        }
        (Ok(it), Some(learned)) if (learned.alive, learned.length) > (it.alive, it.length) => {
            let merit = if learned.alive == it.alive { Merit::Longer } else { Merit::Alive };
            (Basis::Advertised(Some(merit)), Ok(learned))
        }
        (configured, _) => (Basis::Table, configured),
    };
    reasons.basis = basis;
    offer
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
    let mut reasons = Reasons::default();
    let offer = weigh_advertised(stack, query, &mut reasons);
    retry.append(&mut reasons.retry);
    offer
}

fn weigh_advertised(stack: &Stack, query: Query, reasons: &mut Reasons) -> Option<Offer> {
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
        offers.extend(on_link.map(|prefix| Advertised {
            rank: rank(prefix),
            interface: interface.id,
            router: None,
        }));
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
            offers.push(Advertised {
                rank,
                interface: interface.id,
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
    Some(Offer { interface, router, length: best.length, alive: best.is_alive() })
}

/// The addresses that could be the source.
fn candidates(
    stack: &Stack,
    outgoing: &Link,
    destination: Ipv6Addr,
    next_hop: Ipv6Addr,
) -> Vec<Candidate> {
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
    candidates
}
