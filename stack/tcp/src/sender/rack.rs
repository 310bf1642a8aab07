//! RACK (RFC 8985 §6): data is lost if data that was sent later has arrived, and the time allowed
//! for reordering has passed.

use std::time::Duration;

use super::scoreboard::{Entry, Scoreboard};
use crate::base::{
    rtt::RttEstimator,
    sequence::{Sequence, Span},
    time::Instant,
};

/// The number of recoveries for which a widened reordering window is kept.
const PERSISTENCE: u8 = 16;

/// The per-connection variables of RFC 8985 §5.3.
#[derive(Debug, Default)]
pub struct Rack {
    /// RACK.xmit_ts and RACK.end_seq: the latest transmission that is known to have arrived.
    latest: (Instant, Sequence),
    /// RACK.rtt.
    rtt: Duration,
    /// RACK.fack.
    highest_delivered: Sequence,
    reordering_seen: bool,
    /// RACK.dsack_round.
    dsack_round: Sequence,
    /// RACK.reo_wnd_mult, less one.
    widenings: u8,
    /// RACK.reo_wnd_persist.
    persistence: u8,
}

impl Rack {
    /// Takes an entry that has been acknowledged (steps 2 and 3). The entries of one ACK must come
    /// in ascending order. `echoed` is a time before which the ACK's trigger was sent.
    pub fn on_delivered(
        &mut self,
        now: Instant,
        entry: &Entry,
        echoed: Option<Instant>,
        min_rtt: Duration,
    ) {
        self.reordering_seen |= entry.end < self.highest_delivered && !entry.is_retransmission;
        self.highest_delivered = self.highest_delivered.max(entry.end);
        let rtt = now - entry.sent_at;
        let is_for_earlier_copy = rtt < min_rtt || echoed.is_some_and(|it| it <= entry.sent_at);
        if !(entry.is_retransmission && is_for_earlier_copy) && entry.order() > self.latest {
            (self.latest, self.rtt) = (entry.order(), rtt);
        }
    }

    /// Widens the reordering window after a needless retransmission, once a round trip (step 4).
    pub fn on_dsack(&mut self, outstanding: &Span) {
        self.reordering_seen = true;
        if outstanding.start >= self.dsack_round {
            (self.dsack_round, self.persistence) = (outstanding.end, PERSISTENCE);
            self.widenings = self.widenings.saturating_add(1);
        }
    }

    /// Takes the news that a recovery was needless because data was only late.
    pub fn on_reordering(&mut self) {
        self.reordering_seen = true;
    }

    pub fn on_recovery_end(&mut self) {
        self.persistence = self.persistence.saturating_sub(1);
        if self.persistence == 0 {
            self.widenings = 0;
        }
    }

    /// Returns RACK.reo_wnd (step 4). `is_loss_likely` means that a recovery is under way or that
    /// three segments have been SACKed.
    pub fn reordering_window(&self, rtt: &RttEstimator, is_loss_likely: bool) -> Duration {
        if is_loss_likely && !self.reordering_seen {
            return Duration::ZERO;
        }
        let window = rtt.minimum() * (u32::from(self.widenings) + 1) / 4;
        window.min(rtt.smoothed().unwrap_or_default())
    }

    /// Returns the time after which `entry` is overdue.
    pub fn expiry(&self, entry: &Entry, window: Duration) -> Instant {
        entry.sent_at + self.rtt + window
    }

    /// Marks the overdue entries as lost (step 5). Returns the span from the lowest to the highest
    /// of them, and the deadline of the reordering timer.
    pub fn detect_losses(
        &self,
        now: Instant,
        scoreboard: &mut Scoreboard,
        window: Duration,
    ) -> (Option<Span>, Instant) {
        let mut lost: Option<Span> = None;
        while let Some(entry) = scoreboard.oldest_in_flight().filter(|it| it.order() < self.latest)
        {
            if self.expiry(&entry, window) > now {
                return (lost, self.expiry(&entry, window));
            }
            scoreboard.mark_lost(entry.span());
            let known = lost.unwrap_or(entry.span());
            lost = Some(known.start.min(entry.start)..known.end.max(entry.end));
        }
        (lost, Instant::NEVER)
    }
}
