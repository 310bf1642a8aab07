//! Wakers that a socket stores instead of the waker of a thread or task.
//!
//! A socket stores each waker until the next event. If it stored the callers' wakers, an idle
//! socket would accumulate one for every thread or task that ever stopped waiting, and would keep
//! those tasks allocated. Proxies are reused, so a socket holds at most as many as there have been
//! simultaneous waiters.

use std::{
    sync::Arc,
    task::{Wake, Waker},
};

use parking_lot::Mutex;

/// A waker that forwards each wake-up to its current target.
#[derive(Debug, Default)]
pub(crate) struct ProxyWaker(Mutex<Option<Waker>>);

impl ProxyWaker {
    /// Makes `waker` the only target, and returns the proxy as a [`Waker`].
    pub fn of(self: &Arc<Self>, waker: &Waker) -> Waker {
        let mut current = self.0.lock();
        let earlier = current.take_if(|it| !it.will_wake(waker));
        current.get_or_insert_with(|| waker.clone());
        // Dropping a waker can run arbitrary code, so the lock is released first.
        drop((current, earlier));
        self.clone().into()
    }
}

impl Wake for ProxyWaker {
    fn wake(self: Arc<Self>) {
        let waker = self.0.lock().clone();
        waker.into_iter().for_each(Waker::wake);
    }
}

/// The proxies that have no target at the moment.
#[derive(Debug, Default)]
pub(crate) struct ProxyWakerPool(Mutex<Vec<Arc<ProxyWaker>>>);

impl ProxyWakerPool {
    pub const fn new() -> Self {
        Self(Mutex::new(Vec::new()))
    }

    pub fn acquire(&self) -> ProxyWakerGuard<'_> {
        ProxyWakerGuard { proxy: self.0.lock().pop().unwrap_or_default(), pool: self }
    }
}

/// Returns its proxy to the pool when it is dropped.
pub(crate) struct ProxyWakerGuard<'a> {
    pub proxy: Arc<ProxyWaker>,
    pool: &'a ProxyWakerPool,
}

impl Drop for ProxyWakerGuard<'_> {
    fn drop(&mut self) {
        let _earlier = self.proxy.0.lock().take();
        self.pool.0.lock().push(self.proxy.clone());
    }
}
