//! The rate limit on ICMPv6 errors (RFC 4443 §2.4 f). One sender cannot use it up for all others.

use std::net::Ipv6Addr;

use rand::Rng;

use crate::{
    base::{fair_limiter::FairRateLimiter, time::Instant, token_bucket::TokenBucket},
    config::IcmpConfig,
};

/// Each of the fair limiter's two classes gets this fraction (one tenth) of the rate and the burst.
const SHARE: u32 = 10;

/// One worker's budget of ICMPv6 errors.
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

    /// Returns whether an error may be sent to `sender`. An error that the fair limiter admits
    /// still takes a token, so the total rate holds.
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
