//! The threads and tasks that wait for one thing.

use std::task::{Poll, Waker};

use parking_lot::Mutex;

/// The tasks that wait for a socket to become ready.
#[derive(Default)]
pub(super) struct Waiters(Mutex<Vec<Waker>>);

impl Waiters {
    /// Has `waker` woken by the next [`Self::wake`]. Call it under the lock of what it waits for.
    pub fn wait<T>(&self, waker: &Waker) -> Poll<T> {
        let mut wakers = self.0.lock();
        // `will_wake` may deny that two wakers are the same, and the list would then grow.
        match wakers.iter_mut().find(|known| known.data() == waker.data()) {
            Some(known) => known.clone_from(waker),
            None => wakers.push(waker.clone()),
        }
        Poll::Pending
    }

    /// Call it with no lock held: a waker can run any code.
    pub fn wake(&self) {
        let wakers = std::mem::take(&mut *self.0.lock());
        wakers.into_iter().for_each(Waker::wake);
    }
}
