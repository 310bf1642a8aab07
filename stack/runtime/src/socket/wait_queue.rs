//! The callers that wait on a socket.
//!
//! A socket of `sixhop-proto` keeps each waker until its next event, and has room for only a few.
//! So it is given the waker of a [`WaitQueue`], which holds any number of callers, each for exactly
//! as long as it waits.

use std::{
    collections::BTreeMap,
    sync::Arc,
    task::{Wake, Waker},
};

use parking_lot::Mutex;

/// The wakers of the callers that wait for one kind of event.
#[derive(Debug)]
pub(crate) struct WaitQueue {
    entries: Arc<Entries>,
    /// Wakes all of `entries`.
    waker: Waker,
}

#[derive(Debug, Default)]
struct Entries(Mutex<BTreeMap<u64, Waker>>);

impl Wake for Entries {
    fn wake(self: Arc<Self>) {
        // A waker can run arbitrary code, so the lock is released first.
        let wakers = Vec::from_iter(self.0.lock().values().cloned());
        wakers.into_iter().for_each(Waker::wake);
    }
}

impl Default for WaitQueue {
    fn default() -> Self {
        let entries = Arc::<Entries>::default();
        Self { waker: entries.clone().into(), entries }
    }
}

impl WaitQueue {
    /// Returns the entry for one more caller.
    pub fn waiter(&self) -> Waiter<'_> {
        Waiter { queue: self, key: None }
    }

    /// Makes `waker` the only entry, for a queue that has no [`Waiter`]s. Returns the waker to
    /// give to the socket.
    #[cfg(feature = "tokio")]
    pub fn replace(&self, waker: &Waker) -> &Waker {
        let _earlier = self.entries.0.lock().insert(0, waker.clone());
        &self.waker
    }
}

/// One caller's entry in a [`WaitQueue`]. Dropping it removes the entry.
pub(crate) struct Waiter<'a> {
    queue: &'a WaitQueue,
    key: Option<u64>,
}

impl Waiter<'_> {
    /// Stores the caller's `waker`. Returns the waker to give to the socket.
    pub fn register(&mut self, waker: &Waker) -> &Waker {
        let mut entries = self.queue.entries.0.lock();
        let unused = || entries.last_key_value().map_or(0, |(last, _)| last + 1);
        let key = *self.key.get_or_insert_with(unused);
        let earlier = entries.insert(key, waker.clone());
        drop((entries, earlier));
        &self.queue.waker
    }
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        let _waker = self.key.map(|key| self.queue.entries.0.lock().remove(&key));
    }
}
