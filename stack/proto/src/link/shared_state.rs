//! The state through which threads pass work to each other, and the hooks into the runtime.

use std::{
    collections::BTreeSet,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
};

use parking_lot::Mutex;

use super::{
    address_index::AddressIndex, link_states::LinkStates, recent_solicitations::RecentSolicitations,
};
use crate::{
    config::InterfaceId,
    counters::Origin,
    trace::{PacketTrace, Subscriptions},
};

/// The services that the protocols need from the runtime. No method may block or call back into the
/// stack.
pub trait RuntimeHooks: Send + Sync {
    /// Wakes `worker`, which has work to do.
    fn wake(&self, worker: usize);
    /// Reports that an interface's addresses, multicast groups or readiness have changed.
    fn changed(&self);
    /// Writes a line to the log. The caller has already applied a rate limit.
    fn log(&self, notice: LogRecord);
}

/// A line for the log.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct LogRecord {
    /// The interface that the line is about.
    pub interface: InterfaceId,
    /// Whether an operator should act on it.
    pub warning: bool,
    /// The message.
    pub text: String,
}

/// A frame that is ready to be transmitted.
#[derive(Debug)]
pub(crate) struct Outgoing {
    pub interface: InterfaceId,
    pub origin: Origin,
    pub frame: Vec<u8>,
    pub trace: Option<Box<PacketTrace>>,
    /// See [`PendingPacket`](super::PendingPacket).
    pub is_from_link: bool,
}

/// Frames whose neighbor has been resolved, on their way back to the worker that queued them.
///
/// They are posted before the neighbor's adjacency is published, and a worker drains its mailbox
/// between reading an adjacency and transmitting to it. So no packet overtakes one that waited.
#[derive(Debug, Default)]
#[repr(align(128))]
pub(crate) struct Mailbox {
    has_frames: AtomicBool,
    frames: Mutex<Vec<Outgoing>>,
}

impl Mailbox {
    #[inline]
    pub fn has_frames(&self) -> bool {
        self.has_frames.load(Ordering::Acquire)
    }

    pub fn take(&self) -> Vec<Outgoing> {
        let mut frames = self.frames.lock();
        self.has_frames.store(false, Ordering::Relaxed);
        std::mem::take(&mut frames)
    }

    pub fn transit_frames(&self) -> usize {
        self.frames.lock().iter().filter(|frame| frame.origin == Origin::Transit).count()
    }
}

/// The state that all interfaces and workers of one stack share.
pub(crate) struct SharedState {
    pub hooks: Arc<dyn RuntimeHooks>,
    pub mailboxes: Box<[Mailbox]>,
    pub subscriptions: Arc<Subscriptions>,
    pub addresses: AddressIndex,
    pub link_states: LinkStates,
    pub solicited: RecentSolicitations,
    /// The slots of the interfaces whose connected routes may be out of date.
    pub changed_for_routes: Mutex<BTreeSet<usize>>,
    /// The slots of the interfaces that have changed since the runtime last asked.
    pub changed_for_runtime: Mutex<BTreeSet<usize>>,
    generation: AtomicU64,
}

impl SharedState {
    pub fn new(hooks: Arc<dyn RuntimeHooks>, workers: usize) -> Self {
        let mailboxes = (0..workers).map(|_| Mailbox::default()).collect();
        Self {
            hooks,
            mailboxes,
            subscriptions: Arc::default(),
            addresses: AddressIndex::default(),
            link_states: LinkStates::default(),
            solicited: RecentSolicitations::default(),
            changed_for_routes: Mutex::default(),
            changed_for_runtime: Mutex::default(),
            generation: AtomicU64::new(0),
        }
    }

    /// Records that the addresses, groups or link state of `interface` may have changed.
    pub fn interface_changed(&self, interface: InterfaceId) {
        self.changed_for_routes.lock().insert(interface.index());
        self.changed_for_runtime.lock().insert(interface.index());
        self.hooks.changed();
    }

    pub fn post(&self, worker: usize, frame: Outgoing) {
        let mailbox = &self.mailboxes[worker];
        let mut frames = mailbox.frames.lock();
        frames.push(frame);
        if !mailbox.has_frames.swap(true, Ordering::Release) {
            self.hooks.wake(worker);
        }
    }

    /// Invalidates every Destination Cache entry. Call it after the change that makes this
    /// necessary.
    pub fn paths_changed(&self) {
        self.generation.fetch_add(1, Ordering::Release);
    }

    /// Returns a number that changes whenever next-hop determination might have a different result.
    pub fn generation(&self) -> u64 {
        self.generation.load(Ordering::Acquire)
    }
}
