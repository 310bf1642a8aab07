//! The tail loss probe (RFC 8985 §7): one segment, sent after two round trips of silence, whose
//! acknowledgment lets RACK find losses without a retransmission timeout.

use std::time::Duration;

use crate::base::{
    rtt::MAX_ACK_DELAY,
    sequence::{Sequence, Span},
    time::Instant,
};

/// Added to the probe timeout, so that scheduling delays on a very short path cause few probes.
const SLACK: Duration = Duration::from_millis(2);

#[derive(Debug, Clone, Copy)]
struct Probe {
    /// TLP.end_seq.
    end: Sequence,
    /// When the probe was sent, if it was a retransmission (TLP.is_retrans).
    retransmitted_at: Option<Instant>,
}

/// The probe timer, and the probe that is outstanding.
#[derive(Debug)]
pub struct TailLossProbe {
    pub deadline: Instant,
    probe: Option<Probe>,
}

impl TailLossProbe {
    pub fn new() -> Self {
        Self { deadline: Instant::NEVER, probe: None }
    }

    /// Starts the timer, unless a probe is outstanding (RFC 8985 §7.2).
    pub fn schedule(&mut self, now: Instant, rtt: Duration, is_one_segment: bool, rto_at: Instant) {
        if self.probe.is_none() {
            let delay = if is_one_segment { MAX_ACK_DELAY } else { SLACK };
            self.deadline = rto_at.min(now + 2 * rtt + delay);
        }
    }

    pub fn on_probe(&mut self, end: Sequence, retransmitted_at: Option<Instant>) {
        *self = Self { deadline: Instant::NEVER, probe: Some(Probe { end, retransmitted_at }) };
    }

    /// Returns whether an ACK shows that the probe has repaired a loss (RFC 8985 §7.4.2).
    /// `is_bare_duplicate` means a duplicate ACK without SACK blocks.
    pub fn on_ack(
        &mut self,
        ack: Sequence,
        dsack: Option<&Span>,
        echoed: Option<Instant>,
        is_bare_duplicate: bool,
    ) -> bool {
        let Some(probe) = self.probe.filter(|probe| ack >= probe.end) else { return false };
        let was_needed = probe.retransmitted_at.is_some_and(|sent_at| {
            dsack.is_none_or(|span| span.end != probe.end)
                && echoed.is_none_or(|echoed| echoed > sent_at)
                && !is_bare_duplicate
        });
        // At exactly the probe's end, a D-SACK may still follow.
        if !was_needed || ack > probe.end {
            self.probe = None;
        }
        was_needed && ack > probe.end
    }

    /// Drops the outstanding probe, because a recovery has taken over the response to loss.
    pub fn forget_probe(&mut self) {
        self.probe = None;
    }
}
