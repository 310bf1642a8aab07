//! The rate limit on ICMPv6 errors (RFC 4443 §2.4 f), which no one sender can use up for all.

use std::net::Ipv6Addr;

use rand::Rng;

use crate::{
    base::{fair_limiter::FairRateLimiter, time::Instant, token_bucket::TokenBucket},
    config::IcmpConfig,
};

/// The part of the rate and of the burst that each of the sieve's two classes may have.
const SHARE: u32 = 10;

pub(crate) struct ErrorLimit {
    bucket: TokenBucket,
    fair_limiter: FairRateLimiter,
}

impl ErrorLimit {
    pub fn new(IcmpConfig { error_rate, error_burst }: IcmpConfig) -> Self {
        Self {
            bucket: TokenBucket::new(error_rate, error_burst),
            fair_limiter: FairRateLimiter::new(error_rate / SHARE, error_burst / SHARE),
        }
    }

    /// Whether `sender` may be sent an error. What the sieve admits is paid for by the others.
    pub(super) fn allows(&mut self, now: Instant, rng: &mut impl Rng, sender: Ipv6Addr) -> bool {
        if self.bucket.take(now) {
            return true;
        }
        let admitted = self.fair_limiter.admits(now, rng, sender, sender);
        if admitted {
            self.bucket.borrow();
        }
        admitted
    }
}
