//! Congestion control: how much may be in flight, and how fast it may be sent.

mod cubic;
mod hystart;
mod pacing;
mod prr;
mod undo;

use std::time::Duration;

use cubic::Cubic;
pub use cubic::Growth;
use pacing::Pacer;
use prr::Prr;
use undo::Undo;

use crate::base::{
    sequence::{Sequence, Span},
    time::Instant,
};

/// The initial window, in segments (RFC 6928).
pub const INITIAL_SEGMENTS: u64 = 10;
/// The pacing rate as a multiple of a window for each round trip. Early in slow start it must let
/// the window double.
const SLOW_START_GAIN: f64 = 2.0;
const AVOIDANCE_GAIN: f64 = 1.2;

/// The response to congestion that is under way. Each lasts until `end` is acknowledged.
#[derive(Debug, Clone, Copy)]
enum Phase {
    Open,
    /// The window is being reduced because of ECN-Echo, and nothing has been lost.
    Reducing {
        end: Sequence,
        prr: Prr,
    },
    FastRecovery {
        end: Sequence,
        prr: Prr,
    },
    /// Slow start after a retransmission timeout.
    TimeoutRecovery {
        end: Sequence,
    },
}

/// The fullest use of the window in the last round trip. A window that is not used must not grow
/// (RFC 9438 §4.6).
#[derive(Debug, Default)]
struct Usage {
    /// The record is replaced once this is acknowledged.
    end: Sequence,
    most_in_flight: u64,
    was_full: bool,
}

/// The congestion controller of one connection.
#[derive(Debug)]
pub struct Congestion {
    /// The sender's maximum segment size.
    pub mss: u64,
    /// Whether the peer is yet to be told of a reduction with the CWR flag (RFC 3168 §6.1.2).
    pub owes_cwr: bool,
    cubic: Cubic,
    phase: Phase,
    /// SND.NXT at the last reduction. ECN-Echo for earlier data is not a new event.
    reduced_at: Sequence,
    usage: Usage,
    pacer: Pacer,
    undo: Option<Box<Undo>>,
}

impl Congestion {
    pub fn new(mss: u64, segments: u64) -> Self {
        Self {
            mss,
            owes_cwr: false,
            cubic: Cubic::new(segments * mss),
            phase: Phase::Open,
            reduced_at: 0,
            usage: Usage::default(),
            pacer: Pacer::new(),
            undo: None,
        }
    }

    pub fn window(&self) -> u64 {
        self.cubic.window
    }

    pub fn threshold(&self) -> u64 {
        self.cubic.threshold
    }

    /// Lets slow start run up to `threshold` again, after losses that were not congestion.
    pub fn restore_threshold(&mut self, threshold: u64) {
        if matches!(self.phase, Phase::Open) {
            self.cubic.threshold = self.cubic.threshold.max(threshold);
        }
    }

    pub fn is_recovering(&self) -> bool {
        matches!(self.phase, Phase::FastRecovery { .. } | Phase::TimeoutRecovery { .. })
    }

    pub fn is_recovering_from_timeout(&self) -> bool {
        matches!(self.phase, Phase::TimeoutRecovery { .. })
    }

    /// Returns how many of `wanted` bytes may be sent now, with `pipe` bytes in flight. Otherwise
    /// returns when to ask again, which is never if only an ACK can make room.
    pub fn admit(
        &mut self,
        now: Instant,
        wanted: u64,
        pipe: u64,
        outstanding: &Span,
        rtt: Option<Duration>,
    ) -> Result<u64, Instant> {
        let room = self.window().max(self.mss).saturating_sub(pipe);
        let allowed = if wanted <= room { wanted } else { room / self.mss * self.mss };
        let admitted = match rtt.filter(|rtt| !rtt.is_zero()) {
            _ if allowed == 0 => Err(Instant::NEVER),
            Some(rtt) => {
                let is_early = self.window() < self.threshold() / 2;
                let gain = if is_early { SLOW_START_GAIN } else { AVOIDANCE_GAIN };
                let rate = gain * self.window().max(self.mss) as f64 / rtt.as_secs_f64();
                self.pacer.admit(now, allowed, rate, self.mss)
            }
            None => Ok(allowed),
        };
        // A sender that waits for the pacer would otherwise have filled the window.
        if admitted.is_err() && (allowed == 0 || pipe >= self.window() / 2) {
            self.usage = Usage { end: outstanding.end, most_in_flight: pipe, was_full: true };
        }
        admitted
    }

    /// Records a transmission of `bytes`, which leaves `pipe` bytes in flight.
    pub fn on_send(&mut self, bytes: u64, pipe: u64, outstanding: &Span) {
        self.pacer.on_send(bytes);
        if let Phase::Reducing { prr, .. } | Phase::FastRecovery { prr, .. } = &mut self.phase {
            prr.on_send(bytes);
        }
        let was_full = pipe + self.mss > self.window();
        let is_fuller = !self.usage.was_full && pipe > self.usage.most_in_flight;
        if was_full || is_fuller || outstanding.start >= self.usage.end {
            self.usage = Usage { end: outstanding.end, most_in_flight: pipe, was_full };
        }
    }

    pub fn on_retransmit(&mut self, now: Instant, span: &Span) {
        if self.is_recovering()
            && let Some(undo) = &mut self.undo
        {
            undo.on_retransmit(now, span);
        }
    }

    /// Halves the window for each retransmission timeout that the sender has been idle, down to
    /// the initial window (RFC 5681 §4.1, RFC 2861 §3).
    pub fn on_resume(&mut self, now: Instant, idle: Duration, timeout: Duration) {
        let halvings = (idle.as_nanos() / timeout.as_nanos()).min(63) as u32;
        let (window, initial) = (self.window(), INITIAL_SEGMENTS * self.mss);
        self.cubic.skip_to(now);
        if halvings > 0 && window > initial {
            self.cubic.threshold = self.threshold().max(window / 4 * 3);
            self.cubic.restart((window >> halvings).max(initial));
            self.undo = None;
        }
    }

    /// Ends the current phase if `ack` completes it. Returns whether a loss recovery has ended.
    pub fn finish_phase(&mut self, ack: Sequence) -> bool {
        let was_recovering = self.is_recovering();
        match self.phase {
            Phase::Reducing { end, .. } | Phase::FastRecovery { end, .. } if ack >= end => {
                (self.phase, self.cubic.window) = (Phase::Open, self.threshold());
            }
            Phase::TimeoutRecovery { end } if ack >= end => self.phase = Phase::Open,
            _ => {}
        }
        was_recovering && !self.is_recovering()
    }

    /// Sets the window after an ACK. For `is_safe`, see [`Prr::on_ack`].
    pub fn on_ack(&mut self, ack: &Growth, pipe: u64, is_safe: bool) {
        let Self { cubic, usage, mss, .. } = self;
        if let Phase::Reducing { prr, .. } | Phase::FastRecovery { prr, .. } = &mut self.phase {
            cubic.window = pipe + prr.on_ack(ack.acked, is_safe, pipe, cubic.threshold, *mss);
        } else if usage.was_full
            || (cubic.is_in_slow_start() && cubic.window < 2 * usage.most_in_flight)
        {
            cubic.grow(ack, *mss);
        } else {
            cubic.skip_to(ack.now);
        }
    }

    fn reduce(&mut self, end: Sequence, can_undo: bool) -> Prr {
        self.undo = can_undo.then(|| Box::new(Undo::new(self.cubic)));
        self.cubic.reduce(self.mss);
        (self.owes_cwr, self.reduced_at) = (true, end);
        Prr::new(self.window())
    }

    /// Begins fast recovery, which lasts until `end` is acknowledged.
    pub fn on_loss(&mut self, end: Sequence, can_undo: bool) {
        let prr = match self.phase {
            // The window is reduced only once for each round trip.
            Phase::Reducing { prr, .. } => prr,
            _ => self.reduce(end, can_undo),
        };
        self.phase = Phase::FastRecovery { end, prr };
    }

    /// Responds to a loss that a tail loss probe has already repaired (RFC 8985 §7.4.2).
    pub fn on_repaired_loss(&mut self, end: Sequence) {
        if matches!(self.phase, Phase::Open) {
            self.reduce(end, false);
            self.cubic.window = self.threshold();
        }
    }

    /// Responds to ECN-Echo (RFC 3168 §6.1.2). Returns whether a reduction has begun.
    pub fn on_ecn_echo(&mut self, outstanding: &Span) -> bool {
        // Congestion is certain, whatever becomes of the retransmissions.
        self.undo = None;
        let is_new = matches!(self.phase, Phase::Open) && outstanding.start > self.reduced_at;
        if is_new {
            let end = outstanding.end;
            self.phase = Phase::Reducing { end, prr: self.reduce(end, false) };
        }
        is_new
    }

    /// Responds to a retransmission timeout (RFC 5681 §3.1).
    pub fn on_timeout(&mut self, end: Sequence) {
        match self.phase {
            Phase::Open => _ = self.reduce(end, true),
            Phase::TimeoutRecovery { .. } => {}
            _ => self.undo = None,
        }
        self.cubic.restart(self.mss);
        self.phase = Phase::TimeoutRecovery { end };
    }

    /// Undoes the last reduction if an ACK proves it needless (RFC 9438 §4.9). Returns whether it
    /// did.
    ///
    /// `advance` is the ACK's number and echoed time if it advanced SND.UNA, `duplicate` is its
    /// D-SACK block, and `has_losses` tells whether any data still waits for retransmission.
    pub fn try_undo(
        &mut self,
        advance: Option<(Sequence, Option<Instant>)>,
        duplicate: Option<&Span>,
        has_losses: bool,
    ) -> bool {
        let timed_out = self.is_recovering_from_timeout();
        let proven = self.undo.take_if(|undo| {
            let was_delayed = advance.is_some_and(|(ack, echoed)| undo.on_advance(ack, echoed));
            if let Some(span) = duplicate {
                undo.on_duplicate(span);
            }
            (was_delayed && timed_out) || (undo.is_proven() && (was_delayed || !has_losses))
        });
        let Some(undo) = proven else { return false };
        if self.window() < undo.saved.window || self.is_recovering() {
            self.cubic = undo.saved;
        }
        self.phase = Phase::Open;
        true
    }
}
