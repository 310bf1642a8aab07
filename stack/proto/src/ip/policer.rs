//! Control plane policing: a rate limit for each kind of packet that is expensive to process.
//!
//! Such a packet costs as much as 10 to 100 forwarded ones, so a small flood of them would fill the
//! receive queue and cause transit traffic to be lost. The limits apply only while there is transit
//! traffic to protect and the worker has recently fallen behind.

use std::{net::Ipv6Addr, time::Duration};

use rand::Rng;

use crate::base::{fair_limiter::FairRateLimiter, time::Instant, token_bucket::TokenBucket};

/// How long the limits stay in force after a forwarded packet, and after a full batch.
const HOLD_TIME: Duration = Duration::from_secs(1);
/// The burst, and the rate of the exceptions for fairness, are the rate divided by this.
const BURST_DIVISOR: u32 = 10;
/// This many full batches of transit traffic in a row show that a receive queue is filling.
const BACKLOG_BATCHES: u32 = 4;
const BACKLOG_HOLD_TIME: Duration = Duration::from_millis(1);
/// While a receive queue is filling, the burst is the rate divided by this. At the default rate, a
/// longer burst would overflow the queue.
const BACKLOG_BURST_DIVISOR: u32 = 1250;
const MIN_BURST: u32 = 16;
/// New connections and fragments are ordinary transit traffic, so their rate is this many times higher.
const TRACKING_RATE_FACTOR: u32 = 5;

/// The kinds of packet that have separate limits, so that a flood of one does not starve another.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Class {
    /// A Neighbor Solicitation from a neighbor that is in use.
    KnownNeighbor,
    NeighborSolicitation,
    NeighborAdvertisement,
    RouterSolicitation,
    RouterAdvertisement,
    Redirect,
    /// Any other ICMPv6 message for the node.
    Icmp,
    /// A packet for the node that has an extension header, such as a fragment.
    ExtensionHeader,
    Syn,
    /// A transit packet whose next hop is being resolved.
    Resolving,
    /// A transit packet that would start address resolution.
    Unresolved,
    /// A packet that the filter has passed, and whose connection is not yet tracked.
    NewConnection,
    /// Any fragment, while connections are tracked.
    Fragment,
    /// A transit packet that exceeds the MTU.
    TooBig,
    /// A transit packet that causes any other ICMPv6 error.
    Error,
}

const CLASSES: usize = Class::Error as usize + 1;

/// One worker's limits.
pub(crate) struct Policer {
    buckets: [TokenBucket; CLASSES],
    fair_limiter: FairRateLimiter,
    backlog_burst: u32,
    forwarding_until: Instant,
    behind_until: Instant,
    backlog_until: Instant,
    /// The number of consecutive batches of transit traffic that were full.
    full_batches: u32,
}

impl Policer {
    /// Returns a policer that admits `rate` packets per second of each class.
    pub fn new(rate: u32) -> Self {
        let bucket = |rate: u32| TokenBucket::new(rate, (rate / BURST_DIVISOR).max(MIN_BURST));
        let mut buckets = std::array::from_fn(|_| bucket(rate));
        for class in [Class::NewConnection, Class::Fragment] {
            buckets[class as usize] = bucket(rate.saturating_mul(TRACKING_RATE_FACTOR));
        }
        Self {
            buckets,
            fair_limiter: FairRateLimiter::new(rate / BURST_DIVISOR, MIN_BURST),
            backlog_burst: (rate / BACKLOG_BURST_DIVISOR).max(MIN_BURST),
            forwarding_until: Instant::START,
            behind_until: Instant::START,
            backlog_until: Instant::START,
            full_batches: 0,
        }
    }

    /// Records a received batch: whether it was full, and whether the fast path forwarded any of it.
    #[inline]
    pub fn note_batch(&mut self, now: Instant, is_full: bool, has_transit: bool) {
        if is_full {
            self.behind_until = now + HOLD_TIME;
        }
        if has_transit {
            self.forwarding_until = now + HOLD_TIME;
            self.full_batches = if is_full { self.full_batches.saturating_add(1) } else { 0 };
            if self.full_batches >= BACKLOG_BATCHES {
                self.backlog_until = now + BACKLOG_HOLD_TIME;
            }
        }
    }

    /// Returns whether the limits are in force.
    #[inline]
    pub fn is_active(&self, now: Instant) -> bool {
        now < self.forwarding_until && now < self.behind_until
    }

    /// Returns whether a packet is within the rate of its class.
    #[inline]
    pub fn take_token(&mut self, now: Instant, class: Class) -> bool {
        let bucket = &mut self.buckets[class as usize];
        match now < self.backlog_until {
            true => bucket.take_within(now, self.backlog_burst),
            false => bucket.take(now),
        }
    }

    /// Returns whether to process a packet from `sender` although it has exceeded the rate. `subject`
    /// is the address that a repeated request would have in common with this one.
    #[inline]
    pub fn makes_exception(
        &mut self,
        now: Instant,
        rng: &mut impl Rng,
        sender: Ipv6Addr,
        subject: Ipv6Addr,
    ) -> bool {
        self.fair_limiter.admits(now, rng, sender, subject)
    }

    /// Starts to load what [`Self::makes_exception`] will read for `subject`.
    #[inline]
    pub fn prefetch(&self, subject: Ipv6Addr) {
        self.fair_limiter.prefetch(subject);
    }
}
