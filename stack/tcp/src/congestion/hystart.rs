//! HyStart++ (RFC 9406): leaving the first slow start when the round-trip time rises, before the
//! bottleneck's queue overflows.

use std::time::Duration;

use crate::base::sequence::{Sequence, Span};

// The constants of RFC 9406 §4.3.
const MIN_RTT_THRESH: Duration = Duration::from_millis(4);
const MAX_RTT_THRESH: Duration = Duration::from_millis(16);
const MIN_RTT_DIVISOR: u32 = 8;
const N_RTT_SAMPLE: u32 = 8;
const CSS_GROWTH_DIVISOR: u64 = 4;
const CSS_ROUNDS: u32 = 5;

#[derive(Debug, Clone, Copy, Default)]
enum Phase {
    #[default]
    SlowStart,
    /// Conservative Slow Start, with the minimum RTT that began it and the rounds that have ended.
    Conservative { baseline: Duration, rounds: u32 },
}

/// The round-trip times of the current and the last round of slow start.
#[derive(Debug, Clone, Copy, Default)]
pub struct HyStart {
    phase: Phase,
    window_end: Sequence,
    last_round_minimum: Option<Duration>,
    round_minimum: Option<Duration>,
    samples: u32,
}

impl HyStart {
    /// Takes an ACK of `acked` bytes that leaves `outstanding` unacknowledged (RFC 9406 §4.2).
    /// Returns the growth of the window, or `None` when slow start is over.
    pub fn on_ack(&mut self, acked: u64, outstanding: &Span, rtt: Option<Duration>) -> Option<u64> {
        if outstanding.start > self.window_end {
            self.window_end = outstanding.end;
            (self.last_round_minimum, self.samples) = (self.round_minimum.take(), 0);
            if let Phase::Conservative { rounds, .. } = &mut self.phase {
                *rounds += 1;
            }
        }
        if let Some(rtt) = rtt {
            self.sample(rtt);
        }
        match self.phase {
            Phase::SlowStart => Some(acked),
            Phase::Conservative { rounds: CSS_ROUNDS.., .. } => None,
            Phase::Conservative { .. } => Some(acked / CSS_GROWTH_DIVISOR),
        }
    }

    fn sample(&mut self, rtt: Duration) {
        let minimum = self.round_minimum.map_or(rtt, |minimum| minimum.min(rtt));
        self.round_minimum = Some(minimum);
        self.samples += 1;
        let threshold =
            |last: Duration| (last / MIN_RTT_DIVISOR).clamp(MIN_RTT_THRESH, MAX_RTT_THRESH);
        match (self.phase, self.last_round_minimum) {
            _ if self.samples < N_RTT_SAMPLE => {}
            (Phase::SlowStart, Some(last)) if minimum >= last + threshold(last) => {
                self.phase = Phase::Conservative { baseline: minimum, rounds: 0 };
            }
            // The rise was jitter, not a queue.
            (Phase::Conservative { baseline, .. }, _) if minimum < baseline => {
                self.phase = Phase::SlowStart;
            }
            _ => {}
        }
    }
}
