//! The rules for packets that cross an uplink, in the fast path and the slow path alike.
//!
//! | Packet | Result |
//! |---|---|
//! | from a delegated prefix | leaves by an uplink that was given the prefix (RFC 8028, BCP 38) |
//! | from a prefix that is no longer valid | is refused (RFC 7084 L-14) |
//! | from an address that is not inside, to an uplink that asks for a prefix | is refused (G-3, S-2) |
//! | with a unique local address, across a site border | is refused (ULA-4) |

use std::{
    net::Ipv6Addr,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use arc_swap::{ArcSwap, Guard};

use super::IpState;
use crate::{
    config::InterfaceId,
    counters::DropReason,
    metadata::RouteKey,
    route::{NextHopGroup, RouteReader, Selection, flow_hash},
    wire::{
        Prefix,
        icmp::{Error, Reject},
        ipv6::Packet,
    },
};

/// The policy in force, which workers read without a lock.
#[derive(Default)]
pub(crate) struct Uplinks {
    is_active: AtomicBool,
    policy: ArcSwap<UplinkPolicy>,
}

impl Uplinks {
    /// Returns the policy, or `None` if it has no rules, which costs one load.
    #[inline]
    pub fn policy(&self) -> Option<Guard<Arc<UplinkPolicy>>> {
        self.is_active.load(Ordering::Acquire).then(|| self.policy.load())
    }

    pub fn publish(&self, policy: UplinkPolicy) {
        let has_stale = !(policy.stale_subnets.is_empty() && policy.stale_prefixes.is_empty());
        let is_active = has_stale || !policy.uplinks.is_empty();
        self.policy.store(Arc::new(policy));
        self.is_active.store(is_active, Ordering::Release);
    }
}

/// The uplinks of a node, and the prefixes that belong to them. It is replaced as a whole.
#[derive(Default)]
pub(crate) struct UplinkPolicy {
    /// Sorted by slot.
    pub uplinks: Vec<Uplink>,
    /// The valid delegated prefixes, each with the uplink that was given it.
    pub delegated: Vec<(Prefix, InterfaceId)>,
    /// The /64s that are no longer valid, sorted. Every inside link may have some.
    pub stale_subnets: Vec<Prefix>,
    /// The few delegated prefixes of other lengths that are no longer valid.
    pub stale_prefixes: Vec<Prefix>,
    /// The RIB's routes for `::/0`.
    pub default_route: Option<NextHopGroup>,
}

/// The rules that apply to one uplink.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Uplink {
    pub id: InterfaceId,
    /// Whether unique local addresses may not cross it.
    pub is_site_border: bool,
    /// Whether a source must be delegated, or be routed to the inside.
    pub checks_sources: bool,
}

/// Where the RIB routes a packet's source address, apart from the default route.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub(crate) enum SourceRoute {
    /// Nowhere, or the rules do not depend on it.
    #[default]
    None,
    Inside,
    Uplink,
}

/// What the RIB has chosen for a packet by its destination alone.
#[derive(Clone, Copy)]
pub(crate) struct Routed<'a> {
    /// The length of the longest match.
    pub length: u8,
    pub group: &'a NextHopGroup,
    /// The selected interface, and whether the next hop is a gateway.
    pub egress: Option<(InterfaceId, bool)>,
}

impl<'a> Routed<'a> {
    pub fn new((length, group): (u8, &'a NextHopGroup), selection: Selection<'_>) -> Self {
        let next_hop = selection.next_hop;
        let egress = next_hop.egress().map(|id| (id, next_hop.gateway().is_some()));
        Self { length, group, egress }
    }
}

/// The route that a packet takes instead, because of its source.
#[derive(Clone, Copy)]
pub(crate) struct Rerouted<'a> {
    /// The length of the route's prefix.
    pub length: u8,
    pub selection: Selection<'a>,
}

impl UplinkPolicy {
    #[inline]
    fn uplink(&self, id: InterfaceId) -> Option<&Uplink> {
        let position = self.uplinks.binary_search_by_key(&id.index(), |it| it.id.index());
        position.ok().map(|position| &self.uplinks[position])
    }

    /// Returns the uplinks that were given a prefix that contains `address`.
    #[inline]
    fn delegating(&self, address: Ipv6Addr) -> impl Iterator<Item = InterfaceId> + Clone {
        self.delegated.iter().filter(move |(it, _)| it.contains(address)).map(|(_, id)| *id)
    }

    /// Returns whether `address` is in a /64 that is listed as invalidated by itself.
    #[inline]
    fn is_in_stale_subnet(&self, address: Ipv6Addr) -> bool {
        Prefix::new(address, 64).is_some_and(|it| self.stale_subnets.binary_search(&it).is_ok())
    }

    /// Returns the uplinks to which one of the node's own addresses belongs: those that were given
    /// its prefix, and the one that has it.
    pub fn owners(&self, ip: &IpState, own: Ipv6Addr) -> impl Iterator<Item = InterfaceId> + Clone {
        let has_it =
            move |id: &InterfaceId| ip.shared.addresses.find(own, |it, _| it == *id).is_some();
        self.delegating(own).chain(self.uplinks.iter().map(|it| it.id).filter(has_it))
    }

    /// Returns whether one of the node's own addresses belongs only to uplinks that have no live
    /// default route, and not to `outgoing`. Packets from it could not leave the site.
    pub fn has_no_live_uplink(&self, ip: &IpState, own: Ipv6Addr, outgoing: InterfaceId) -> bool {
        let works = |id| {
            let default_route = self.default_route.as_ref();
            id == outgoing
                || default_route
                    .is_some_and(|it| it.select_alive_on(&ip.interfaces, id, 0).is_some())
        };
        let mut owners = self.owners(ip, own).peekable();
        owners.peek().is_some() && !owners.any(works)
    }

    /// Returns the [`SourceRoute`] for [`Self::check`]. It calls `route` only if a rule needs that.
    #[inline]
    pub fn source_route<'a>(
        &self,
        ip: &IpState,
        ingress: InterfaceId,
        source: Ipv6Addr,
        route: impl FnOnce(Ipv6Addr) -> (u8, &'a NextHopGroup),
    ) -> SourceRoute {
        let is_needed = match self.uplink(ingress) {
            Some(uplink) => uplink.is_site_border && source.is_unique_local(),
            None if self.delegating(source).next().is_some() => self.is_in_stale_subnet(source),
            None => self.uplinks.iter().any(|it| it.checks_sources),
        };
        let Some((1.., group)) = is_needed.then(|| route(source)) else { return SourceRoute::None };
        match group.select(&ip.interfaces, || 0, |_| {}).next_hop.egress() {
            Some(id) if self.uplink(id).is_some() => SourceRoute::Uplink,
            Some(_) => SourceRoute::Inside,
            None => SourceRoute::None,
        }
    }

    /// Applies the rules to a transit packet. Returns `None` if it takes the RIB's choice.
    #[inline]
    pub fn check<'a>(
        &'a self,
        ip: &IpState,
        (ingress, source_route): (InterfaceId, SourceRoute),
        packet: Packet<'_>,
        routed: Routed<'a>,
    ) -> Result<Option<Rerouted<'a>>, Reject> {
        let (source, destination) = (packet.source(), packet.destination());
        let refuse_source = |reason| Err(Error::SOURCE_FAILED_POLICY.reject(reason));
        let (from, owners) = (self.uplink(ingress), self.delegating(source));
        let is_delegated = owners.clone().next().is_some();
        let is_invalidated = || match is_delegated {
            // The operator may have routed a former subnet to another router.
            true => source_route != SourceRoute::Inside && self.is_in_stale_subnet(source),
            false => {
                self.is_in_stale_subnet(source)
                    || self.stale_prefixes.iter().any(|it| it.contains(source))
            }
        };
        match from {
            // On an uplink the old prefix is not ours: it may belong to another customer now.
            None if is_invalidated() => {
                return refuse_source(DropReason::InvalidatedSource);
            }
            Some(from) if routed.egress.is_some() => {
                let is_routed = source_route == SourceRoute::Uplink;
                if self.stops_at_border(from, destination, (source, is_routed)) {
                    return Err(DropReason::SiteBorder.into());
                }
            }
            _ => {}
        }
        let Some(usual) = routed.egress.and_then(|(id, _)| self.uplink(id)) else {
            return Ok(None);
        };
        if from.is_some() && usual.checks_sources {
            // A packet for a prefix that has been lost would loop between us and the provider.
            return Err(Error::NO_ROUTE.reject(DropReason::ForeignSource));
        }
        let flow = || flow_hash::of_packet(ip.flow_key, packet);
        let Ok(rerouted) = self.reroute(ip, owners, routed, flow) else {
            return refuse_source(DropReason::ForeignSource);
        };
        let other = rerouted.and_then(|it| self.uplink(it.selection.next_hop.egress()?));
        let length = rerouted.map_or(routed.length, |it| it.length);
        if self.stops_at_border(other.unwrap_or(usual), source, (destination, length > 0)) {
            return match destination.is_unique_local() {
                true => Err(Error::PROHIBITED.reject(DropReason::SiteBorder)),
                false => refuse_source(DropReason::SiteBorder),
            };
        }
        if usual.checks_sources && !is_delegated && source_route != SourceRoute::Inside {
            return refuse_source(DropReason::ForeignSource);
        }
        Ok(rerouted)
    }

    /// Keeps a locally originated packet on the uplink to which its source belongs.
    pub fn check_local<'a>(
        &'a self,
        ip: &IpState,
        key: RouteKey,
        routed: Routed<'a>,
    ) -> Result<Option<Rerouted<'a>>, DropReason> {
        let leaves = routed.egress.is_some_and(|(id, _)| self.uplink(id).is_some());
        let Some(source) = key.source.filter(|_| leaves && key.zone.is_none()) else {
            return Ok(None);
        };
        let flow = || flow_hash::of(ip.flow_key, source, key.destination, 0);
        self.reroute(ip, self.owners(ip, source), routed, flow)
    }

    /// Moves a packet that is routed to an uplink to one of the `owners` of its source, if it has
    /// any: to a live route there for the same prefix, or else to a live default route.
    #[inline]
    fn reroute<'a>(
        &'a self,
        ip: &IpState,
        owners: impl Iterator<Item = InterfaceId> + Clone,
        Routed { length, group, egress }: Routed<'a>,
        flow: impl FnOnce() -> u64,
    ) -> Result<Option<Rerouted<'a>>, DropReason> {
        // A packet for a neighbor passes no provider's ingress filter.
        let Some((usual, _)) = egress.filter(|(_, is_gateway)| *is_gateway || length == 0) else {
            return Ok(None);
        };
        if owners.clone().next().is_none() || owners.clone().any(|id| id == usual) {
            return Ok(None);
        }
        let flow = flow();
        let on_owner = |length, group: &'a NextHopGroup| {
            let mut owners = owners.clone();
            let selection =
                owners.find_map(|id| group.select_alive_on(&ip.interfaces, id, flow))?;
            Some(Rerouted { length, selection })
        };
        let rerouted =
            on_owner(length, group).or_else(|| on_owner(0, self.default_route.as_ref()?));
        rerouted.map(Some).ok_or(DropReason::ForeignSource)
    }

    /// Returns whether a packet between an `inside` and an `outside` address may not cross `uplink`.
    /// `is_routed` tells whether the outside address has a route other than the default route.
    ///
    /// Unique local addresses leave the site only by a specific route (RFC 4193 §4.3), or toward the
    /// router that has delegated them.
    #[inline]
    fn stops_at_border(
        &self,
        uplink: &Uplink,
        inside: Ipv6Addr,
        (outside, is_routed): (Ipv6Addr, bool),
    ) -> bool {
        let (inside_is_local, outside_is_local) =
            (inside.is_unique_local(), outside.is_unique_local());
        if !(uplink.is_site_border && (inside_is_local || outside_is_local)) {
            return false;
        }
        let is_from_uplink = inside_is_local && self.delegating(inside).any(|id| id == uplink.id);
        !(is_from_uplink || (outside_is_local && is_routed))
    }
}

/// The policy, prepared for one packet in the slow path.
pub(crate) struct UplinkCheck {
    policy: Option<Guard<Arc<UplinkPolicy>>>,
    ingress: (InterfaceId, SourceRoute),
}

impl UplinkCheck {
    /// Looks up the packet's source if necessary. Call it before the destination is looked up.
    pub fn new(
        ip: &IpState,
        routes: &mut RouteReader,
        ingress: InterfaceId,
        packet: Packet<'_>,
    ) -> Self {
        Self::with_lookup(ip, ingress, packet, |source| routes.lookup_one(source))
    }

    /// Like [`Self::new`], with any way to look up a `route`.
    pub fn with_lookup<'a>(
        ip: &IpState,
        ingress: InterfaceId,
        packet: Packet<'_>,
        route: impl FnOnce(Ipv6Addr) -> (u8, &'a NextHopGroup),
    ) -> Self {
        let policy = ip.uplinks.policy().filter(|_| !packet.destination().is_unicast_link_local());
        let source_route =
            policy.as_ref().map(|it| it.source_route(ip, ingress, packet.source(), route));
        Self { policy, ingress: (ingress, source_route.unwrap_or_default()) }
    }

    /// Applies [`UplinkPolicy::check`] to the `selection` from the longest match, `found`.
    pub fn reroute<'a>(
        &'a self,
        ip: &IpState,
        packet: Packet<'_>,
        found: (u8, &'a NextHopGroup),
        selection: Selection<'a>,
    ) -> Result<Option<Rerouted<'a>>, Reject> {
        let Some(policy) = &self.policy else { return Ok(None) };
        policy.check(ip, self.ingress, packet, Routed::new(found, selection))
    }

    /// Like [`Self::reroute`], but always returns the packet's prefix length and next hop.
    pub fn apply<'a>(
        &'a self,
        ip: &IpState,
        packet: Packet<'_>,
        found: (u8, &'a NextHopGroup),
        selection: Selection<'a>,
    ) -> Result<(u8, Selection<'a>), Reject> {
        let rerouted = self.reroute(ip, packet, found, selection)?;
        Ok(rerouted.map_or((found.0, selection), |it| (it.length, it.selection)))
    }
}
