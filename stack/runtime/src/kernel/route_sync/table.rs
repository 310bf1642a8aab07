//! A copy of the kernel's routing table, and what each prefix comes to for sixhop.
//!
//! Routes that do not leave by a mirror are kept too: one of them may be what a change replaces.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use sixhop_drivers::kernel::{Change, Condition, Leg, NextHop, Route, Way};
use sixhop_proto::{
    config::InterfaceId,
    route::{MAX_PATHS, Path, Target},
    wire::{Prefix, address},
};

const MAX_WEIGHT: u32 = 256;
/// The index of `lo`, on which the kernel keeps blackhole objects.
const LOOPBACK: u32 = 1;

/// The interface that each mirror stands for, by the kernel's index for the mirror.
pub(super) type IfindexMap = BTreeMap<u32, InterfaceId>;

#[derive(Debug, Clone, PartialEq)]
struct Entry {
    metric: u32,
    way: Way,
}

#[derive(Default)]
pub(super) struct Table {
    /// Each prefix's routes, the best first.
    routes: BTreeMap<Prefix, Vec<Entry>>,
    objects: HashMap<u32, NextHop>,
    /// Each object's id with each prefix that has a route through it.
    users: BTreeSet<(u32, Prefix)>,
    /// Each object's id with each group that has it as a member.
    memberships: BTreeSet<(u32, u32)>,
    links: HashMap<u32, Condition>,
    /// The links that any route or object has named.
    used_links: HashSet<u32>,
    /// The prefixes whose [target](Self::target) may have changed. The owner takes them out.
    pub touched: BTreeSet<Prefix>,
    /// Whether the kernel may have removed something without saying so. The owner resets it.
    pub is_in_doubt: bool,
}

impl Table {
    /// Follows a change. One that is in the table already does no harm.
    pub fn apply(&mut self, change: Change) {
        match change {
            Change::Added(route) => self.edit(route, add),
            Change::Replaced(route) => self.edit(route, replace),
            Change::Removed(route) => self.edit(route, remove),
            Change::NextHop(id, object) => self.set_object(id, object),
            Change::Link(link, condition) => {
                let before = match condition {
                    Condition::OFF => self.links.remove(&link),
                    _ => self.links.insert(link, condition),
                };
                self.is_in_doubt |= before.unwrap_or(Condition::OFF) != condition
                    && self.used_links.contains(&link);
            }
        }
    }

    fn edit(&mut self, route: Route, edit: fn(&mut Vec<Entry>, Entry)) {
        let Route { address, length, metric, way } = route;
        let Some(prefix) = Prefix::new(address, length) else { return };
        if address::needs_zone(prefix.address()) {
            return;
        }
        match &way {
            Way::Gateways(legs) => self.used_links.extend(legs.iter().map(|leg| leg.link)),
            Way::Device(link) => _ = self.used_links.insert(*link),
            _ => {}
        }
        self.edit_prefix(prefix, |entries| edit(entries, Entry { metric, way }));
    }

    fn edit_prefix(&mut self, prefix: Prefix, edit: impl FnOnce(&mut Vec<Entry>)) {
        let entries = self.routes.entry(prefix).or_insert_with(|| Vec::with_capacity(1));
        objects_of(entries).for_each(|id| _ = self.users.remove(&(id, prefix)));
        edit(entries);
        self.users.extend(objects_of(entries).map(|id| (id, prefix)));
        if entries.is_empty() {
            self.routes.remove(&prefix);
        }
        self.touched.insert(prefix);
    }

    fn set_object(&mut self, id: u32, object: Option<NextHop>) {
        if let Some(NextHop::Group(members)) = self.objects.remove(&id) {
            members.iter().for_each(|(member, _)| _ = self.memberships.remove(&(*member, id)));
        }
        let groups = self.memberships.range((id, 0)..=(id, u32::MAX)).map(|(_, group)| *group);
        let groups: Vec<_> = groups.collect();
        let Some(object) = object else {
            for prefix in self.users_of(id) {
                self.edit_prefix(prefix, |entries| entries.retain(|it| it.way != Way::Object(id)));
            }
            for group in groups {
                if let Some(NextHop::Group(mut members)) = self.objects.get(&group).cloned() {
                    members.retain(|(member, _)| *member != id);
                    self.set_object(
                        group,
                        (!members.is_empty()).then_some(NextHop::Group(members)),
                    );
                }
            }
            return;
        };
        match &object {
            NextHop::Leg(leg) => _ = self.used_links.insert(leg.link),
            NextHop::Group(members) => self.memberships.extend(members.iter().map(|it| (it.0, id))),
            NextHop::Blackhole => _ = self.used_links.insert(LOOPBACK),
        }
        self.objects.insert(id, object);
        for changed in groups.into_iter().chain([id]) {
            self.touched.extend(self.users_of(changed));
        }
    }

    fn users_of(&self, id: u32) -> Vec<Prefix> {
        let from_there = self.users.range((id, Prefix::DEFAULT)..);
        from_there.take_while(|(it, _)| *it == id).map(|(_, prefix)| *prefix).collect()
    }

    pub fn prefixes(&self) -> impl Iterator<Item = Prefix> {
        self.routes.keys().copied()
    }

    pub fn has(&self, prefix: Prefix) -> bool {
        self.routes.contains_key(&prefix)
    }

    /// Takes over the routes that `other` has for `prefix`.
    pub fn adopt(&mut self, other: &Self, prefix: Prefix) {
        let theirs = other.routes.get(&prefix).cloned().unwrap_or_default();
        self.edit_prefix(prefix, |entries| *entries = theirs);
    }

    /// Those of `kernel_interfaces` that are up and have carrier.
    pub fn working(&self, mut kernel_interfaces: IfindexMap) -> IfindexMap {
        kernel_interfaces.retain(|link, _| self.links.get(link) == Some(&Condition::WORKING));
        kernel_interfaces
    }

    /// What the best route for `prefix` does, of those that drop packets or leave by `ifindexes`.
    pub fn target(&self, prefix: Prefix, ifindexes: &IfindexMap) -> Option<Target> {
        self.routes.get(&prefix)?.iter().find_map(|entry| match &entry.way {
            Way::Gateways(legs) => through(legs.iter().copied(), ifindexes),
            Way::Device(link) => ifindexes.get(link).copied().map(Target::OnLink),
            Way::Object(id) => self.target_of_object(*id, ifindexes),
            Way::Blackhole => Some(Target::Blackhole),
            Way::Unreachable => Some(Target::Unreachable),
            Way::Prohibit => Some(Target::Prohibit),
            Way::Other(_) => None,
        })
    }

    fn target_of_object(&self, id: u32, ifindexes: &IfindexMap) -> Option<Target> {
        let alone = [(id, 1)];
        let members = match self.objects.get(&id)? {
            NextHop::Group(members) => &members[..],
            _ => &alone,
        };
        // The kernel allows a blackhole only as a group's one member.
        if self.objects.get(&members.first()?.0) == Some(&NextHop::Blackhole) {
            return Some(Target::Blackhole);
        }
        let leg = |&(member, weight): &(u32, u32)| match self.objects.get(&member)? {
            NextHop::Leg(leg) => Some(Leg { weight, ..*leg }),
            _ => None,
        };
        through(members.iter().filter_map(leg), ifindexes)
    }
}

fn objects_of(entries: &[Entry]) -> impl Iterator<Item = u32> {
    entries.iter().filter_map(|it| if let Way::Object(id) = it.way { Some(id) } else { None })
}

/// The target for those of `legs` that leave by `ifindexes`. Gateways go before a bare device.
fn through(legs: impl Iterator<Item = Leg>, ifindexes: &IfindexMap) -> Option<Target> {
    let ours = legs.filter(|leg| !leg.encapsulates);
    let ours: Vec<_> = ours.filter_map(|leg| Some((*ifindexes.get(&leg.link)?, leg))).collect();
    let heaviest = ours.iter().map(|(_, leg)| leg.weight).max()?.max(MAX_WEIGHT);
    let path = |&(interface, leg): &(InterfaceId, Leg)| {
        let weight = (leg.weight * MAX_WEIGHT / heaviest).max(1) as u16;
        Some(Path {
            interface,
            gateway: leg.gateway.filter(|it| address::is_unicast(*it))?,
            weight,
        })
    };
    let mut paths: Vec<_> = ours.iter().filter_map(path).collect();
    // In one order, so that routes with the same gateways share a group and keep their flows.
    paths.sort();
    paths.truncate(MAX_PATHS);
    match &mut paths[..] {
        [] => return ours.iter().find(|it| it.1.gateway.is_none()).map(|it| Target::OnLink(it.0)),
        [only] => only.weight = 1,
        _ => {}
    }
    Some(Target::Via(paths.into()))
}

fn is_same_leg(one: &Leg, other: &Leg) -> bool {
    (one.link, one.gateway, one.encapsulates) == (other.link, other.gateway, other.encapsulates)
}

fn has_gateways(entry: &Entry) -> bool {
    matches!(entry.way, Way::Gateways(_))
}

/// The gateways that a prefix has at one metric, which the kernel joins into one route.
fn gateways_at(entries: &mut [Entry], metric: u32) -> Option<&mut Vec<Leg>> {
    entries.iter_mut().find_map(|entry| match &mut entry.way {
        Way::Gateways(legs) if entry.metric == metric => Some(legs),
        _ => None,
    })
}

fn add(entries: &mut Vec<Entry>, new: Entry) {
    if let Way::Gateways(more) = &new.way
        && let Some(legs) = gateways_at(entries, new.metric)
    {
        legs.retain(|leg| !more.iter().any(|it| is_same_leg(it, leg)));
        legs.extend(more);
    } else if !entries.contains(&new) {
        entries.insert(entries.partition_point(|it| it.metric <= new.metric), new);
    }
}

/// The kernel replaces the first route of the metric that is like the new one in having gateways or
/// not, and failing that the first.
fn replace(entries: &mut Vec<Entry>, new: Entry) {
    // It also says this of each route whose next-hop object has changed.
    if entries.contains(&new) {
        return;
    }
    let peers = || entries.iter().enumerate().filter(|(_, it)| it.metric == new.metric);
    let alike = peers().find(|(_, it)| has_gateways(it) == has_gateways(&new));
    match alike.or(peers().next()).map(|(place, _)| place) {
        Some(place) => entries[place] = new,
        None => add(entries, new),
    }
}

fn remove(entries: &mut Vec<Entry>, old: Entry) {
    if let Way::Gateways(gone) = &old.way
        && let Some(legs) = gateways_at(entries, old.metric)
    {
        legs.retain(|leg| !gone.iter().any(|it| is_same_leg(it, leg)));
    }
    let is_emptied = |entry: &Entry| matches!(&entry.way, Way::Gateways(legs) if legs.is_empty());
    entries.retain(|it| !(is_emptied(it) || *it == old));
}
