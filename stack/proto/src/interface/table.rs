//! The table of a node's interfaces, which can change while workers read it.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Index,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicUsize, Ordering},
    },
};

use parking_lot::RwLock;

use super::{Interface, Link, timers::Timers};
use crate::{base::time::Instant, config::InterfaceId, link::SharedState};

/// The number of removed interfaces that keep their slots. If such an interface is added again, it
/// gets its old id back, and sockets that are bound to its zone work again.
const REMOVED_KEPT: usize = 256;

/// The interfaces, by [slot](InterfaceId).
///
/// Every id can be looked up. [`InterfaceId::NONE`], and an id whose slot has been reused, resolve
/// to a placeholder interface that is permanently down and has no addresses.
pub(crate) struct Interfaces {
    slots: Box<[OnceLock<Box<Interface>>; InterfaceId::SLOTS]>,
    /// The slots below this number are occupied.
    occupied: AtomicUsize,
    placeholder: Interface,
    directory: RwLock<Directory>,
    timers: Arc<Timers>,
    shared: Arc<SharedState>,
}

/// The part of the table that workers do not need.
#[derive(Default)]
struct Directory {
    /// The ids by name, including those of removed interfaces that still have their slots.
    ids: BTreeMap<String, InterfaceId>,
    /// The removed interfaces, each with the number of its removal.
    removed: BTreeMap<InterfaceId, u64>,
    removals: u64,
}

impl Interfaces {
    /// Returns an empty table. `placeholder` is a link with the id [`InterfaceId::NONE`].
    pub fn new(placeholder: Link) -> Self {
        let (timers, shared) = (Arc::new(Timers::new()), placeholder.cx.shared.clone());
        let placeholder = Interface::new(placeholder, timers.clone());
        placeholder.removed.store(true, Ordering::Release);
        let slots: Box<[_]> = (0..InterfaceId::SLOTS).map(|_| OnceLock::new()).collect();
        Self {
            slots: slots.try_into().ok().expect("the length fits"),
            occupied: AtomicUsize::new(0),
            placeholder,
            directory: RwLock::default(),
            timers,
            shared,
        }
    }

    /// Returns the id of each of `names`: the one that it has, or else the one that it would get if
    /// the interfaces were added in this order.
    pub fn plan_ids<'a>(&self, names: impl Iterator<Item = &'a str>) -> Vec<InterfaceId> {
        let directory = self.directory.read();
        let known: Vec<_> = names.map(|name| directory.ids.get(name).copied()).collect();
        let wanted: BTreeSet<_> = known.iter().flatten().collect();
        let mut reusable: Vec<_> =
            directory.removed.iter().filter(|(id, _)| !wanted.contains(id)).collect();
        // The interface that was removed first is at the end.
        reusable.sort_by_key(|(_, removal)| std::cmp::Reverse(**removal));
        let mut unused = self.occupied.load(Ordering::Acquire)..InterfaceId::NONE.index();
        let mut allocate = || {
            let slot = (reusable.len() <= REMOVED_KEPT).then(|| unused.next()).flatten();
            let id = slot.map(|slot| InterfaceId(slot as u32));
            id.or_else(|| Some(reusable.pop()?.0.next_generation()))
        };
        let id_of = |known: &Option<_>| known.or_else(&mut allocate).expect("a slot is free");
        known.iter().map(id_of).collect()
    }

    /// Puts a new interface in the first unused slot, which must be that of its id.
    pub fn push(&self, link: Link) {
        let slot = link.cx.id.index();
        assert_eq!(slot, self.occupied.load(Ordering::Acquire), "slots are filled in order");
        self.slots[slot].get_or_init(|| Box::new(Interface::new(link, self.timers.clone())));
        self.occupied.store(slot + 1, Ordering::Release);
    }

    /// Enters an interface under its name. `former` is the id and the name that its slot had.
    pub fn mark_present(&self, id: InterfaceId, former: Option<(InterfaceId, String)>) {
        let mut directory = self.directory.write();
        if let Some((id, name)) = former {
            directory.removed.remove(&id);
            directory.ids.remove(&name);
        }
        directory.ids.insert(self[id].name(), id);
        self[id].removed.store(false, Ordering::Release);
        self.shared.interface_changed(id);
    }

    /// Hides an interface from [`Self::iter`] and [`Self::id_of`], and lets its slot be reused.
    pub fn mark_removed(&self, id: InterfaceId) {
        let directory = &mut *self.directory.write();
        if !self[id].removed.swap(true, Ordering::AcqRel) {
            directory.removals += 1;
            directory.removed.insert(id, directory.removals);
            self.shared.interface_changed(id);
        }
    }

    /// Returns the id of the interface that has this name now.
    pub fn id_of(&self, name: &str) -> Option<InterfaceId> {
        self.directory.read().ids.get(name).copied().filter(|id| !self[*id].is_removed())
    }

    /// Returns the interface `id`, unless it has been removed.
    pub fn get(&self, id: InterfaceId) -> Option<&Interface> {
        Some(&self[id]).filter(|interface| !interface.is_removed())
    }

    /// Returns the interface that is or last was in `slot`.
    pub fn in_slot(&self, slot: usize) -> Option<&Interface> {
        self.slots.get(slot)?.get().map(|interface| &**interface)
    }

    /// Returns the number of slots that hold an interface, including removed ones.
    pub fn occupied(&self) -> usize {
        self.occupied.load(Ordering::Acquire)
    }

    /// Returns the interfaces that the node has now.
    pub fn iter(&self) -> impl Iterator<Item = &Interface> + Clone {
        self.with_removed().filter(|interface| !interface.is_removed())
    }

    /// Returns the interface in each slot, and the placeholder.
    pub fn with_removed(&self) -> impl Iterator<Item = &Interface> + Clone {
        (0..self.occupied()).filter_map(|slot| self.in_slot(slot)).chain([&self.placeholder])
    }

    /// Returns the interface `zone`, or without a zone all interfaces.
    pub fn in_zone(&self, zone: Option<InterfaceId>) -> impl Iterator<Item = &Interface> {
        let slots = zone.map_or(0..self.occupied(), |id| id.index()..id.index() + 1);
        self.select(slots, zone)
    }

    /// Returns those of [`Self::in_zone`] that are in the host role.
    pub fn hosts_in_zone(&self, zone: Option<InterfaceId>) -> impl Iterator<Item = &Interface> {
        let all = self.shared.link_states.host_slots(zone.map_or(self.occupied(), |_| 0));
        let one = zone.filter(|id| self[*id].fast_path.is_host()).map(InterfaceId::index);
        self.select(all.chain(one), zone)
    }

    fn select(
        &self,
        slots: impl Iterator<Item = usize>,
        zone: Option<InterfaceId>,
    ) -> impl Iterator<Item = &Interface> {
        let interfaces = slots.filter_map(|slot| self.in_slot(slot));
        interfaces.filter(move |it| !it.is_removed() && zone.is_none_or(|zone| zone == it.id()))
    }

    /// Returns the earliest deadline of any interface.
    #[inline]
    pub fn deadline(&self) -> Instant {
        self.timers.deadline()
    }

    /// Returns up to `limit` interfaces whose deadlines have passed.
    pub fn due(&self, now: Instant, limit: usize) -> impl Iterator<Item = InterfaceId> {
        let slots = self.timers.due(now, limit).into_iter();
        slots.map(|slot| self.in_slot(slot).map_or(InterfaceId::NONE, Interface::id))
    }
}

impl Index<InterfaceId> for Interfaces {
    type Output = Interface;

    #[inline]
    fn index(&self, id: InterfaceId) -> &Interface {
        match self.slots.get(id.index()).and_then(OnceLock::get) {
            Some(interface) if interface.id() == id => interface,
            _ => &self.placeholder,
        }
    }
}
