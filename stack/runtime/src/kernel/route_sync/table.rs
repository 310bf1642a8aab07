//! A copy of the kernel's routing table, its next-hop objects and its links.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, HashSet},
    time::Instant,
};

use sixhop_drivers::kernel::{Action, Change, Link, NextHop, NextHopObject, Route};
use sixhop_proto::wire::{Prefix, address};

use super::entries::{self, Certainty, Entry};

/// The index of `lo`, on which the kernel keeps blackhole objects.
pub(super) const LOOPBACK: u32 = 1;

/// The state of the kernel, as far as its dumps and notifications have shown it.
#[derive(Default)]
pub(super) struct Table {
    /// Each prefix's routes, in the kernel's order.
    routes: BTreeMap<Prefix, Vec<Entry>>,
    objects: HashMap<u32, NextHopObject>,
    /// Pairs of a next-hop object's id and a prefix that has a route through it.
    users: BTreeSet<(u32, Prefix)>,
    /// Pairs of a next-hop object's id and a group that contains it.
    memberships: BTreeSet<(u32, u32)>,
    /// When each route that has a lifetime expires.
    expiries: BTreeSet<(Instant, Prefix)>,
    pub links: HashMap<u32, Link>,
    /// The links that any route or object has named.
    used_links: HashSet<u32>,
    /// The links whose routes are to be added to `touched`.
    pub touched_links: HashSet<u32>,
    /// The prefixes whose routes may have changed. The owner takes them out.
    touched: BTreeSet<Prefix>,
    /// Whether the copy may differ from the kernel's table. The owner resets it.
    pub needs_dump: bool,
}

/// Returns the prefix of `route`, unless packets for it are never routed.
pub(super) fn prefix_of(route: &Route) -> Option<Prefix> {
    let prefix = Prefix::new(route.address, route.length)?;
    (!address::needs_zone(prefix.address()) && address::never_routed_as(prefix).is_none())
        .then_some(prefix)
}

impl Table {
    /// Follows a notification. One that the table already reflects does no harm.
    pub fn apply(&mut self, now: Instant, change: Change) {
        match change {
            Change::Added(route) => self.edit(now, route, entries::add),
            Change::Replaced(route) => self.edit(now, route, entries::replace),
            Change::Removed(route) => self.edit(now, route, entries::remove),
            Change::SourceSpecific(_) | Change::OtherTable(..) => {}
            Change::Object(id, object) => self.set_object(id, object),
            Change::Link(index, link) => self.set_link(index, link),
        }
    }

    /// Takes in one message of a dump, in which two equal routes are two routes.
    pub fn apply_dumped(&mut self, now: Instant, change: Change) {
        match change {
            Change::Added(route) => self.edit(now, route, entries::append),
            other => self.apply(now, other),
        }
    }

    /// Removes the routes that a dump has listed twice because the table changed meanwhile.
    pub fn remove_repeats(&mut self) {
        let several = self.routes.iter().filter(|(_, entries)| entries.len() > 1);
        for prefix in several.map(|(prefix, _)| *prefix).collect::<Vec<_>>() {
            self.edit_prefix(prefix, |entries| {
                std::mem::take(entries).into_iter().for_each(|it| _ = entries::add(entries, it));
            });
        }
    }

    fn edit(&mut self, now: Instant, route: Route, edit: fn(&mut Vec<Entry>, Entry) -> Certainty) {
        let Some(prefix) = prefix_of(&route) else { return };
        match &route.action {
            Action::Gateways(hops) => self.used_links.extend(hops.iter().map(|hop| hop.link)),
            Action::Device(NextHop { link, .. })
            | Action::Connected(link)
            | Action::Local(link) => {
                self.used_links.insert(*link);
            }
            _ => {}
        }
        let certainty = self.edit_prefix(prefix, |entries| edit(entries, Entry::new(now, route)));
        self.needs_dump |= certainty == Certainty::Guessed;
    }

    fn edit_prefix<R>(&mut self, prefix: Prefix, edit: impl FnOnce(&mut Vec<Entry>) -> R) -> R {
        let entries = self.routes.entry(prefix).or_insert_with(|| Vec::with_capacity(1));
        for entry in &*entries {
            entry.object().into_iter().for_each(|id| _ = self.users.remove(&(id, prefix)));
            entry.expires().into_iter().for_each(|at| _ = self.expiries.remove(&(at, prefix)));
        }
        let result = edit(entries);
        self.users.extend(entries.iter().filter_map(|it| Some((it.object()?, prefix))));
        self.expiries.extend(entries.iter().filter_map(|it| Some((it.expires()?, prefix))));
        if entries.is_empty() {
            self.routes.remove(&prefix);
        }
        self.touched.insert(prefix);
        result
    }

    fn set_link(&mut self, index: u32, link: Option<Link>) {
        let state = |link: Option<&Link>| link.filter(|it| it.is_up).map(|it| it.has_carrier);
        let (old, new) = (state(self.links.get(&index)), state(link.as_ref()));
        if old != new && self.used_links.contains(&index) {
            self.needs_dump = true;
            // A change of carrier leaves the routes as they are: the RIB follows carrier itself.
            self.touched_links.extend((old.is_some() != new.is_some()).then_some(index));
        }
        match link {
            Some(link) => self.links.insert(index, link),
            None => self.links.remove(&index),
        };
    }

    fn set_object(&mut self, id: u32, object: Option<NextHopObject>) {
        if let Some(NextHopObject::Group(members)) = self.objects.remove(&id) {
            members.iter().for_each(|(member, _)| _ = self.memberships.remove(&(*member, id)));
        }
        let groups = self.memberships.range((id, 0)..=(id, u32::MAX)).map(|(_, group)| *group);
        let groups: Vec<_> = groups.collect();
        let Some(object) = object else {
            for prefix in self.users_of(id) {
                self.edit_prefix(prefix, |entries| entries.retain(|it| it.object() != Some(id)));
            }
            for group in groups {
                if let Some(NextHopObject::Group(mut members)) = self.objects.get(&group).cloned() {
                    members.retain(|(member, _)| *member != id);
                    let rest = (!members.is_empty()).then_some(NextHopObject::Group(members));
                    self.set_object(group, rest);
                }
            }
            return;
        };
        match &object {
            NextHopObject::Single(hop) => _ = self.used_links.insert(hop.link),
            NextHopObject::Group(members) => {
                self.memberships.extend(members.iter().map(|(member, _)| (*member, id)));
            }
            NextHopObject::Blackhole => _ = self.used_links.insert(LOOPBACK),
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

    pub fn entries(&self, prefix: Prefix) -> &[Entry] {
        self.routes.get(&prefix).map_or(&[], Vec::as_slice)
    }

    /// Copies the routes that `other` has for `prefix`.
    pub fn adopt(&mut self, other: &Self, prefix: Prefix) {
        self.edit_prefix(prefix, |entries| *entries = other.entries(prefix).to_vec());
    }

    /// Returns the first time after `time` at which a route expires.
    pub fn next_expiry(&self, time: Instant) -> Option<Instant> {
        let from_there = self.expiries.range((time, Prefix::DEFAULT)..);
        from_there.map(|(at, _)| *at).find(|at| *at > time)
    }

    /// Returns the prefixes whose routes may have changed, for the owner to take out.
    pub fn touched(&mut self) -> &mut BTreeSet<Prefix> {
        let mut links = std::mem::take(&mut self.touched_links);
        links.retain(|link| self.used_links.contains(link));
        if !links.is_empty() {
            let is_affected = |entry: &Entry| match &entry.action {
                Action::Connected(link) | Action::Local(link) => links.contains(link),
                action => self.next_hops(action).iter().any(|hop| links.contains(&hop.link)),
            };
            let affected =
                self.routes.iter().filter(|(_, entries)| entries.iter().any(is_affected));
            let affected: Vec<_> = affected.map(|(prefix, _)| *prefix).collect();
            self.touched.extend(affected);
        }
        &mut self.touched
    }

    /// Returns the paths of a route. A route that drops packets has none.
    pub fn next_hops(&self, action: &Action) -> Vec<NextHop> {
        let hop = |(member, weight)| match self.objects.get(&member)? {
            NextHopObject::Single(hop) => Some(NextHop { weight, ..*hop }),
            _ => None,
        };
        match action {
            Action::Gateways(hops) => hops.clone(),
            Action::Device(hop) => vec![*hop],
            Action::Object(id) => self.members(*id).filter_map(hop).collect(),
            _ => Vec::new(),
        }
    }

    /// Returns whether the object `id` is a blackhole, or a group whose one member is.
    pub fn is_blackhole(&self, id: u32) -> bool {
        let first = self.members(id).next().and_then(|(member, _)| self.objects.get(&member));
        first == Some(&NextHopObject::Blackhole)
    }

    /// Returns the members of a group with their weights, or else the object itself.
    fn members(&self, id: u32) -> impl Iterator<Item = (u32, u32)> {
        let (members, alone) = match self.objects.get(&id) {
            Some(NextHopObject::Group(members)) => (&members[..], None),
            _ => (&[][..], Some((id, 1))),
        };
        members.iter().copied().chain(alone)
    }
}
