//! Limits the number of concurrent clients of one kind.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use anyhow::{Result, anyhow};

/// A counting semaphore that fails instead of waiting.
pub struct Semaphore {
    taken: AtomicUsize,
    limit: usize,
    /// The plural noun for these clients, for the error message.
    kind: &'static str,
}

/// One client's share of a [`Semaphore`]. Dropping it releases the share.
pub struct Permit(&'static Semaphore);

impl Semaphore {
    pub const fn new(limit: usize, kind: &'static str) -> Self {
        Self { taken: AtomicUsize::new(0), limit, kind }
    }

    pub fn take(&'static self) -> Result<Permit> {
        let Self { taken, limit, kind } = self;
        let took =
            taken.fetch_update(Relaxed, Relaxed, |taken| (taken < *limit).then_some(taken + 1));
        took.map(|_| Permit(self))
            .map_err(|_| anyhow!("the node is serving {limit} other {kind}: try again"))
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.0.taken.fetch_sub(1, Relaxed);
    }
}
