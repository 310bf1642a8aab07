//! An interface, with the lock around its protocols, and the table of all interfaces.

mod link;
mod table;
mod timers;

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicU32, Ordering},
};

use arc_swap::{ArcSwap, Guard};
pub(crate) use link::Link;
pub use link::{LinkState, ReceiveFilter};
use parking_lot::{Mutex, MutexGuard};
pub(crate) use table::Interfaces;
use timers::Timers;

use crate::{
    base::{time::Instant, timer_queue::Deadline},
    config::{InterfaceConfig, InterfaceId, Role},
    counters::Traffic,
    link::{FastPathState, Output},
};

/// One interface. Workers read its fields without a lock. The state of its protocols, the [`Link`],
/// is behind a mutex.
///
/// Workers hold plain references to it, so it is never freed. Some time after the interface has
/// been removed, [`Self::reuse`] turns it into a new one.
pub(crate) struct Interface {
    id: AtomicU32,
    pub fast_path: Arc<FastPathState>,
    config: ArcSwap<InterfaceConfig>,
    /// Whether the configuration has extra MAC addresses or proxied prefixes.
    has_extra_matches: AtomicBool,
    offloaded_checksums: AtomicBool,
    removed: AtomicBool,
    timers: Arc<Timers>,
    locked: Box<Locked>,
}

/// The mutex, on cache lines apart from those that the fast path reads.
#[repr(align(128))]
struct Locked(Mutex<State>);

struct State {
    link: Link,
    /// The deadline that is entered in the node's timer queue for this interface.
    scheduled: Instant,
    /// What the slot's earlier interfaces have added to the workers' counters.
    earlier_traffic: Traffic,
}

impl Interface {
    fn new(link: Link, timers: Arc<Timers>) -> Self {
        let config = link.cx.config.clone();
        let interface = Self {
            id: link.cx.id.0.into(),
            fast_path: link.cx.fast_path.clone(),
            config: ArcSwap::new(config.clone()),
            has_extra_matches: false.into(),
            offloaded_checksums: false.into(),
            removed: false.into(),
            timers,
            locked: Box::new(Locked(Mutex::new(State {
                link,
                scheduled: Instant::NEVER,
                earlier_traffic: Traffic::default(),
            }))),
        };
        interface.set_config(config);
        interface
    }

    /// Turns a removed interface into the new one of `link`, which must share its `fast_path`.
    /// `traffic` is what the workers have counted for the slot so far.
    pub fn reuse(&self, mut link: Link, traffic: Traffic) {
        let mut state = self.locked.0.lock();
        // The node's totals include the counters of removed interfaces.
        std::mem::swap(&mut link.cx.counters, &mut state.link.cx.counters);
        self.set_config(link.cx.config.clone());
        self.id.store(link.cx.id.0, Ordering::Release);
        (state.link, state.earlier_traffic) = (link, traffic);
        self.reschedule(&mut state);
    }

    #[inline]
    pub fn id(&self) -> InterfaceId {
        InterfaceId(self.id.load(Ordering::Acquire))
    }

    pub fn name(&self) -> String {
        self.config().name.clone()
    }

    pub fn config(&self) -> Guard<Arc<InterfaceConfig>> {
        self.config.load()
    }

    /// Returns the configuration if it has extra MAC addresses or proxied prefixes. For other
    /// interfaces this costs one load.
    #[inline]
    pub fn extra_match_config(&self) -> Option<Guard<Arc<InterfaceConfig>>> {
        self.has_extra_matches.load(Ordering::Acquire).then(|| self.config())
    }

    fn set_config(&self, config: Arc<InterfaceConfig>) {
        let has_extra_matches = !(config.extra_macs.is_empty() && config.proxy.is_empty());
        self.config.store(config);
        self.has_extra_matches.store(has_extra_matches, Ordering::Release);
    }

    /// Applies a new configuration. `role` is the role of the node.
    pub fn reconfigure(&self, now: Instant, config: InterfaceConfig, role: Role) {
        let config = Arc::new(config);
        self.change(now, |link| {
            self.set_config(config.clone());
            link.reconfigure(config, role);
        });
    }

    /// Returns whether TCP and UDP checksums can arrive unfinished.
    #[inline]
    pub fn has_offloaded_checksums(&self) -> bool {
        self.offloaded_checksums.load(Ordering::Relaxed)
    }

    pub fn set_offloaded_checksums(&self, offloaded: bool) {
        self.offloaded_checksums.store(offloaded, Ordering::Relaxed);
    }

    pub fn is_removed(&self) -> bool {
        self.removed.load(Ordering::Acquire)
    }

    /// Returns the part of the slot's traffic counts that belongs to earlier interfaces.
    pub fn earlier_traffic(&self) -> Traffic {
        self.locked.0.lock().earlier_traffic
    }

    /// Locks the link for reading. Changes go through [`Self::change`].
    pub fn read(&self) -> impl std::ops::Deref<Target = Link> {
        MutexGuard::map(self.locked.0.lock(), |state| &mut state.link)
    }

    /// Runs `change` on the link. Any frames that it queues wait for a worker's next poll.
    pub fn change<R>(&self, now: Instant, change: impl FnOnce(&mut Link) -> R) -> R {
        self.change_then(now, change, |_| ()).0
    }

    /// Runs `work` on the link, and returns the queued outputs for the calling worker to handle.
    pub fn work<R>(&self, now: Instant, work: impl FnOnce(&mut Link) -> R) -> (R, Vec<Output>) {
        self.change_then(now, work, |link| std::mem::take(&mut link.cx.outputs))
    }

    /// Runs `change`, lets the link act on its consequences, and then runs `last`.
    fn change_then<R, S>(
        &self,
        now: Instant,
        change: impl FnOnce(&mut Link) -> R,
        last: impl FnOnce(&mut Link) -> S,
    ) -> (R, S) {
        let mut state = self.locked.0.lock();
        let link = &mut state.link;
        // Threads read the clock before they lock, so they can arrive out of order.
        link.cx.now = link.cx.now.max(now);
        let result = change(link);
        link.settle();
        let results = (result, last(link));
        self.reschedule(&mut state);
        results
    }

    fn reschedule(&self, state: &mut State) {
        let deadline = state.link.deadline();
        if std::mem::replace(&mut state.scheduled, deadline) != deadline {
            self.timers.set(state.link.cx.id.index(), deadline);
        }
    }
}
