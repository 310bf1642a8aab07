//! The token bucket of a `limit` statement.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::model::{Limit, LimitUnit};

const DEFAULT_BURST: u32 = 5;
const NANOS_PER_SECOND: u128 = 1_000_000_000;

/// A token bucket with Linux's arithmetic, in which a token is a nanosecond. Its whole state is one
/// word, so the workers share it without a lock. It has a cache line to itself.
#[repr(align(64))]
pub(crate) struct Bucket {
    /// The time at which the bucket is full again.
    full_at: AtomicU64,
    capacity: u64,
    packet_cost: u64,
    limit: Limit,
}

impl Bucket {
    pub fn new(limit: Limit) -> Self {
        let packet_cost = cost(&limit, 1);
        let capacity = match (limit.unit, limit.burst) {
            (LimitUnit::Packets, 0) => packet_cost.saturating_mul(DEFAULT_BURST.into()),
            (LimitUnit::Packets, burst) => packet_cost.saturating_mul(burst.into()),
            (LimitUnit::Bytes, burst) => cost(&limit, limit.rate.saturating_add(burst.into())),
        };
        Self { full_at: AtomicU64::new(0), capacity, packet_cost, limit }
    }

    /// Returns whether a packet of `length` bytes goes on through its rule. The packet's tokens are
    /// taken only if `takes_tokens`.
    pub fn admits(&self, now: u64, length: usize, takes_tokens: bool) -> bool {
        let cost = match self.limit.unit {
            LimitUnit::Packets => self.packet_cost,
            LimitUnit::Bytes => cost(&self.limit, length as u64),
        };
        let take = |full_at: u64| {
            full_at.max(now).checked_add(cost).filter(|full_at| full_at - now <= self.capacity)
        };
        let has_tokens = if takes_tokens {
            self.full_at.fetch_update(Relaxed, Relaxed, take).is_ok()
        } else {
            take(self.full_at.load(Relaxed)).is_some()
        };
        has_tokens != self.limit.is_over
    }
}

/// Returns the time in which the bucket gains `amount` packets or bytes.
fn cost(limit: &Limit, amount: u64) -> u64 {
    let nanos = (u128::from(limit.period) * NANOS_PER_SECOND).saturating_mul(amount.into());
    (nanos / u128::from(limit.rate)).try_into().unwrap_or(u64::MAX)
}
