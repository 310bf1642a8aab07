//! Next-hop groups: what a route does, in the form that workers use.

use std::sync::Arc;

use crate::{
    config::InterfaceId, metadata::MatchedRoute, nd::neighbor_cache::Gateway, report::RouteKind,
};

#[derive(Debug, Clone)]
pub(crate) enum NextHopGroup {
    NoRoute,
    /// The destination is configured on this interface.
    Local(InterfaceId),
    OnLink(InterfaceId),
    Gateway(Arc<Gateway>),
    Ecmp(Arc<Ecmp>),
    Blackhole,
    Unreachable,
    Prohibit,
}

impl NextHopGroup {
    /// Describes a route with this group and a prefix of `length` bits, for packet traces. Returns
    /// `None` if no route matched.
    pub fn matched(&self, length: u8) -> Option<MatchedRoute> {
        let (kind, paths) = match self {
            Self::NoRoute => return None,
            Self::Local(_) => (RouteKind::Local, None),
            Self::OnLink(_) => (RouteKind::OnLink, None),
            Self::Gateway(_) => (RouteKind::Gateway, None),
            Self::Ecmp(paths) => (RouteKind::Gateway, Some(paths.iter().count() as u8)),
            Self::Blackhole => (RouteKind::Blackhole, None),
            Self::Unreachable => (RouteKind::Unreachable, None),
            Self::Prohibit => (RouteKind::Prohibit, None),
        };
        Some(MatchedRoute { length, kind, paths })
    }
}

/// Equal-cost paths, each with its weight.
#[derive(Debug)]
pub(crate) struct Ecmp {
    paths: Vec<(Arc<Gateway>, u16)>,
    total_weight: u32,
}

impl Ecmp {
    pub fn new(paths: Vec<(Arc<Gateway>, u16)>) -> Self {
        Self { total_weight: paths.iter().map(|(_, weight)| u32::from(*weight)).sum(), paths }
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Gateway, u16)> + Clone {
        self.paths.iter().map(|(gateway, weight)| (&**gateway, *weight))
    }

    /// The gateway for a flow, and the dead one that it would otherwise have had. Only the flows
    /// of a dead gateway move, and they come back with it.
    #[inline]
    pub fn choose(&self, flow: u64) -> (&Gateway, Option<&Gateway>) {
        let usual = pick(self.iter(), self.total_weight, flow as u32).unwrap_or(&self.paths[0].0);
        if !usual.adjacency().is_dead() {
            return (usual, None);
        }
        let alive = self.iter().filter(|(gateway, _)| !gateway.adjacency().is_dead());
        let weight = alive.clone().map(|(_, weight)| u32::from(weight)).sum();
        match pick(alive, weight, (flow >> 32) as u32) {
            Some(other) => (other, Some(usual)),
            None => (usual, None),
        }
    }
}

/// Divides the range of `hash` among `paths` by their weights, which sum to `total`.
#[inline]
fn pick<'a>(
    mut paths: impl Iterator<Item = (&'a Gateway, u16)>,
    total: u32,
    hash: u32,
) -> Option<&'a Gateway> {
    let point = (u64::from(hash) * u64::from(total)) >> 32;
    let mut reached = 0;
    let found = paths.find(|(_, weight)| {
        reached += u64::from(*weight);
        point < reached
    });
    found.map(|(gateway, _)| gateway)
}
