//! When to send again. smoltcp repairs one loss in a flight, if it sees three exact duplicates of
//! an acknowledgement, and for anything else waits at least a second. This decides sooner.

use std::time::Duration;

use smoltcp::wire::{TcpRepr, TcpSeqNumber as Sequence};

use super::flow::{Flow, Sent, distance};
use crate::base::time::Instant;

/// RFC 6298 §2.1 and §2.5.
const INITIAL_TIMEOUT: Duration = Duration::from_secs(1);
pub(super) const MAX_TIMEOUT: Duration = Duration::from_secs(60);
/// What is waited beyond the round trip: time for the peer to delay an acknowledgement.
const MARGIN: Duration = Duration::from_millis(200);
/// The same once something is known to be missing: time for it to turn up out of order.
const MARGIN_AFTER_LOSS: Duration = Duration::from_millis(10);
/// Later segments that must have arrived for one to count as lost (RFC 6675 §4).
const LOSS_THRESHOLD: usize = 3;

#[derive(Debug, Clone, Copy, Default)]
enum Phase {
    #[default]
    Open,
    /// The peer has reported a gap.
    Disorder,
    /// The first missing segment of the flight that ends here has been sent again.
    Repairing(Sequence),
    /// All of that flight is being sent again.
    Resending(Sequence),
}

pub(super) struct Recovery {
    phase: Phase,
    /// SRTT and RTTVAR.
    round_trip: Option<(Duration, Duration)>,
    /// The end of the segment that is being timed, and when it was sent.
    timed: Option<(Sequence, Instant)>,
    backoff: u32,
    /// Whether the peer has reported a gap since it last acknowledged new data.
    gap_reported: bool,
    /// When the oldest segment last gave reason to wait: it was sent, or became the oldest.
    since: Instant,
}

impl Recovery {
    pub fn new() -> Self {
        let since = Instant::NEVER;
        Self {
            phase: Phase::Open,
            round_trip: None,
            timed: None,
            backoff: 0,
            gap_reported: false,
            since,
        }
    }

    /// When the flight is to be sent again.
    pub fn deadline(&self, flow: &Flow) -> Instant {
        let margin = if matches!(self.phase, Phase::Open) { MARGIN } else { MARGIN_AFTER_LOSS };
        let timeout = |(mean, deviation): (Duration, Duration)| mean + margin.max(4 * deviation);
        let timeout = self.round_trip.map_or(INITIAL_TIMEOUT, timeout);
        match flow.in_flight() {
            0 => Instant::NEVER,
            _ => self.since + timeout.saturating_mul(1 << self.backoff).min(MAX_TIMEOUT),
        }
    }

    pub fn sent(&mut self, now: Instant, flow: &Flow, sent: Sent) {
        match sent {
            Sent::New => {
                self.timed.get_or_insert((flow.highest_sent, now));
                self.since = self.since.min(now);
            }
            Sent::Again => {
                (self.timed, self.since) = (None, now);
                if matches!(self.phase, Phase::Open | Phase::Disorder) {
                    self.phase = Phase::Repairing(flow.highest_sent);
                }
            }
            Sent::Other => {}
        }
    }

    /// Takes a measured round trip (RFC 6298 §2).
    pub fn sample(&mut self, time: Duration) {
        self.round_trip = Some(self.round_trip.map_or((time, time / 2), |(mean, deviation)| {
            ((7 * mean + time) / 8, (3 * deviation + mean.abs_diff(time)) / 4)
        }));
        self.backoff = 0;
    }

    /// New data has been acknowledged. Says whether that shows a second loss in one flight.
    pub fn acknowledged(&mut self, now: Instant, flow: &Flow) -> bool {
        if let Some((_, sent)) = self.timed.take_if(|(end, _)| *end <= flow.unacknowledged) {
            self.sample(now - sent);
        }
        // The back-off is kept in case the round trip has grown (RFC 6298 §5). A gap that is now
        // filled shows a loss instead, and under heavy loss a measurement may be long in coming.
        if std::mem::take(&mut self.gap_reported) {
            self.backoff = 0;
        }
        self.since = if flow.in_flight() > 0 { now } else { Instant::NEVER };
        match self.phase {
            Phase::Repairing(end) if flow.unacknowledged < end => return true,
            Phase::Resending(end) if flow.unacknowledged < end => {}
            _ => self.phase = Phase::Open,
        }
        false
    }

    /// Reads the selective acknowledgements of `segment`. Says whether they show a first loss.
    pub fn shows_loss(&mut self, flow: &Flow, segment: &TcpRepr<'_>, segment_size: u16) -> bool {
        let blocks = segment.sack_ranges.iter().flatten();
        let beyond_gap: usize = blocks
            .map(|&(start, end)| (Sequence(start as i32), Sequence(end as i32)))
            .filter(|&(start, end)| start > flow.unacknowledged && end <= flow.highest_sent)
            .map(|(start, end)| distance(start, end))
            .sum();
        self.gap_reported |= beyond_gap > 0;
        if beyond_gap == 0 || !matches!(self.phase, Phase::Open | Phase::Disorder) {
            return false;
        }
        let lost = beyond_gap >= LOSS_THRESHOLD * usize::from(segment_size);
        self.phase = if lost { Phase::Repairing(flow.highest_sent) } else { Phase::Disorder };
        lost
    }

    /// The whole flight is about to be sent again.
    pub fn resend(&mut self, now: Instant, flow: &Flow) {
        (self.phase, self.timed, self.since) = (Phase::Resending(flow.highest_sent), None, now);
    }

    /// The deadline has passed (RFC 6298 §5.5).
    pub fn back_off(&mut self) {
        self.backoff = (self.backoff + 1).min(16);
    }
}
