//! The state that must outlive a restart. The runtime stores it.

use std::{collections::BTreeMap, time::Duration};

use serde::{Deserialize, Serialize};
use sixhop_dhcp::Record;

use super::{
    Stack,
    history::{History, seconds},
};
use crate::base::time::Instant;

/// How long the first advertisements after a restart wait for the provider to confirm the lease.
const RESTART_WAIT: Duration = Duration::from_secs(10);
/// How long advertisements wait for a new prefix to be saved.
const SAVE_WAIT: Duration = Duration::from_secs(2);
/// A time on the node's clock at which every finite lease has ended.
const DISTANT_SECONDS: u64 = 1 << 40;

/// The DHCPv6 clients' identities and leases, and the advertised prefixes. Its times are seconds on
/// the clock of the node that has saved it, so they do not depend on the wall clock.
#[derive(Debug, Clone, PartialEq, Default, Serialize, Deserialize)]
pub struct SavedState {
    /// The record of each interface's DHCPv6 client.
    clients: BTreeMap<String, Record>,
    advertised: History,
}

impl SavedState {
    /// Returns whether there is nothing to keep.
    pub fn is_empty(&self) -> bool {
        self.clients.is_empty() && self.advertised.is_empty()
    }

    /// Returns when the first of the leases ends.
    pub fn first_expiry(&self) -> Instant {
        let first = self.clients.values().filter_map(Record::first_expiry).min();
        first.map_or(Instant::NEVER, |seconds| Instant::START + Duration::from_secs(seconds))
    }

    /// Returns whether this differs from `older` only by leases that end later. A node that restarts
    /// from the older state then merely asks for its leases again.
    pub fn only_extends(&self, older: &Self) -> bool {
        let mut records = self.clients.values().zip(older.clients.values());
        self.advertised == older.advertised
            && self.clients.keys().eq(older.clients.keys())
            && records.all(|(new, old)| new == old || new.only_extends(old))
    }
}

/// How much time has passed since a state was saved.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct Downtime {
    /// The time that has certainly passed. Only this shortens the withdrawal of stale prefixes.
    pub at_least: Duration,
    /// The time that has probably passed. Without it, leases count as expired.
    pub estimate: Option<Duration>,
}

/// Tracks which changes the runtime has yet to save.
#[derive(Default)]
pub(super) struct Saving {
    /// Whether there is a runtime that saves the state.
    is_on: bool,
    /// The number of changes so far.
    revision: u64,
    /// The last revision that the runtime has taken.
    taken: u64,
    /// The revision that advertisements wait for, and the end of that wait.
    awaited: Option<(u64, Instant)>,
}

impl Saving {
    pub fn mark_changed(&mut self) {
        self.revision += 1;
    }

    /// Returns the time until which advertisements wait. If hosts heard of a new prefix before it is
    /// saved, a node that is killed in between could never withdraw it.
    pub fn silent_until(&mut self, now: Instant, has_new_prefix: bool) -> Instant {
        self.awaited = self.awaited.filter(|(_, until)| *until > now);
        if has_new_prefix && self.is_on {
            let until = self.awaited.map_or(now + SAVE_WAIT, |(_, until)| until);
            self.awaited = Some((self.revision, until));
        }
        self.awaited.map_or(Instant::START, |(_, until)| until)
    }
}

impl Stack {
    /// Continues from a state that was saved at the time `saved_at` of an earlier node's clock. Call
    /// it before the first poll, with an empty state if there is none. From then on, the caller must
    /// save what [`Self::take_state`] returns.
    pub fn restore(&self, now: Instant, saved: SavedState, saved_at: Instant, downtime: Downtime) {
        let SavedState { clients, mut advertised } = saved;
        // The extra second makes up for the rounding, so that no lease is prolonged.
        let then = downtime.estimate.map_or(DISTANT_SECONDS, |it| seconds(saved_at + it) + 1);
        for (name, record) in &clients {
            if let Some(id) = self.interface_id(name) {
                self.restore_dhcp(id, now, then, record);
            }
        }
        advertised.restore(now, seconds(saved_at + downtime.at_least));
        let mut state = self.edge.state.lock();
        state.saving.is_on = true;
        if !advertised.is_empty() {
            state.saved_subnets = advertised.current_subnets();
            (state.history, state.starting_until) = (advertised, now + RESTART_WAIT);
            self.edge.set_deadline(now);
        }
        state.saving.mark_changed();
        drop(state);
        self.reconcile_interfaces(now);
    }

    /// Returns the state and its revision, if it may have changed since the last call.
    pub fn take_state(&self, now: Instant) -> Option<(u64, SavedState)> {
        let state = &mut *self.edge.state.lock();
        let revision = state.saving.revision;
        if std::mem::replace(&mut state.saving.taken, revision) == revision {
            return None;
        }
        // With a whole second as the time, an unchanged lease always has the same record.
        let whole = Instant::START + Duration::from_secs(seconds(now));
        let clients = state.wans.values().filter_map(|it| {
            Some((it.name.clone(), self.dhcp_record(it.id, whole, seconds(now))?))
        });
        Some((
            revision,
            SavedState { clients: clients.collect(), advertised: state.history.clone() },
        ))
    }

    /// Reports that the state of `revision` has been saved, or cannot be saved.
    pub fn state_saved(&self, revision: u64) {
        let saving = &mut self.edge.state.lock().saving;
        if saving.awaited.take_if(|(awaited, _)| *awaited <= revision).is_some() {
            self.edge.set_deadline(Instant::START);
            self.ip.shared.hooks.changed();
        }
    }
}
