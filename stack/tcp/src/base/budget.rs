//! The limit on the memory of all connections' buffers together.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

/// The memory that the buffers of a node's connections share.
///
/// Every buffer may grow to 16 kB whatever the others use, so an exhausted budget slows
/// connections down and stops none.
#[derive(Debug)]
pub struct Budget {
    limit: usize,
    used: AtomicUsize,
}

impl Budget {
    /// Creates a budget of `limit` bytes.
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { limit, used: AtomicUsize::new(0) })
    }

    /// Returns the bytes that buffers occupy now.
    pub fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    pub(crate) fn available(&self) -> usize {
        self.limit.saturating_sub(self.used())
    }

    /// Whether less than an eighth is left. Buffers are then freed as soon as they are empty.
    pub(crate) fn is_under_pressure(&self) -> bool {
        self.available() < self.limit / 8
    }

    /// Records that a buffer's capacity has changed from `old` to `new` bytes.
    pub(crate) fn resize(&self, old: usize, new: usize) {
        self.used.fetch_add(new.wrapping_sub(old), Relaxed);
    }
}
