//! Grace periods: how the writer learns that no reader still looks at what it took away.
//!
//! Time is a counter that the writer steps. A reader notes the time at which its visit began, on a
//! cache line of its own.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering, fence},
};

use parking_lot::Mutex;

/// A moment in a trie's history. Later marks are greater, and pass no sooner.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Mark(u64);

/// Later than every mark: what a reader notes between visits.
const AWAY: u64 = u64::MAX;

/// Two cache lines, as processors fetch them in pairs.
#[derive(Default)]
#[repr(align(128))]
struct Time(AtomicU64);

/// The writer's side.
#[derive(Default)]
pub struct Grace {
    now: Arc<Time>,
    arrivals: Mutex<Vec<Arc<Time>>>,
}

impl Grace {
    pub fn register(&self) -> Presence {
        let arrival = Arc::new(Time(AtomicU64::new(AWAY)));
        let mut arrivals = self.arrivals.lock();
        arrivals.retain_mut(|arrival| Arc::get_mut(arrival).is_none());
        arrivals.push(arrival.clone());
        Presence { now: self.now.clone(), arrival }
    }

    pub fn mark(&self) -> Mark {
        let mark = Mark(self.now.0.fetch_add(1, Ordering::Release) + 1);
        // With the fence in `enter`: either the reader sees the changes made before this point, or
        // `has_passed` sees the reader.
        fence(Ordering::SeqCst);
        mark
    }

    pub fn has_passed(&self, mark: Mark) -> bool {
        self.arrivals.lock().iter().all(|arrival| arrival.0.load(Ordering::Acquire) >= mark.0)
    }
}

/// A reader's side.
pub struct Presence {
    now: Arc<Time>,
    arrival: Arc<Time>,
}

impl Presence {
    #[inline]
    pub fn enter(&mut self) -> Visit<'_> {
        self.arrival.0.store(self.now.0.load(Ordering::Acquire), Ordering::Release);
        fence(Ordering::SeqCst);
        Visit(&self.arrival)
    }
}

/// Keeps later marks from passing until it is dropped.
pub struct Visit<'a>(&'a Time);

impl Drop for Visit<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.0.store(AWAY, Ordering::Release);
    }
}
