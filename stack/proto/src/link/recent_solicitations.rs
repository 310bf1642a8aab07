//! The targets of recent Neighbor Solicitations, which a worker can test for without a lock.

use std::{
    net::Ipv6Addr,
    sync::atomic::{AtomicU32, Ordering},
};

use crate::base::hash::{GOLDEN, mix};

/// A target is remembered for this many later solicitations, on average.
const SLOTS: usize = 1 << 14;

/// A lossy set of addresses. It only decides priority, so a wrong answer breaks no rule.
pub(crate) struct RecentSolicitations(Box<[AtomicU32]>);

impl Default for RecentSolicitations {
    fn default() -> Self {
        Self((0..SLOTS).map(|_| AtomicU32::new(0)).collect())
    }
}

impl RecentSolicitations {
    pub fn insert(&self, target: Ipv6Addr) {
        let (slot, fingerprint) = self.locate(target);
        slot.store(fingerprint, Ordering::Relaxed);
    }

    #[inline]
    pub fn contains(&self, target: Ipv6Addr) -> bool {
        let (slot, fingerprint) = self.locate(target);
        slot.load(Ordering::Relaxed) == fingerprint
    }

    /// Removes `target`, and returns whether it was there.
    #[inline]
    pub fn take(&self, target: Ipv6Addr) -> bool {
        let (slot, fingerprint) = self.locate(target);
        slot.load(Ordering::Relaxed) == fingerprint
            && slot.swap(0, Ordering::Relaxed) == fingerprint
    }

    #[inline]
    fn locate(&self, target: Ipv6Addr) -> (&AtomicU32, u32) {
        let bits = target.to_bits();
        let hash = mix(mix((bits >> 64) as u64, GOLDEN) ^ bits as u64, GOLDEN);
        (&self.0[hash as usize % SLOTS], (hash >> 32) as u32 | 1)
    }
}
