//! One interface: what workers read without a lock, and the lock around the rest.

mod context;
mod link;
mod published;

use std::sync::Arc;

pub(crate) use context::{Context, Output};
pub(crate) use link::Link;
pub use link::{LinkState, ReceiveFilter};
pub(crate) use published::Published;

use crate::{
    config::{InterfaceConfig, InterfaceId},
    schedule::{Timed, TimedGuard},
    time::Instant,
};

pub(crate) struct Interface {
    pub id: InterfaceId,
    pub config: Arc<InterfaceConfig>,
    /// Whether TCP and UDP checksums can arrive unfinished.
    pub offloaded_checksums: bool,
    pub published: Arc<Published>,
    link: Timed<Link>,
}

impl Interface {
    pub fn new(link: Link, offloaded_checksums: bool) -> Self {
        Self {
            id: link.cx.id,
            config: link.cx.config.clone(),
            offloaded_checksums,
            published: link.cx.published.clone(),
            link: Timed::new(link),
        }
    }

    pub fn name(&self) -> String {
        self.config.name.clone()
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
