//! Each neighbour's last changes with their causes, kept for a while after its entry is gone.

use std::{collections::VecDeque, net::Ipv6Addr};

use super::table::Reachability;
use crate::{
    base::hash::WireMap,
    link::Context,
    report::NeighborState,
    trace::{Cause, Change},
};

/// The changes kept of one entry.
const DEPTH: usize = 8;
/// The removed entries that are remembered, of those that once answered and of the others each.
const REMEMBERED: usize = 512;

/// One entry's life.
#[derive(Default)]
struct Life {
    changes: Vec<Change>,
    answered: bool,
}

#[derive(Default)]
pub(super) struct History {
    living: WireMap<Ipv6Addr, Life>,
    /// Newest last. They are kept apart, so that a scan cannot wipe out the memory of real
    /// neighbours, nor fruitless retries that of how one died.
    answered: VecDeque<(Ipv6Addr, Life)>,
    silent: VecDeque<(Ipv6Addr, Life)>,
}

impl History {
    /// Records a change and tells those who watch, unless both the state and the MAC stay.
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
            return self.living.entry(address).or_default().add(change);
        }
        let mut life = self.living.remove(&address).unwrap_or_default();
        life.add(change);
        let removed = if life.answered { &mut self.answered } else { &mut self.silent };
        if removed.len() == REMEMBERED {
            removed.pop_front();
        }
        removed.push_back((address, life));
    }

    /// The changes of the present entry, of the last that answered and of the last that did not,
    /// oldest first.
    pub fn of(&self, address: Ipv6Addr) -> Vec<Change> {
        let mut lives: Vec<&Life> = [&self.answered, &self.silent]
            .into_iter()
            .filter_map(|removed| removed.iter().rfind(|(it, _)| *it == address))
            .map(|(_, life)| life)
            .collect();
        lives.sort_by_key(|life| life.changes.last().map(|change| change.at));
        lives.extend(self.living.get(&address));
        lives.into_iter().flat_map(|life| life.changes.iter().copied()).collect()
    }
}

impl Life {
    fn add(&mut self, change: Change) {
        if self.changes.len() == DEPTH {
            self.changes.remove(0);
        }
        // Most entries of a flood never change again.
        if self.changes.is_empty() {
            self.changes.reserve_exact(1);
        }
        self.changes.push(change);
        self.answered |=
            matches!(change.to, Some(NeighborState::Reachable | NeighborState::Static));
    }
}
