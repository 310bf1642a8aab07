//! Wakers that a socket keeps in place of a thread's or a task's own.
//!
//! A socket keeps each waker until something happens. If it had the callers' own, a quiet one would
//! gather one for every thread or task that ever gave up waiting. Stand-ins are used again, so it
//! has no more than have waited at once, and they keep nobody alive.

use std::{
    sync::Arc,
    task::{Wake, Waker},
};

use parking_lot::Mutex;

/// Wakes whoever it stands for at the time.
#[derive(Debug, Default)]
pub(crate) struct ProxyWaker(Mutex<Option<Waker>>);

impl ProxyWaker {
    /// Has it stand for `waker`, and for no earlier one.
    pub fn of(self: &Arc<Self>, waker: &Waker) -> Waker {
        let mut current = self.0.lock();
        let earlier = current.take_if(|it| !it.will_wake(waker));
        current.get_or_insert_with(|| waker.clone());
        // Dropping a waker can run any code.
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

/// The stand-ins that stand for nobody now.
#[derive(Debug)]
pub(crate) struct ProxyWakerPool(Mutex<Vec<Arc<ProxyWaker>>>);

impl ProxyWakerPool {
    pub const fn new() -> Self {
        Self(Mutex::new(Vec::new()))
    }

    pub fn acquire(&self) -> ProxyWakerGuard<'_> {
        ProxyWakerGuard { proxy: self.0.lock().pop().unwrap_or_default(), home: self }
    }
}

/// A stand-in that goes back when this is dropped.
pub(crate) struct ProxyWakerGuard<'a> {
    pub proxy: Arc<ProxyWaker>,
    home: &'a ProxyWakerPool,
}

impl Drop for ProxyWakerGuard<'_> {
    fn drop(&mut self) {
        let _earlier = self.proxy.0.lock().take();
        self.home.0.lock().push(self.proxy.clone());
    }
}
