//! The threads and tasks that wait for one event on a socket.

use std::task::{Poll, Waker};

use parking_lot::Mutex;

/// The most wakers in one list. The library registers only a few for any number of callers.
const MAX_WAITERS: usize = 64;

/// The wakers to wake at the next event, the oldest first.
#[derive(Default)]
pub(super) struct Waiters(Mutex<Vec<Waker>>);

impl Waiters {
    /// Registers `waker` for the next [`Self::wake`]. Call this under the lock of the state that
    /// the caller waits for.
    ///
    /// A caller that stops waiting leaves its waker behind. So a full list evicts its oldest waker
    /// and wakes it, and a caller that still waits registers again.
    pub fn wait<T>(&self, waker: &Waker) -> Poll<T> {
        let mut wakers = self.0.lock();
        // `will_wake` may deny that two wakers are the same.
        match wakers.iter_mut().find(|known| known.data() == waker.data()) {
            Some(known) => known.clone_from(waker),
            None => wakers.push(waker.clone()),
        }
        let evicted = (wakers.len() > MAX_WAITERS).then(|| wakers.remove(0));
        drop(wakers);
        evicted.into_iter().for_each(Waker::wake);
        Poll::Pending
    }

    /// Wakes all waiters. Call this with no lock held, because waking can take time.
    pub fn wake(&self) {
        let wakers = std::mem::take(&mut *self.0.lock());
        wakers.into_iter().for_each(Waker::wake);
    }
}

#[cfg(test)]
mod tests {
    use std::{
        sync::{
            Arc,
            atomic::{AtomicUsize, Ordering::Relaxed},
        },
        task::Wake,
    };

    use super::*;

    #[derive(Default)]
    struct Wakeups(AtomicUsize);

    impl Wake for Wakeups {
        fn wake(self: Arc<Self>) {
            self.0.fetch_add(1, Relaxed);
        }
    }

    #[test]
    fn a_full_list_wakes_the_waiters_that_it_evicts() {
        let waiters = Waiters::default();
        let all = Vec::from_iter((0..1000).map(|_| Arc::new(Wakeups::default())));
        all.iter().for_each(|it| _ = waiters.wait::<()>(&it.clone().into()));
        assert_eq!(all.iter().filter(|it| Arc::strong_count(it) > 1).count(), MAX_WAITERS);
        waiters.wake();
        assert!(all.iter().all(|it| it.0.load(Relaxed) == 1));
    }
}
