//! Translates the kernel's routes into routes for the RIB, and notes what is lost on the way.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Instant,
};

use sixhop_drivers::kernel::{Action, Change, NextHop};
use sixhop_proto::{
    config::{InterfaceId, Preference},
    route::{MAX_PATHS, Path, Route, Target},
    time::Lifetime,
    wire::{Prefix, address, ipv6::MIN_MTU},
};

use super::{
    entries::Entry,
    table::{self, LOOPBACK, Table},
    warning::{Cause, Warning},
};

const MAX_WEIGHT: u32 = 256;

/// The node's interface for each kernel interface, by the kernel's index.
pub(super) type IfindexMap = BTreeMap<u32, InterfaceId>;

/// Which of the kernel's links are the node's kernel interfaces.
#[derive(Default)]
pub(super) struct OwnLinks {
    pub present: IfindexMap,
    /// Kernel interfaces that are being deleted. Their routes will disappear with them.
    pub former: BTreeSet<u32>,
}

/// What a link of the kernel is to the node.
enum Egress {
    Own(InterfaceId),
    Foreign,
    /// It is down or deleted, so the kernel has dropped its routes or is about to.
    Gone,
}

/// The translation of one copy of the kernel's table, at one time.
#[derive(Clone, Copy)]
pub(super) struct Translator<'a> {
    pub table: &'a Table,
    pub own: &'a OwnLinks,
    pub now: Instant,
}

impl Translator<'_> {
    /// Returns the RIB's routes for `prefix`, in the kernel's order.
    pub fn routes(self, prefix: Prefix, warn: &mut dyn FnMut(Warning)) -> Vec<Route> {
        let mut warn = |cause| warn(Warning { prefix, cause });
        let entries = self.table.entries(prefix).iter();
        entries.filter_map(|entry| self.route(prefix, entry, &mut warn)).collect()
    }

    /// Returns the warning for a route that is not copied at all, if it concerns the node.
    pub fn warning_for(self, change: &Change) -> Option<Warning> {
        let (route, cause) = match change {
            Change::SourceSpecific(route) => (route, Cause::SourceSpecific),
            Change::OtherTable(table, route) => {
                let hops = self.table.next_hops(&route.action);
                hops.iter().find(|hop| self.own.present.contains_key(&hop.link))?;
                (route, Cause::OtherTable(*table))
            }
            _ => return None,
        };
        Some(Warning { prefix: table::prefix_of(route)?, cause })
    }

    fn route(self, prefix: Prefix, entry: &Entry, warn: &mut dyn FnMut(Cause)) -> Option<Route> {
        let lifetime = match entry.expires() {
            None => Lifetime::FOREVER,
            Some(at) if at <= self.now => return None,
            Some(at) => Lifetime((at - self.now).as_secs_f64().ceil() as u32),
        };
        let target = self.target(&entry.action, warn)?;
        // No shorter prefix can take the packets of a default route. Leaving it out lets a host use
        // the default routers that it has learned.
        if target == Target::Foreign && prefix == Prefix::DEFAULT {
            return None;
        }
        let mut route =
            Route { metric: Some(entry.metric), lifetime, ..Route::new(prefix, target) };
        if let Some((attributes, _)) = entry.attributes.as_deref() {
            route.mtu = attributes.mtu.and_then(|mtu| u16::try_from(mtu.max(MIN_MTU.into())).ok());
            route.preference = match attributes.preference {
                ..0 => Preference::Low,
                0 => Preference::Medium,
                1.. => Preference::High,
            };
            if !attributes.others.is_empty() && route.target != Target::Foreign {
                warn(Cause::Ignored(attributes.others.clone()));
            }
        }
        Some(route)
    }

    fn target(self, action: &Action, warn: &mut dyn FnMut(Cause)) -> Option<Target> {
        match *action {
            Action::Blackhole => Some(Target::Blackhole),
            Action::Unreachable => Some(Target::Unreachable),
            Action::Prohibit => Some(Target::Prohibit),
            Action::Object(id) if self.table.is_blackhole(id) => Some(Target::Blackhole),
            // Linux, too, answers "no route" for a packet that it is to forward to `lo`.
            Action::Device(NextHop { link: LOOPBACK, encapsulates: false, .. })
            | Action::Connected(LOOPBACK) => Some(Target::Unreachable),
            Action::Connected(link) => match self.egress(link) {
                Egress::Foreign => {
                    warn(Cause::Unreachable(self.name_of(link)));
                    Some(Target::Foreign)
                }
                // The address is a copy of the node's own, which has its connected route.
                Egress::Own(_) | Egress::Gone => None,
            },
            Action::Local(_) => {
                warn(Cause::Unreachable("the kernel's own stack".into()));
                Some(Target::Foreign)
            }
            _ => self.through(&self.table.next_hops(action), warn),
        }
    }

    /// Returns the target with those of `hops` that leave through the node's interfaces.
    fn through(self, hops: &[NextHop], warn: &mut dyn FnMut(Cause)) -> Option<Target> {
        let (mut own, mut foreign) = (Vec::new(), None);
        for hop in hops {
            let has_valid_gateway = hop.gateway.is_none_or(address::is_unicast);
            match self.egress(hop.link) {
                Egress::Gone => {}
                Egress::Own(interface) if !hop.encapsulates && has_valid_gateway => {
                    own.push((interface, hop));
                }
                _ if hop.encapsulates => foreign = Some("a tunnel (\"encap\")".into()),
                _ => foreign = Some(self.name_of(hop.link)),
            }
        }
        let Some(heaviest) = own.iter().map(|(_, hop)| hop.weight.max(MAX_WEIGHT)).max() else {
            warn(Cause::Unreachable(foreign?));
            return Some(Target::Foreign);
        };
        foreign.into_iter().for_each(|name| warn(Cause::PathLeftOut(name)));
        let path = |(interface, hop): (InterfaceId, &NextHop)| {
            let weight = (hop.weight * MAX_WEIGHT / heaviest).max(1) as u16;
            Path { interface, gateway: hop.gateway, weight }
        };
        let mut paths: Vec<_> = own.into_iter().map(path).collect();
        if paths.len() > MAX_PATHS {
            warn(Cause::TooManyPaths);
            paths.sort();
            paths.truncate(MAX_PATHS);
        }
        Target::from_paths(paths)
    }

    fn egress(self, link: u32) -> Egress {
        if !self.table.links.get(&link).is_some_and(|it| it.is_up)
            || self.own.former.contains(&link)
        {
            return Egress::Gone;
        }
        self.own.present.get(&link).map_or(Egress::Foreign, |id| Egress::Own(*id))
    }

    fn name_of(self, link: u32) -> String {
        let name = self.table.links.get(&link).map_or("", |it| &it.name);
        format!("the device {}", sixhop_text::printable(name))
    }
}
