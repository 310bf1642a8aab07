//! One interface: what workers read without a lock, and the lock around the rest.

mod link;
mod table;

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};

use arc_swap::{ArcSwap, Guard};

pub(crate) use link::Link;
pub use link::{LinkState, ReceiveFilter};
pub(crate) use table::Interfaces;

use crate::{
    base::{
        time::Instant,
        timer_queue::{Timed, TimedGuard},
    },
    config::{InterfaceConfig, InterfaceId, Role},
    link::{FastPathState, Output},
};

pub(crate) struct Interface {
    pub id: InterfaceId,
    pub name: String,
    pub fast_path: Arc<FastPathState>,
    config: ArcSwap<InterfaceConfig>,
    /// Whether it has extra MACs or proxies.
    has_extra_matches: AtomicBool,
    offloaded_checksums: AtomicBool,
    removed: AtomicBool,
    link: Timed<Link>,
}

fn has_extra_matches(config: &InterfaceConfig) -> bool {
    !(config.extra_macs.is_empty() && config.proxy.is_empty())
}

impl Interface {
    pub fn new(link: Link) -> Self {
        let config = &link.cx.config;
        Self {
            id: link.cx.id,
            name: config.name.clone(),
            fast_path: link.cx.fast_path.clone(),
            config: ArcSwap::new(config.clone()),
            has_extra_matches: has_extra_matches(config).into(),
            offloaded_checksums: false.into(),
            removed: false.into(),
            link: Timed::new(link),
        }
    }

    pub fn name(&self) -> String {
        self.name.clone()
    }

    pub fn config(&self) -> Guard<Arc<InterfaceConfig>> {
        self.config.load()
    }

    /// The configuration, if it has extra MACs or proxies. For other interfaces this is one load.
    #[inline]
    pub fn extra_match_config(&self) -> Option<Guard<Arc<InterfaceConfig>>> {
        self.has_extra_matches.load(Ordering::Acquire).then(|| self.config())
    }

    /// Takes a new configuration, in a node whose role is `role`.
    pub fn reconfigure(&self, now: Instant, config: InterfaceConfig, role: Role) {
        let config = Arc::new(config);
        self.change(now, |link| {
            self.config.store(config.clone());
            self.has_extra_matches.store(has_extra_matches(&config), Ordering::Release);
            link.reconfigure(config, role);
        });
    }

    /// Whether TCP and UDP checksums can arrive unfinished.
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

    pub fn set_removed(&self, removed: bool) {
        self.removed.store(removed, Ordering::Release);
    }

    pub fn deadline(&self) -> Instant {
        self.link.deadline()
    }

    /// Locks the link to read it. Changes go through [`Self::change`].
    pub fn read(&self) -> impl std::ops::Deref<Target = Link> {
        self.link.lock()
    }

    /// Runs `change` on the link. What that gives the link to send waits for a worker.
    pub fn change<R>(&self, now: Instant, change: impl FnOnce(&mut Link) -> R) -> R {
        self.changed(now, change).0
    }

    /// Like [`Self::change`], for a worker, which takes the outputs with it.
    pub fn work<R>(&self, now: Instant, work: impl FnOnce(&mut Link) -> R) -> (R, Vec<Output>) {
        let (result, mut link) = self.changed(now, work);
        (result, std::mem::take(&mut link.cx.outputs))
    }

    fn changed<R>(
        &self,
        now: Instant,
        change: impl FnOnce(&mut Link) -> R,
    ) -> (R, TimedGuard<'_, Link>) {
        let mut link = self.link.lock();
        // Threads read the clock before they lock, so they can arrive out of order.
        link.cx.now = link.cx.now.max(now);
        let result = change(&mut link);
        link.settle();
        (result, link)
    }
}
