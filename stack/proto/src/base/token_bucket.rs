//! A token bucket.

use std::time::Duration;

use super::time::Instant;

/// A token bucket (RFC 4443 §2.4 f), stored as the time at which it will be full again.
#[derive(Debug)]
pub(crate) struct TokenBucket {
    /// The nanoseconds that one token takes to refill, or `None` if the rate is zero.
    interval: Option<u64>,
    burst: u32,
    full_at: Instant,
}

impl TokenBucket {
    pub fn new(per_second: u32, burst: u32) -> Self {
        let interval = Duration::from_secs(1).checked_div(per_second).map(nanos);
        Self { interval, burst, full_at: Instant::START }
    }

    pub fn one_every(interval: Duration, burst: u32) -> Self {
        Self { interval: Some(nanos(interval)), burst, full_at: Instant::START }
    }

    /// Returns when the next token is available.
    pub fn next_token(&self) -> Instant {
        self.interval.map_or(Instant::NEVER, |interval| {
            let full_at = self.full_at.as_nanos().saturating_add(interval);
            Instant::from_nanos(full_at.saturating_sub(interval.saturating_mul(self.burst.into())))
        })
    }

    /// Takes a token if there is one.
    #[inline]
    pub fn take(&mut self, now: Instant) -> bool {
        self.take_within(now, self.burst)
    }

    /// Takes a token if there would be one in a bucket that holds only `burst`.
    #[inline]
    pub fn take_within(&mut self, now: Instant, burst: u32) -> bool {
        let Some(interval) = self.interval else { return false };
        let full_at = self.full_at.max(now).as_nanos().saturating_add(interval);
        let allowed = full_at - now.as_nanos() <= interval.saturating_mul(burst.into());
        if allowed {
            self.full_at = Instant::from_nanos(full_at);
        }
        allowed
    }

    /// Takes a token in advance, which delays the next one.
    pub fn borrow(&mut self) {
        self.full_at += Duration::from_nanos(self.interval.unwrap_or_default());
    }
}

fn nanos(duration: Duration) -> u64 {
    duration.as_nanos().try_into().unwrap_or(u64::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_passes_and_then_the_rate() {
        let mut bucket = TokenBucket::new(10, 5);
        let mut taken = |millis| {
            let now = Instant::START + Duration::from_millis(millis);
            (0..100).filter(|_| bucket.take(now)).count()
        };
        assert_eq!([taken(0), taken(99), taken(300), taken(60_000)], [5, 0, 3, 5]);
        assert!(!TokenBucket::new(0, 5).take(Instant::START));
    }
}
