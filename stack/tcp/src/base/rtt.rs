//! The round-trip time and the retransmission timeout (RFC 6298).

use std::time::Duration;

use super::time::Instant;

/// The timeout before the first measurement (RFC 6298 §2.1).
const INITIAL_RTO: Duration = Duration::from_secs(1);
const MAX_RTO: Duration = Duration::from_secs(60);
/// The longest time for which a peer is expected to delay an acknowledgment. As in Linux, the
/// timeout exceeds the smoothed round-trip time by at least this much, in place of RFC 6298's
/// minimum of one second.
pub const MAX_ACK_DELAY: Duration = Duration::from_millis(200);
/// How long a minimum is remembered, so that it follows a change of route.
const MINIMUM_LIFETIME: Duration = Duration::from_secs(300);

/// The estimates of a path's round-trip time.
#[derive(Debug, Default)]
pub struct RttEstimator {
    /// SRTT.
    smoothed: Option<Duration>,
    /// RTTVAR.
    variation: Duration,
    latest: Duration,
    /// The lowest recent sample, and when it was taken.
    minimum: Option<(Duration, Instant)>,
}

impl RttEstimator {
    /// Updates SRTT and RTTVAR (RFC 6298 §2.2 and §2.3).
    pub fn update(&mut self, sample: Duration) {
        let (smoothed, variation) = match self.smoothed {
            None => (sample, sample / 2),
            Some(old) => ((old * 7 + sample) / 8, (self.variation * 3 + old.abs_diff(sample)) / 4),
        };
        (self.smoothed, self.variation, self.latest) = (Some(smoothed), variation, sample);
    }

    /// Updates the minimum. Samples from timestamps are too coarse for this.
    pub fn update_minimum(&mut self, now: Instant, sample: Duration) {
        if self.minimum.is_none_or(|(least, at)| sample <= least || now - at > MINIMUM_LIFETIME) {
            self.minimum = Some((sample, now));
        }
    }

    pub fn smoothed(&self) -> Option<Duration> {
        self.smoothed
    }

    /// Returns the time over which to pace a window. SRTT alone would slow the sender for dozens of
    /// samples after one outlier, such as a handshake that waited for Neighbor Discovery.
    pub fn for_pacing(&self) -> Option<Duration> {
        self.smoothed.map(|smoothed| smoothed.min(self.latest))
    }

    pub fn minimum(&self) -> Duration {
        self.minimum.map(|(least, _)| least).or(self.smoothed).unwrap_or_default()
    }

    /// Returns the retransmission timeout after `backoffs` consecutive expiries (RFC 6298 §5.5).
    pub fn timeout(&self, backoffs: u32) -> Duration {
        let margin = (self.variation * 4).max(MAX_ACK_DELAY);
        let base = self.smoothed.map_or(INITIAL_RTO, |smoothed| smoothed + margin);
        base.saturating_mul(1 << backoffs.min(16)).min(MAX_RTO)
    }
}
