//! Next-hop groups: the routes of a prefix in the form that workers use, and the selection of one
//! next hop by rank, liveness and flow hash.

use std::{net::Ipv6Addr, sync::Arc};

use super::{Candidate, Origin, Path, Target};
use crate::{
    config::InterfaceId, interface::Interfaces, metadata::MatchedRoute,
    nd::neighbor_cache::Gateway, report::RouteKind,
};

/// What is done with one packet.
#[derive(Debug, Clone)]
pub(crate) enum NextHop {
    NoRoute,
    /// The destination is one of the node's own addresses.
    Local(InterfaceId),
    OnLink(InterfaceId),
    Gateway(Arc<Gateway>),
    Blackhole,
    Unreachable,
    Prohibit,
}

impl NextHop {
    /// Returns false if NUD has found the gateway unreachable, or if the link is down. After the
    /// link has come up, traffic waits on its standby route until next hops can be resolved.
    #[inline]
    fn is_alive(&self, interfaces: &Interfaces) -> bool {
        let can_resolve = |id: InterfaceId| interfaces[id].fast_path.can_resolve();
        match self {
            Self::Gateway(gateway) => {
                let adjacency = gateway.adjacency();
                !adjacency.is_dead() && (adjacency.is_usable() || can_resolve(gateway.interface))
            }
            Self::OnLink(interface) => can_resolve(*interface),
            _ => true,
        }
    }

    fn has_carrier(&self, interfaces: &Interfaces) -> bool {
        self.egress().is_none_or(|id| interfaces[id].fast_path.mac_and_mtu().is_up())
    }

    /// Returns the interface through which packets leave, unless they stay or are dropped.
    pub fn egress(&self) -> Option<InterfaceId> {
        match self {
            Self::Gateway(gateway) => Some(gateway.interface),
            Self::OnLink(interface) => Some(*interface),
            _ => None,
        }
    }

    /// Returns the address of the gateway, if this is one.
    pub fn gateway(&self) -> Option<Ipv6Addr> {
        if let Self::Gateway(gateway) = self { Some(gateway.address) } else { None }
    }
}

/// All routes of a prefix.
#[derive(Debug, Clone)]
pub(crate) enum NextHopGroup {
    /// One route with one next hop and no MTU, so there is nothing to select.
    Single(NextHop),
    /// One or more routes, the best first.
    Ranked(Arc<Vec<Multipath>>),
}

/// The ECMP paths of one route, each with its weight. There is at least one.
#[derive(Debug)]
pub(crate) struct Multipath {
    paths: Box<[(NextHop, u16)]>,
    total_weight: u32,
    mtu: u16,
}

/// The next hop that a group has selected for a flow.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Selection<'a> {
    pub next_hop: &'a NextHop,
    /// The route's MTU, or `u16::MAX` if it has none.
    pub mtu: u16,
    /// The route's position in the group. It is 0 unless better routes are dead.
    pub rank: usize,
    /// The number of the route's paths.
    pub paths: u8,
    /// The dead next hop that the flow would otherwise have taken.
    pub avoided: Option<&'a NextHop>,
}

impl NextHopGroup {
    pub const NO_ROUTE: &Self = &Self::Single(NextHop::NoRoute);

    /// Builds the group for ranked `candidates`. `watch` returns the handle of a gateway.
    pub(super) fn new(
        candidates: &[Candidate],
        mut watch: impl FnMut(InterfaceId, Ipv6Addr) -> Arc<Gateway>,
    ) -> Self {
        let routes: Vec<_> = candidates.iter().map(|it| Multipath::new(it, &mut watch)).collect();
        match &routes[..] {
            [] => Self::Single(NextHop::NoRoute),
            [Multipath { paths, mtu: u16::MAX, .. }] if paths.len() == 1 => {
                Self::Single(paths[0].0.clone())
            }
            _ => Self::Ranked(Arc::new(routes)),
        }
    }

    /// Selects the next hop of a flow: a live path of the best route that has one.
    ///
    /// `flow` returns the flow's hash, and is called only if there are ECMP paths. `probe` is
    /// called for each dead gateway that the flow would have preferred and that is due for a
    /// probe (RFC 4191 §3.5).
    #[inline]
    pub fn select(
        &self,
        interfaces: &Interfaces,
        mut flow: impl FnMut() -> u64,
        mut probe: impl FnMut(&Gateway),
    ) -> Selection<'_> {
        let routes = match self {
            Self::Single(next_hop) => {
                return Selection { next_hop, mtu: u16::MAX, rank: 0, paths: 1, avoided: None };
            }
            Self::Ranked(routes) => routes,
        };
        let mut avoided = None;
        for (rank, route) in routes.iter().enumerate() {
            let hash = if route.paths.len() > 1 { flow() } else { 0 };
            let usual = route.usual_path(hash);
            if usual.is_alive(interfaces) {
                return route.selection(usual, rank, avoided);
            }
            avoided = avoided.or(Some(usual));
            if let NextHop::Gateway(gateway) = usual
                && gateway.adjacency().needs_probe()
            {
                probe(gateway);
            }
            // Only the flows of a dead path move, and they return when it recovers.
            if let Some(other) = route.other_path(hash, |it| it.is_alive(interfaces)) {
                return route.selection(other, rank, avoided);
            }
        }
        last_resort(routes, interfaces, flow())
    }

    /// Selects the best next hop on `interface`, for a packet that is bound to it. This is how a
    /// standby link can be tested, or carry a routing protocol.
    pub fn select_on(
        &self,
        interfaces: &Interfaces,
        interface: InterfaceId,
        flow: u64,
    ) -> Option<Selection<'_>> {
        let Self::Ranked(routes) = self else { return None };
        let is_there = |next_hop: &NextHop| next_hop.egress() == Some(interface);
        let first = |usable: &dyn Fn(&NextHop) -> bool| {
            routes.iter().enumerate().find_map(|(rank, route)| {
                Some(route.selection(route.other_path(flow, usable)?, rank, None))
            })
        };
        first(&|it| is_there(it) && it.is_alive(interfaces)).or_else(|| first(&is_there))
    }

    /// Like [`Self::select_on`], but returns only a next hop that is alive.
    pub fn select_alive_on(
        &self,
        interfaces: &Interfaces,
        interface: InterfaceId,
        flow: u64,
    ) -> Option<Selection<'_>> {
        let selection = match self {
            Self::Single(_) => self.select(interfaces, || flow, |_| {}),
            Self::Ranked(_) => self.select_on(interfaces, interface, flow)?,
        };
        let next_hop = selection.next_hop;
        (next_hop.egress() == Some(interface) && next_hop.is_alive(interfaces)).then_some(selection)
    }

    /// Returns every next hop, dead or alive, with the rank of its route. The best routes come first.
    pub fn next_hops(&self) -> impl Iterator<Item = (usize, &NextHop)> {
        let (single, routes) = match self {
            Self::Single(next_hop) => (Some((0, next_hop)), &[][..]),
            Self::Ranked(routes) => (None, &routes[..]),
        };
        let ranked = routes.iter().enumerate();
        single
            .into_iter()
            .chain(ranked.flat_map(|(rank, it)| it.paths.iter().map(move |path| (rank, &path.0))))
    }

    /// Returns the position of the route that carries the traffic now.
    pub fn active_rank(&self, interfaces: &Interfaces) -> usize {
        self.select(interfaces, || 0, |_| {}).rank
    }

    /// Returns whether `path`, of the route at `rank`, is alive.
    pub fn is_path_alive(&self, interfaces: &Interfaces, rank: usize, path: usize) -> bool {
        match self {
            Self::Single(next_hop) => next_hop.is_alive(interfaces),
            Self::Ranked(routes) => routes[rank].paths[path].0.is_alive(interfaces),
        }
    }
}

/// Selects a next hop when all are dead. A gateway whose link is up may still answer, so it is
/// preferred. A shorter prefix is never used: Linux, too, keeps a route whose link is down.
#[cold]
fn last_resort<'a>(routes: &'a [Multipath], interfaces: &Interfaces, hash: u64) -> Selection<'a> {
    let has_carrier = |next_hop: &NextHop| next_hop.has_carrier(interfaces);
    let with_carrier = routes.iter().enumerate().find_map(|(rank, route)| {
        let usual = Some(route.usual_path(hash)).filter(|it| has_carrier(it));
        Some(route.selection(usual.or_else(|| route.other_path(hash, has_carrier))?, rank, None))
    });
    with_carrier.unwrap_or_else(|| routes[0].selection(routes[0].usual_path(hash), 0, None))
}

impl Multipath {
    fn new(
        route: &Candidate,
        mut watch: impl FnMut(InterfaceId, Ipv6Addr) -> Arc<Gateway>,
    ) -> Self {
        let next_hop = |Path { interface, gateway, weight }| match gateway {
            _ if route.origin == Origin::Local => (NextHop::Local(interface), weight),
            Some(address) => (NextHop::Gateway(watch(interface, address)), weight),
            None => (NextHop::OnLink(interface), weight),
        };
        let mut paths: Vec<_> = route.target.paths().map(next_hop).collect();
        if paths.is_empty() {
            let drop = match route.target {
                Target::Blackhole => NextHop::Blackhole,
                Target::Prohibit => NextHop::Prohibit,
                _ => NextHop::Unreachable,
            };
            paths.push((drop, 1));
        }
        let total_weight = paths.iter().map(|(_, weight)| u32::from(*weight)).sum();
        Self { paths: paths.into(), total_weight, mtu: route.mtu.unwrap_or(u16::MAX) }
    }

    /// Returns the path of a flow while all paths are alive.
    #[inline]
    fn usual_path(&self, hash: u64) -> &NextHop {
        pick(self.paths.iter(), self.total_weight, hash as u32).unwrap_or(&self.paths[0].0)
    }

    /// Selects among the paths that are `usable`, by bits of the hash that `usual_path` ignores.
    fn other_path(&self, hash: u64, usable: impl Fn(&NextHop) -> bool) -> Option<&NextHop> {
        let paths = || self.paths.iter().filter(|(next_hop, _)| usable(next_hop));
        pick(paths(), paths().map(|(_, weight)| u32::from(*weight)).sum(), (hash >> 32) as u32)
    }

    #[inline]
    fn selection<'a>(
        &self,
        next_hop: &'a NextHop,
        rank: usize,
        avoided: Option<&'a NextHop>,
    ) -> Selection<'a> {
        Selection { next_hop, mtu: self.mtu, rank, paths: self.paths.len() as u8, avoided }
    }
}

/// Divides the range of `hash` among `paths` by their weights, whose sum is `total` (RFC 2992).
#[inline]
fn pick<'a>(
    mut paths: impl Iterator<Item = &'a (NextHop, u16)>,
    total: u32,
    hash: u32,
) -> Option<&'a NextHop> {
    let point = (u64::from(hash) * u64::from(total)) >> 32;
    let mut reached = 0;
    let found = paths.find(|(_, weight)| {
        reached += u64::from(*weight);
        point < reached
    });
    found.map(|(next_hop, _)| next_hop)
}

impl Selection<'_> {
    /// Describes the selected route, whose prefix has `length` bits, for packet traces. Returns
    /// `None` if no route matched.
    pub fn matched(&self, length: u8) -> Option<MatchedRoute> {
        let kind = match self.next_hop {
            NextHop::NoRoute => return None,
            NextHop::Local(_) => RouteKind::Local,
            NextHop::OnLink(_) => RouteKind::OnLink,
            NextHop::Gateway(_) => RouteKind::Gateway,
            NextHop::Blackhole => RouteKind::Blackhole,
            NextHop::Unreachable => RouteKind::Unreachable,
            NextHop::Prohibit => RouteKind::Prohibit,
        };
        Some(MatchedRoute { length, kind, paths: (self.paths > 1).then_some(self.paths) })
    }

    /// Returns a group that selects this next hop, with this MTU, for every flow.
    pub fn pinned(&self) -> NextHopGroup {
        let paths = [(self.next_hop.clone(), 1)].into();
        NextHopGroup::Ranked(Arc::new(vec![Multipath { paths, total_weight: 1, mtu: self.mtu }]))
    }
}
