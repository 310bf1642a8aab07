//! Numbers the next-hop groups, shares each among its prefixes, and publishes them to workers.

use std::{
    collections::{BTreeSet, VecDeque},
    sync::{Arc, OnceLock},
};

use arc_swap::ArcSwap;
use hashbrown::HashMap;

use super::{
    Candidate, GroupTable, MAX_ROUTES, NextHopGroup,
    fib::{Epoch, Fib, GroupId, MAX_GROUP},
};
use crate::{base::time::Instant, config::InterfaceId, interface::Interfaces};

// A change can give every prefix a new group before it releases the old groups.
const _: () = assert!(2 * MAX_ROUTES < MAX_GROUP as usize);

/// Unused groups are removed once they fill one slot in this many. That copies the table, so the
/// cost for each group is constant.
const SLOTS_PER_UNUSED_GROUP: usize = 64;

/// The writer's view of one group.
#[derive(Default)]
struct Group {
    candidates: Arc<[Candidate]>,
    /// The number of prefixes that have this group.
    references: usize,
}

/// The writer's side of the next-hop groups.
pub(super) struct Groups {
    ids: HashMap<Arc<[Candidate]>, GroupId>,
    /// By number. Group 0 has no routes.
    groups: Vec<Group>,
    /// The table that `published` holds.
    table: Arc<GroupTable>,
    pub published: Arc<ArcSwap<GroupTable>>,
    /// Earlier tables, kept until no worker has them so that no worker has to free one. Each comes
    /// with the interfaces on which it may hold the last handle of a gateway.
    outdated: Vec<(Arc<GroupTable>, BTreeSet<InterfaceId>)>,
    /// Groups that no prefix has, but that a worker may have looked up before the epoch.
    retired: VecDeque<(Epoch, GroupId)>,
    /// Groups that no worker can look up, but that are still in the table.
    unused: Vec<GroupId>,
    /// Numbers whose slots are empty.
    free: Vec<GroupId>,
}

impl Groups {
    pub fn new() -> Self {
        let table = Arc::<GroupTable>::default();
        Self {
            ids: HashMap::new(),
            groups: vec![Group::default()],
            published: Arc::new(ArcSwap::new(table.clone())),
            table,
            outdated: Vec::new(),
            retired: VecDeque::new(),
            unused: Vec::new(),
            free: Vec::new(),
        }
    }

    pub fn candidates(&self, id: GroupId) -> &[Candidate] {
        &self.groups[id as usize].candidates
    }

    pub fn next_hops(&self, id: GroupId) -> &NextHopGroup {
        self.table.get(id)
    }

    /// Returns whether any prefix has a route for which `predicate` holds.
    pub fn any(&self, predicate: impl Fn(&Candidate) -> bool) -> bool {
        self.ids.keys().any(|candidates| candidates.iter().any(&predicate))
    }

    /// Returns the group for one more prefix with these ranked `candidates`. Workers can use the
    /// group as soon as the FIB refers to it.
    pub fn acquire(
        &mut self,
        interfaces: &Interfaces,
        now: Instant,
        fib: &Fib,
        candidates: &[Candidate],
    ) -> GroupId {
        if let Some(&id) = self.ids.get(candidates) {
            self.groups[id as usize].references += 1;
            return id;
        }
        let id = self.allocate(fib);
        self.table.0[id as usize].get_or_init(|| {
            NextHopGroup::new(candidates, |interface, gateway| {
                let interface = &interfaces[interface];
                interface.change(now, |link| link.nd.neighbors.watch(&link.cx, gateway))
            })
        });
        let candidates = Arc::<[Candidate]>::from(candidates);
        self.ids.insert(candidates.clone(), id);
        self.groups[id as usize] = Group { candidates, references: 1 };
        id
    }

    /// Returns a number whose slot exists and is empty.
    fn allocate(&mut self, fib: &Fib) -> GroupId {
        // If the numbers run out, most of them are retired, and are free after a worker's batch.
        while self.free.is_empty() && self.groups.len() > MAX_GROUP as usize {
            self.end_grace_periods(fib);
            self.replace_table(self.table.0.len());
        }
        if self.free.is_empty() && self.groups.len() >= self.table.0.len() {
            self.replace_table(2 * self.groups.len());
        }
        self.free.pop().unwrap_or_else(|| {
            self.groups.push(Group::default());
            (self.groups.len() - 1) as GroupId
        })
    }

    /// Records that one prefix in the FIB no longer has the group `id`.
    pub fn release(&mut self, fib: &Fib, id: GroupId) {
        let group = &mut self.groups[id as usize];
        group.references -= 1;
        if group.references == 0 {
            self.ids.remove(&group.candidates);
            self.retired.push_back((fib.start_grace_period(), id));
        }
    }

    /// Frees the groups, the tables and the gateways that no worker can still be using.
    pub fn reclaim(&mut self, interfaces: &Interfaces, now: Instant, fib: &Fib) {
        self.end_grace_periods(fib);
        let slots = self.table.0.len();
        if !self.unused.is_empty() && self.unused.len() * SLOTS_PER_UNUSED_GROUP >= slots {
            self.replace_table(slots);
        }
        let dropped = self.outdated.extract_if(.., |(table, _)| Arc::strong_count(table) == 1);
        for id in dropped.flat_map(|(_, ids)| ids).collect::<BTreeSet<_>>() {
            interfaces[id].change(now, |link| link.nd.neighbors.release_gateways());
        }
    }

    fn end_grace_periods(&mut self, fib: &Fib) {
        while let Some(&(epoch, id)) = self.retired.front()
            && fib.has_elapsed(epoch)
        {
            self.retired.pop_front();
            self.unused.push(id);
        }
    }

    /// Publishes a copy of the table that has `slots` slots and lacks the unused groups.
    fn replace_table(&mut self, slots: usize) {
        let mut table = self.table.0.clone();
        table.resize_with(slots, OnceLock::new);
        let mut with_gateways = BTreeSet::new();
        for id in self.unused.drain(..) {
            table[id as usize].take();
            let candidates = std::mem::take(&mut self.groups[id as usize].candidates);
            let paths = candidates.iter().flat_map(|it| it.target.paths());
            with_gateways.extend(paths.filter(|it| it.gateway.is_some()).map(|it| it.interface));
            self.free.push(id);
        }
        self.table = Arc::new(GroupTable(table));
        self.outdated.push((self.published.swap(self.table.clone()), BTreeSet::new()));
        self.outdated.iter_mut().for_each(|(_, ids)| ids.extend(&with_gateways));
    }
}
