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
pub(crate) struct StandIn(Mutex<Option<Waker>>);

impl StandIn {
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

impl Wake for StandIn {
    fn wake(self: Arc<Self>) {
        let waker = self.0.lock().clone();
        waker.into_iter().for_each(Waker::wake);
    }
}

/// The stand-ins that stand for nobody now.
#[derive(Debug)]
pub(crate) struct StandIns(Mutex<Vec<Arc<StandIn>>>);

impl StandIns {
    pub const fn new() -> Self {
        Self(Mutex::new(Vec::new()))
    }

    pub fn hire(&self) -> Hired<'_> {
        Hired { stand_in: self.0.lock().pop().unwrap_or_default(), home: self }
    }
}

/// A stand-in that goes back when this is dropped.
pub(crate) struct Hired<'a> {
    pub stand_in: Arc<StandIn>,
    home: &'a StandIns,
}

impl Drop for Hired<'_> {
    fn drop(&mut self) {
        let _earlier = self.stand_in.0.lock().take();
        self.home.0.lock().push(self.stand_in.clone());
    }
}
