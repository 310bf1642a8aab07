//! Pacing: spreading a window of data over a round trip, with a token bucket.

use std::time::Duration;

use crate::base::time::Instant;

/// The sender waits until it may send this long at the pacing rate, so that a fast path gets large
/// GSO packets and few timers.
const QUANTUM: f64 = 0.001;
/// The bucket holds this long at the pacing rate, so that a late timer costs no throughput.
const DEPTH: f64 = 0.004;
/// The bucket holds at least the initial window.
const MIN_DEPTH_SEGMENTS: u64 = 10;

/// A token bucket that counts bytes.
#[derive(Debug)]
pub struct Pacer {
    tokens: f64,
    refilled_at: Instant,
}

impl Pacer {
    pub fn new() -> Self {
        Self { tokens: f64::INFINITY, refilled_at: Instant::default() }
    }

    /// Returns how many of `wanted` bytes may be sent now at `rate` bytes a second, or else when
    /// to ask again. Less than `wanted` is always a whole number of segments.
    pub fn admit(
        &mut self,
        now: Instant,
        wanted: u64,
        rate: f64,
        mss: u64,
    ) -> Result<u64, Instant> {
        let elapsed = now - std::mem::replace(&mut self.refilled_at, now);
        let depth = (rate * DEPTH).max((MIN_DEPTH_SEGMENTS * mss) as f64);
        self.tokens = depth.min(self.tokens + rate * elapsed.as_secs_f64());
        let least = wanted.min(((rate * QUANTUM) as u64 / mss).max(2).saturating_mul(mss));
        match self.tokens as u64 {
            tokens if tokens >= wanted => Ok(wanted),
            tokens if tokens >= least => Ok(tokens / mss * mss),
            _ => {
                let wait = (least as f64 - self.tokens) / rate;
                Err(now + Duration::from_micros((wait * 1e6) as u64 + 1))
            }
        }
    }

    pub fn on_send(&mut self, bytes: u64) {
        self.tokens = (self.tokens - bytes as f64).max(0.0);
    }
}
