//! The rules and presets that are in force, and their publication to the workers.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering},
    },
};

use arc_swap::ArcSwapOption;
use parking_lot::Mutex;
use sixhop_conntrack::Tracker;
use sixhop_filter::{Filter, Stage};

use crate::{
    config::{Inbound, InterfaceConfig, InterfaceId, ReversePath},
    ip::IpState,
};

/// An interface as the filter must know it.
#[derive(Debug, Clone)]
pub struct FilterInterface<'a> {
    /// The id that the interface has, or will get.
    pub id: InterfaceId,
    /// Its name and its presets.
    pub config: &'a InterfaceConfig,
    /// The name of its device, by which rules also match it.
    pub device: Option<String>,
}

/// The presets of one interface.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub(crate) struct Presets {
    pub inbound: Inbound,
    pub reverse_path: ReversePath,
}

/// Everything that filters packets. It is replaced as a whole, so no packet sees half of a change.
pub(crate) struct Snapshot {
    pub rules: Option<Arc<Filter>>,
    /// Changes whenever `rules` does. It tells whether the rule in a packet trace still exists.
    pub generation: u32,
    /// The connection table, while a rule or a preset needs it.
    pub tracker: Option<Arc<Tracker>>,
    /// The presets by slot. The slots behind the last interface that has any are left out.
    presets: Vec<Presets>,
    pub has_inbound: bool,
    pub has_reverse_path: bool,
}

impl Snapshot {
    #[inline]
    pub fn presets(&self, interface: InterfaceId) -> Presets {
        self.presets.get(interface.index()).copied().unwrap_or_default()
    }

    /// Returns whether `interface` has `inbound = "established"`.
    #[inline]
    pub fn is_exterior(&self, interface: InterfaceId) -> bool {
        self.presets(interface).inbound == Inbound::Established
    }

    /// Returns the rules, if they have a base chain in `stage`.
    #[inline]
    pub fn rules_in(&self, stage: Stage) -> Option<&Filter> {
        self.rules.as_deref().filter(|rules| rules.has_chains(stage))
    }

    /// Returns whether a rule could drop a locally originated packet.
    #[inline]
    pub fn has_output_rules(&self) -> bool {
        let stages = [Stage::RawOutput, Stage::Output, Stage::Postrouting];
        stages.into_iter().any(|stage| self.rules_in(stage).is_some())
    }
}

/// The node's filter: its current [`Snapshot`], and the settings from which that is made.
pub(crate) struct FilterState {
    /// `None` while there are neither rules nor presets.
    snapshot: ArcSwapOption<Snapshot>,
    /// Changes after `snapshot`, so that a worker can check for a new one with a plain load.
    version: AtomicU32,
    settings: Mutex<Settings>,
    /// The random key of the connection table's hash.
    key: [u64; 4],
}

#[derive(Default)]
struct Settings {
    rules: Option<Arc<Filter>>,
    generation: u32,
    presets: Vec<Presets>,
    /// The names of the devices by slot, while there are rules.
    devices: BTreeMap<usize, String>,
}

impl Settings {
    /// Applies the name and the presets of an interface. Returns whether the presets have changed.
    fn set_interface(&mut self, id: InterfaceId, config: &InterfaceConfig) -> bool {
        self.bind(id, &config.name);
        self.set_presets(id, Presets { inbound: config.inbound, reverse_path: config.reverse_path })
    }

    fn bind(&self, id: InterfaceId, name: &str) {
        if let Some(rules) = &self.rules {
            let device = self.devices.get(&id.index()).map_or(name, String::as_str);
            rules.bind(id.index() as u16, &[name, device]);
        }
    }

    fn set_presets(&mut self, id: InterfaceId, presets: Presets) -> bool {
        let slot = id.index();
        if self.presets.get(slot).copied().unwrap_or_default() == presets {
            return false;
        }
        self.presets.resize(self.presets.len().max(slot + 1), Presets::default());
        self.presets[slot] = presets;
        while self.presets.pop_if(|last| *last == Presets::default()).is_some() {}
        true
    }
}

impl FilterState {
    pub fn new(key: [u64; 4]) -> Self {
        let (snapshot, version, settings) = Default::default();
        Self { snapshot, version, settings, key }
    }

    #[inline]
    pub fn version(&self) -> u32 {
        self.version.load(Ordering::Acquire)
    }

    pub fn snapshot(&self) -> Option<Arc<Snapshot>> {
        self.snapshot.load_full()
    }
}

impl IpState {
    /// Replaces the rules, and the presets of `interfaces`, in one step.
    pub fn set_filter(&self, rules: Option<Arc<Filter>>, interfaces: &[FilterInterface<'_>]) {
        let mut settings = self.filter.settings.lock();
        if settings.rules.as_ref().map(Arc::as_ptr) != rules.as_ref().map(Arc::as_ptr) {
            settings.generation += 1;
            settings.rules = rules;
        }
        for FilterInterface { id, device, .. } in interfaces {
            match device {
                Some(name) => settings.devices.insert(id.index(), name.clone()),
                None => settings.devices.remove(&id.index()),
            };
        }
        if settings.rules.is_none() {
            settings.devices.clear();
        }
        self.interfaces.iter().for_each(|it| settings.bind(it.id(), &it.config().name));
        interfaces.iter().for_each(|it| _ = settings.set_interface(it.id, it.config));
        self.publish_filter(&settings);
    }

    /// Applies an interface's name and presets. Call it before the interface gets `config`.
    pub fn set_filter_interface(&self, id: InterfaceId, config: &InterfaceConfig) {
        let mut settings = self.filter.settings.lock();
        if settings.set_interface(id, config) {
            self.publish_filter(&settings);
        }
    }

    /// Forgets the presets of interfaces that have been removed.
    pub fn remove_filter_interfaces(&self, ids: &[InterfaceId]) {
        let mut settings = self.filter.settings.lock();
        let mut has_changed = false;
        for id in ids {
            settings.devices.remove(&id.index());
            has_changed |= settings.set_presets(*id, Presets::default());
        }
        if has_changed {
            self.publish_filter(&settings);
        }
    }

    fn publish_filter(&self, settings: &Settings) {
        let (state, presets) = (&self.filter, &settings.presets);
        let has_inbound = presets.iter().any(|it| it.inbound != Inbound::All);
        let is_tracking =
            has_inbound || settings.rules.as_ref().is_some_and(|it| it.needs_tracking());
        let tracker = is_tracking.then(|| {
            let kept = state.snapshot().and_then(|old| old.tracker.clone());
            kept.unwrap_or_else(|| {
                Arc::new(Tracker::new(self.limits.tracked_connections, state.key))
            })
        });
        let snapshot = (settings.rules.is_some() || !presets.is_empty()).then(|| Snapshot {
            rules: settings.rules.clone(),
            generation: settings.generation,
            tracker,
            presets: presets.clone(),
            has_inbound,
            has_reverse_path: presets.iter().any(|it| it.reverse_path != ReversePath::Off),
        });
        if snapshot.is_some() || state.snapshot.load().is_some() {
            state.snapshot.store(snapshot.map(Arc::new));
            state.version.fetch_add(1, Ordering::Release);
            // An idle worker would otherwise keep the old snapshot in memory.
            (0..self.workers.len()).for_each(|worker| self.shared.hooks.wake(worker));
        }
    }
}
