//! Read-copy-update (RCU): how the writer learns that no reader still uses what it has unlinked.
//!
//! The writer advances an epoch counter. A reader records the epoch in which its critical section
//! began, on a cache line of its own.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering, fence},
};

use parking_lot::Mutex;

/// The start of an RCU grace period. Later epochs are greater, and their grace periods end no sooner.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Epoch(u64);

/// What a reader records outside a critical section. It is later than every epoch.
const QUIESCENT: u64 = u64::MAX;

/// Padded to two cache lines, as processors fetch them in pairs.
#[derive(Default)]
#[repr(align(128))]
struct Counter(AtomicU64);

/// The writer's side of RCU.
#[derive(Default)]
pub struct Rcu {
    current: Arc<Counter>,
    readers: Mutex<Vec<Arc<Counter>>>,
}

impl Rcu {
    pub fn register(&self) -> RcuReader {
        let entered = Arc::new(Counter(AtomicU64::new(QUIESCENT)));
        let mut readers = self.readers.lock();
        readers.retain_mut(|reader| Arc::get_mut(reader).is_none());
        readers.push(entered.clone());
        RcuReader { current: self.current.clone(), entered }
    }

    pub fn start_grace_period(&self) -> Epoch {
        let epoch = Epoch(self.current.0.fetch_add(1, Ordering::Release) + 1);
        // Pairs with the fence in `enter`: either the reader sees the changes made before this
        // point, or `has_elapsed` sees the reader.
        fence(Ordering::SeqCst);
        epoch
    }

    pub fn has_elapsed(&self, epoch: Epoch) -> bool {
        self.readers.lock().iter().all(|reader| reader.0.load(Ordering::Acquire) >= epoch.0)
    }
}

/// One reader's side of RCU.
pub struct RcuReader {
    current: Arc<Counter>,
    entered: Arc<Counter>,
}

impl RcuReader {
    #[inline]
    pub fn enter(&mut self) -> CriticalSection<'_> {
        self.entered.0.store(self.current.0.load(Ordering::Acquire), Ordering::Release);
        fence(Ordering::SeqCst);
        CriticalSection(&self.entered)
    }
}

/// Keeps later grace periods from ending until it is dropped.
pub struct CriticalSection<'a>(&'a Counter);

impl Drop for CriticalSection<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.0.store(QUIESCENT, Ordering::Release);
    }
}
