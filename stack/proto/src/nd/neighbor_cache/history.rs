//! The recent state changes of each neighbor, with their causes. They are kept for a while after
//! the entry is removed.

use std::{
    collections::{BTreeMap, VecDeque},
    net::Ipv6Addr,
};

use super::table::Reachability;
use crate::{
    link::Context,
    report::NeighborState,
    trace::{Cause, Change},
};

/// The most changes that are kept for one entry.
const DEPTH: usize = 8;
/// The most removed entries that are remembered in each of the two lists.
const REMEMBERED: usize = 512;

/// The recent changes of one entry, and whether the neighbor ever answered.
#[derive(Default)]
struct EntryHistory {
    changes: Vec<Change>,
    answered: bool,
}

/// The recent changes of one interface's neighbors.
#[derive(Default)]
pub(super) struct History {
    /// A tree, because rehashing a table of this size would stall the worker for milliseconds.
    current: BTreeMap<u128, EntryHistory>,
    /// The removed entries, newest last. Those that never answered are in a separate list, so that
    /// neither a scan nor failed retries can evict the history of a real neighbor.
    answered: VecDeque<(Ipv6Addr, EntryHistory)>,
    silent: VecDeque<(Ipv6Addr, EntryHistory)>,
}

impl History {
    /// Records a change and notifies subscribers, unless neither the state nor the MAC address
    /// changed.
    pub fn record(
        &mut self,
        cx: &Context,
        address: Ipv6Addr,
        [old, new]: [Option<Reachability>; 2],
        cause: Cause,
    ) {
        let [from, to] = [old, new].map(|state| state.map(Reachability::name));
        let [old_mac, mac] = [old, new].map(|state| state.and_then(Reachability::mac));
        if (from, old_mac) == (to, mac) {
            return;
        }
        let change = Change { at: cx.now, from, to, old_mac, mac, cause };
        cx.shared.subscriptions.neighbor_changed(cx.id, address, change);
        if to.is_some() {
            return self.current.entry(address.to_bits()).or_default().add(change);
        }
        let mut history = self.current.remove(&address.to_bits()).unwrap_or_default();
        history.add(change);
        let removed = if history.answered { &mut self.answered } else { &mut self.silent };
        if removed.len() == REMEMBERED {
            removed.pop_front();
        }
        removed.push_back((address, history));
    }

    /// Returns the changes for `address`, oldest first. They come from the current entry, the last
    /// removed entry that answered, and the last removed entry that did not.
    pub fn of(&self, address: Ipv6Addr) -> Vec<Change> {
        let mut histories: Vec<&EntryHistory> = [&self.answered, &self.silent]
            .into_iter()
            .filter_map(|removed| removed.iter().rfind(|(it, _)| *it == address))
            .map(|(_, history)| history)
            .collect();
        histories.sort_by_key(|history| history.changes.last().map(|change| change.at));
        histories.extend(self.current.get(&address.to_bits()));
        histories.into_iter().flat_map(|history| history.changes.iter().copied()).collect()
    }
}

impl EntryHistory {
    fn add(&mut self, change: Change) {
        if self.changes.len() == DEPTH {
            self.changes.remove(0);
        }
        // Most entries that a flood creates never change again, so only one slot is allocated.
        if self.changes.is_empty() {
            self.changes.reserve_exact(1);
        }
        self.changes.push(change);
        self.answered |=
            matches!(change.to, Some(NeighborState::Reachable | NeighborState::Static));
    }
}
