//! The rate limit on ICMPv6 errors (RFC 4443 §2.4 f), which no one sender can use up for all.

use std::net::Ipv6Addr;

use rand::Rng;

use crate::{config::IcmpConfig, rate::TokenBucket, sieve::Sieve, time::Instant};

/// The part of the rate and of the burst that each of the sieve's two classes may have.
const SHARE: u32 = 10;

pub(crate) struct ErrorLimit {
    bucket: TokenBucket,
    sieve: Sieve,
}

impl ErrorLimit {
    pub fn new(IcmpConfig { error_rate, error_burst }: IcmpConfig) -> Self {
        Self {
            bucket: TokenBucket::new(error_rate, error_burst),
            sieve: Sieve::new(error_rate / SHARE, error_burst / SHARE),
        }
    }

    /// Whether `sender` may be sent an error. What the sieve admits is paid for by the others.
    pub(super) fn allows(&mut self, now: Instant, rng: &mut impl Rng, sender: Ipv6Addr) -> bool {
        if self.bucket.take(now) {
            return true;
        }
        let admitted = self.sieve.admits(now, rng, sender, sender);
        if admitted {
            self.bucket.borrow();
        }
        admitted
    }
}
