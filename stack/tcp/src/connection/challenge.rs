//! The limit on acknowledgments of unacceptable segments (RFC 5961 §7).
//!
//! Each connection has a limit of its own, because a shared one would let an attacker observe
//! other connections through it.

use std::time::Duration;

use crate::base::time::Instant;

const INTERVAL: Duration = Duration::from_millis(500);
const ACKS_PER_INTERVAL: u8 = 10;

/// The count of such acknowledgments in the current interval.
#[derive(Debug, Default)]
pub struct ChallengeLimit {
    interval_end: Instant,
    sent: u8,
}

impl ChallengeLimit {
    /// Returns whether one more may be sent, and counts it.
    pub fn take(&mut self, now: Instant) -> bool {
        if self.interval_end <= now {
            (self.interval_end, self.sent) = (now + INTERVAL, 0);
        }
        self.sent = self.sent.saturating_add(1);
        self.sent <= ACKS_PER_INTERVAL
    }
}
