//! The sender's timers, and its choice of the next segment.

use super::{Sender, newreno::NewReno, scoreboard::BYTES_PER_ENTRY, tlp::TailLossProbe};
use crate::base::{
    sequence::{Span, length},
    time::Instant,
};

/// The most data in a GSO packet. With its headers it stays below 64 kB.
const MAX_BURST: u64 = 65_400;
/// The number of consecutive timeouts after which a PMTU black hole is suspected.
const BLACK_HOLE_TIMEOUTS: u32 = 2;
/// The segments that must follow a PMTU probe, so that its loss is noticed (RFC 4821 §7.4).
const SEGMENTS_AFTER_PROBE: u64 = 3;
/// With nothing in flight, a window of this size is used even if a segment is larger.
const USEFUL_WINDOW: u64 = 1024;

/// The reason for a transmission.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    New,
    Retransmission,
    /// An empty segment with an old sequence number, which the peer must acknowledge.
    WindowProbe,
}

/// Consecutive segments that are sent as one GSO packet.
pub struct Burst {
    pub kind: Kind,
    /// The sequence numbers, including that of a FIN.
    pub span: Span,
    pub segment_size: u16,
    pub has_fin: bool,
    /// Whether it ends with the last byte that has been written.
    pub is_push: bool,
    /// Whether it is the first new data after a window reduction.
    pub signals_reduction: bool,
}

impl Sender {
    /// Runs the timers that are due, and returns what to send next. It is recorded as sent.
    pub fn poll(&mut self, now: Instant) -> Option<Burst> {
        self.pace_at = Instant::NEVER;
        let burst =
            self.run_timers(now).or_else(|| match self.scoreboard.first_lost(self.max_burst()) {
                Some(lost) => self.retransmit(now, lost),
                None => self.send_new(now),
            });
        let waits_for_window = self.unsent() > 0 && self.pace_at == Instant::NEVER;
        if self.retransmit_at == Instant::NEVER && waits_for_window {
            self.retransmit_at = now + self.rtt.timeout(self.backoffs);
        }
        burst
    }

    fn max_burst(&self) -> u64 {
        (MAX_BURST / self.mss()).max(1) * self.mss()
    }

    fn unsent(&self) -> u64 {
        self.data_end.saturating_sub(self.outstanding.end)
    }

    /// Returns the new data that the peer's window has room for.
    fn sendable(&self) -> u64 {
        self.unsent().min(self.window.edge.saturating_sub(self.outstanding.end))
    }

    fn run_timers(&mut self, now: Instant) -> Option<Burst> {
        if self.reorder_at <= now && self.detect_losses(now) {
            self.begin_recovery();
            self.update_window(now, 0, None, false);
            self.restart_timer(now);
            self.schedule_loss_probe(now);
        }
        if self.tlp.deadline <= now {
            self.tlp.deadline = Instant::NEVER;
            if let Some(probe) = self.send_loss_probe(now) {
                return Some(probe);
            }
        }
        if self.retransmit_at > now {
            return None;
        }
        self.backoffs = self.backoffs.saturating_add(1);
        self.retransmit_at = now + self.rtt.timeout(self.backoffs);
        if self.is_window_closed() && self.queued() > 0 {
            // RFC 9293 §3.8.6.1.
            return Some(self.window_probe());
        }
        if !self.outstanding.is_empty() {
            self.time_out(now);
            return None;
        }
        // RFC 9293 §3.8.6.2.1: the override timeout, after which a small window is used.
        (self.backoffs, self.retransmit_at) = (0, Instant::NEVER);
        (self.sendable() > 0)
            .then(|| self.emit_new(now, self.sendable().min(self.mss()), self.mss()))
    }

    /// Returns a segment that makes the peer send an acknowledgment.
    pub fn window_probe(&self) -> Burst {
        let old = self.outstanding.start - 1;
        Burst {
            kind: Kind::WindowProbe,
            span: old..old,
            segment_size: self.mss() as u16,
            has_fin: false,
            is_push: false,
            signals_reduction: false,
        }
    }

    /// Handles a retransmission timeout (RFC 6298 §5, RFC 8985 §6.3).
    fn time_out(&mut self, now: Instant) {
        self.statistics.timeouts += 1;
        if self.backoffs == 1 {
            self.threshold_before_timeout = self.congestion.threshold();
        }
        let head = self.scoreboard.entries().next().filter(|it| it.start == self.outstanding.start);
        let head_size = head.map(|entry| entry.segment_size);
        if self.backoffs >= BLACK_HOLE_TIMEOUTS
            && let Some(size) = head_size
            && self.plpmtud.on_black_hole(now, size, self.threshold_before_timeout)
        {
            self.statistics.black_holes += 1;
            self.congestion.mss = self.plpmtud.segment_size().into();
        }
        match head_size {
            // Even the latest transmission has had a timeout's time to be acknowledged, or nearly.
            Some(_) => self.scoreboard.remark(|_| true),
            // The peer has discarded data that it had SACKed.
            None => self.scoreboard.reset(now, &self.outstanding),
        }
        self.congestion.on_timeout(self.outstanding.end);
        self.newreno = self.newreno.take().map(|_| NewReno::default());
        (self.tlp, self.reorder_at) = (TailLossProbe::new(), Instant::NEVER);
    }

    /// Sends new data if possible, or else the last segment again (RFC 8985 §7.3).
    fn send_loss_probe(&mut self, now: Instant) -> Option<Burst> {
        let last = self.scoreboard.entries().rfind(|entry| !entry.is_lost)?.span();
        let count = self.unsent().min(self.mss());
        let probe = if count > 0 && count <= self.sendable() {
            self.emit_new(now, count, self.mss())
        } else if last.end <= self.window.edge + u64::from(self.has_sent_fin()) {
            self.emit(
                now,
                Kind::Retransmission,
                last.start.max(last.end - self.mss())..last.end,
                self.mss(),
            )
        } else {
            return None;
        };
        self.statistics.loss_probes += 1;
        self.tlp
            .on_probe(self.outstanding.end, (probe.kind == Kind::Retransmission).then_some(now));
        self.restart_timer(now);
        Some(probe)
    }

    /// Returns how many of `wanted` bytes congestion control lets out now, if any.
    fn admit(&mut self, now: Instant, wanted: u64) -> Option<u64> {
        let (pipe, rtt) = (self.pipe(), self.rtt.for_pacing());
        let admitted = self.congestion.admit(now, wanted, pipe, &self.outstanding, rtt);
        admitted.inspect_err(|retry_at| self.pace_at = *retry_at).ok()
    }

    fn retransmit(&mut self, now: Instant, lost: Span) -> Option<Burst> {
        // A FIN needs no room in the window.
        let has_room = self.window.edge >= self.data_end || lost.start == self.data_end;
        let wanted =
            length(&(lost.start..if has_room { lost.end } else { lost.end.min(self.window.edge) }));
        if wanted == 0 {
            return None;
        }
        let count = self.admit(now, wanted)?;
        let burst =
            self.emit(now, Kind::Retransmission, lost.start..lost.start + count, self.mss());
        if lost.start == self.outstanding.start {
            self.restart_timer(now);
        }
        self.schedule_loss_probe(now);
        Some(burst)
    }

    fn send_new(&mut self, now: Instant) -> Option<Burst> {
        if self.unsent() == 0 {
            return (self.is_closed && !self.has_sent_fin())
                .then(|| self.emit_new(now, 0, self.mss()));
        }
        if self.outstanding.is_empty() {
            let idle = now - self.scoreboard.last_sent_at();
            self.congestion.on_resume(now, idle, self.rtt.timeout(0));
        }
        if let Some(size) = self.due_probe_size(now) {
            // Other data waits until the window has room for the probe (RFC 4821 §7.4).
            self.admit(now, size.next_multiple_of(self.mss())).filter(|count| *count >= size)?;
            let probe = self.emit_new(now, size, size);
            self.plpmtud.on_probe(&(probe.span.start..probe.span.start + size));
            return Some(probe);
        }
        // A device might copy the CWR flag to every segment of a GSO packet.
        let limit = if self.congestion.owes_cwr { self.mss() } else { self.max_burst() };
        let mut wanted = self.sendable().min(limit);
        if !self.may_send_partial_segment(wanted) {
            wanted -= wanted % self.mss();
        }
        let count = self.admit(now, Some(wanted).filter(|wanted| *wanted > 0)?)?;
        Some(self.emit_new(now, count, self.mss()))
    }

    /// Returns the size of a PMTU probe if one is due and its preconditions hold (RFC 4821 §7.4).
    fn due_probe_size(&mut self, now: Instant) -> Option<u64> {
        let size = u64::from(self.plpmtud.probe_size(now)?);
        let needed = size + SEGMENTS_AFTER_PROBE * self.mss();
        let is_possible = !self.congestion.is_recovering()
            && self.sendable().min(self.congestion.window()) >= needed;
        is_possible.then_some(size)
    }

    /// Whether `count` bytes may be sent although their last segment is not full-sized.
    fn may_send_partial_segment(&self, count: u64) -> bool {
        if count < self.unsent() {
            // RFC 9293 §3.8.6.2.1: avoid the silly window syndrome.
            let useful = USEFUL_WINDOW.min(self.window.largest / 2);
            return self.outstanding.is_empty() && (useful..self.mss()).contains(&count);
        }
        let is_affordable = count >= BYTES_PER_ENTRY || !self.scoreboard.is_full(&self.outstanding);
        // Nagle's algorithm (RFC 9293 §3.7.4), in Minshall's form: only an unacknowledged small
        // segment holds back the next one.
        self.is_closed
            || self.small_segment_end <= self.outstanding.start
            || (self.nodelay && is_affordable)
    }

    /// Sends the next `count` bytes, with a FIN if they are the last of a closed stream.
    fn emit_new(&mut self, now: Instant, count: u64, segment_size: u64) -> Burst {
        let (start, was_idle) = (self.outstanding.end, self.outstanding.is_empty());
        self.outstanding.end += count + u64::from(self.is_closed && count == self.unsent());
        if !count.is_multiple_of(segment_size) {
            self.small_segment_end = start + count;
        }
        let mut burst = self.emit(now, Kind::New, start..self.outstanding.end, segment_size);
        burst.signals_reduction = count > 0 && std::mem::take(&mut self.congestion.owes_cwr);
        if was_idle {
            self.backoffs = 0;
            self.restart_timer(now);
        }
        self.schedule_loss_probe(now);
        burst
    }

    fn emit(&mut self, now: Instant, kind: Kind, span: Span, segment_size: u64) -> Burst {
        let is_retransmission = kind == Kind::Retransmission;
        self.scoreboard.on_send(now, &span, segment_size as u16, is_retransmission);
        self.congestion.on_send(length(&span), self.pipe(), &self.outstanding);
        if is_retransmission {
            self.statistics.retransmitted_segments += length(&span).div_ceil(segment_size) as u32;
            self.retransmitted_end = self.retransmitted_end.max(span.end);
            self.congestion.on_retransmit(now, &span);
            self.plpmtud.on_retransmit(now, &span, self.probe_pause());
        }
        Burst {
            kind,
            segment_size: segment_size as u16,
            has_fin: span.end > self.data_end,
            is_push: span.end == self.data_end,
            signals_reduction: false,
            span,
        }
    }
}
