//! The limit on all connections' buffers together.
//!
//! A buffer is a ring, so it costs the pages that data has passed through since it was last
//! released, however little it holds. While the sum is over the limit, a buffer takes only a
//! [`RESERVE`] between two releases, and is released whenever it is empty. So no connection fails
//! or stops: each is only slower.

use std::{
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
};

use super::memory::CAPACITY;

/// What each buffer may use whatever the others do.
pub(super) const RESERVE: usize = 16 << 10;
const PAGE: usize = 4096;

pub(crate) struct Budget {
    limit: usize,
    used: AtomicUsize,
}

impl Budget {
    pub fn new(megabytes: usize) -> Arc<Self> {
        Arc::new(Self { limit: megabytes.saturating_mul(1 << 20), used: AtomicUsize::new(0) })
    }
}

/// What one buffer is charged for.
pub(super) struct Footprint {
    budget: Arc<Budget>,
    /// The part of the stream that has been in the buffer since it was released.
    span: Range<usize>,
}

impl Footprint {
    pub fn new(budget: &Arc<Budget>) -> Self {
        Self { budget: budget.clone(), span: 0..0 }
    }

    fn is_tight(&self) -> bool {
        self.budget.used.load(Ordering::Relaxed) >= self.budget.limit
    }

    /// Whether the buffer is to be released as soon as it is empty.
    pub fn is_wanted_back(&self) -> bool {
        !self.span.is_empty() && self.is_tight()
    }

    /// How far into the stream the buffer may be filled, if the budget sets a limit.
    pub fn ceiling(&self) -> Option<usize> {
        self.is_tight().then(|| self.span.end.max(self.span.start.saturating_add(RESERVE)))
    }

    /// The stream has been put in the buffer up to `end`.
    pub fn extend(&mut self, end: usize) {
        self.set(self.span.start..self.span.end.max(end));
    }

    /// The buffer has been released, with the stream at `position`.
    pub fn release(&mut self, position: usize) {
        self.set(position..position);
    }

    fn set(&mut self, span: Range<usize>) {
        let cost = |span: &Range<usize>| span.len().min(CAPACITY).next_multiple_of(PAGE);
        // A busy stream soon costs all that it can, and then no longer touches the shared word.
        let change = cost(&span).wrapping_sub(cost(&self.span));
        if change != 0 {
            self.budget.used.fetch_add(change, Ordering::Relaxed);
        }
        self.span = span;
    }
}

impl Drop for Footprint {
    fn drop(&mut self) {
        self.release(0);
    }
}
