//! The sending half of a connection: its buffer, loss detection and the choice of what to send.
//!
//! This file has the state and the program's side. `ack` processes acknowledgments, and `transmit`
//! runs the timers and chooses the next segment.

mod ack;
mod newreno;
mod plpmtud;
mod rack;
mod scoreboard;
mod tlp;
mod transmit;
mod window;

use std::{sync::Arc, time::Duration};

pub use ack::Ack;
use newreno::NewReno;
use plpmtud::Plpmtud;
use rack::Rack;
use scoreboard::Scoreboard;
use tlp::TailLossProbe;
pub use transmit::{Burst, Kind};
use window::SendWindow;

use crate::{
    base::{
        budget::Budget,
        buffer::{Buffer, useful_size},
        rtt::RttEstimator,
        sequence::{Sequence, Span, length},
        statistics::Statistics,
        time::Instant,
    },
    congestion::{Congestion, INITIAL_SEGMENTS},
};

/// What a program may queue however small the windows are.
const MIN_QUEUE: u64 = 64 << 10;

/// What the handshake has settled for the sender.
pub struct Parameters {
    /// The segment size on a path with the minimum MTU.
    pub base_segment_size: u16,
    pub segment_size: u16,
    pub uses_sack: bool,
    /// The number of times that our SYN was retransmitted.
    pub syn_retransmissions: u32,
}

/// The send sequence variables of RFC 9293 §3.3.1, and the data that they describe.
pub struct Sender {
    /// Whether Nagle's algorithm is off.
    pub nodelay: bool,
    pub rtt: RttEstimator,
    pub statistics: Statistics,
    /// The sequence number of the first byte of the stream.
    first: Sequence,
    /// SND.UNA to SND.NXT. The buffer starts at SND.UNA.
    outstanding: Span,
    /// The sequence number after the last byte that has been written, which a FIN would have.
    data_end: Sequence,
    is_closed: bool,
    /// The end of the last segment that was less than full-sized.
    small_segment_end: Sequence,
    /// The end of the highest data that is taken to be lost to congestion.
    lost_end: Sequence,
    /// The end of the highest data that has been retransmitted.
    retransmitted_end: Sequence,
    buffer: Buffer,
    window: SendWindow,
    scoreboard: Scoreboard,
    congestion: Congestion,
    rack: Rack,
    tlp: TailLossProbe,
    /// Present if the peer does not use SACK.
    newreno: Option<NewReno>,
    plpmtud: Plpmtud,
    /// The retransmission timer, which is the persist timer while the peer's window is closed.
    retransmit_at: Instant,
    /// Its consecutive expiries.
    backoffs: u32,
    /// The slow start threshold before the first of them.
    threshold_before_timeout: u64,
    /// RACK's reordering timer.
    reorder_at: Instant,
    pace_at: Instant,
}

impl Sender {
    /// Creates a sender that is not to be used before [`Self::set_first`] and [`Self::start`].
    pub fn new(budget: &Arc<Budget>) -> Self {
        Self {
            nodelay: false,
            rtt: RttEstimator::default(),
            statistics: Statistics::default(),
            first: 0,
            outstanding: 0..0,
            data_end: 0,
            is_closed: false,
            small_segment_end: 0,
            lost_end: 0,
            retransmitted_end: 0,
            buffer: Buffer::new(budget),
            window: SendWindow::default(),
            scoreboard: Scoreboard::default(),
            congestion: Congestion::new(1, 0),
            rack: Rack::default(),
            tlp: TailLossProbe::new(),
            newreno: None,
            plpmtud: Plpmtud::new(1, 1),
            retransmit_at: Instant::NEVER,
            backoffs: 0,
            threshold_before_timeout: 0,
            reorder_at: Instant::NEVER,
            pace_at: Instant::NEVER,
        }
    }

    /// Sets the sequence number that follows our SYN.
    pub fn set_first(&mut self, first: Sequence) {
        (self.first, self.outstanding, self.data_end) = (first, first..first, first);
    }

    /// Takes the outcome of the handshake, and the sequence number and window of its last segment.
    pub fn start(&mut self, parameters: &Parameters, sequence: Sequence, window: u64) {
        // RFC 6928 §2: one lost SYN or SYN-ACK does not cost the initial window.
        let segments = if parameters.syn_retransmissions > 1 { 1 } else { INITIAL_SEGMENTS };
        self.congestion = Congestion::new(parameters.segment_size.into(), segments);
        self.plpmtud = Plpmtud::new(parameters.base_segment_size, parameters.segment_size);
        self.newreno = (!parameters.uses_sack).then(NewReno::default);
        self.window.update(sequence, self.first, window, true);
    }

    pub fn outstanding(&self) -> &Span {
        &self.outstanding
    }

    /// Returns the sequence number for a segment without data: SND.NXT, unless the peer has
    /// retracted its window and would reject that.
    pub fn bare_sequence(&self) -> Sequence {
        let fin = u64::from(self.has_sent_fin());
        self.outstanding.end.min(self.window.edge + fin).max(self.outstanding.start)
    }

    /// Whether `ack` can have come from the peer (RFC 5961 §5.2).
    pub fn is_acceptable(&self, ack: Sequence) -> bool {
        let oldest = (self.outstanding.start - self.window.largest).max(self.first);
        (oldest..=self.outstanding.end).contains(&ack)
    }

    pub fn mss(&self) -> u64 {
        self.congestion.mss
    }

    pub fn congestion_window(&self) -> u64 {
        self.congestion.window()
    }

    pub fn is_window_closed(&self) -> bool {
        self.window.edge <= self.outstanding.start
    }

    /// Returns the estimate of the bytes in the network ("pipe" in RFC 6675).
    fn pipe(&self) -> u64 {
        let arrived = self.newreno.as_ref().map_or(0, NewReno::bytes_beyond_hole);
        self.scoreboard.bytes_in_flight().saturating_sub(arrived)
    }

    /// Takes the segment size that the path MTU now allows. Larger segments in flight are
    /// retransmitted at once, and the congestion window is kept (RFC 8201 §5.4).
    pub fn set_segment_size(&mut self, size: u16) {
        self.plpmtud.set_ceiling(size);
        self.congestion.mss = self.plpmtud.segment_size().into();
        if self.scoreboard.entries().any(|entry| entry.segment_size > size) {
            self.scoreboard.remark(|entry| entry.is_lost || entry.segment_size > size);
        }
    }

    /// Returns the interval between PMTU probes that fail: as many round trips as the window has
    /// segments (RFC 4821 §7.6.2).
    fn probe_pause(&self) -> Duration {
        self.rtt.smoothed().unwrap_or_default() * (self.congestion.window() / self.mss()) as u32
    }

    /// Returns the bytes that have been written and not acknowledged.
    pub fn queued(&self) -> usize {
        self.buffer.len()
    }

    /// Returns the most that may be queued: what is outstanding, and enough for the next round
    /// trip. So the buffer grows with the path, and stays small for a peer that does not read.
    pub fn queue_limit(&self) -> usize {
        let window = self.congestion.window().min(self.window.largest);
        let limit = (length(&self.outstanding).max(window) + window).max(MIN_QUEUE);
        (limit.min(useful_size(self.rtt.minimum())) as usize).min(self.buffer.capacity_limit())
    }

    pub fn room(&self) -> usize {
        if self.is_closed { 0 } else { self.queue_limit().saturating_sub(self.queued()) }
    }

    pub fn write_with(&mut self, wanted: usize, fill: impl FnMut(&mut [u8])) -> usize {
        let count = self.buffer.append_with(wanted.min(self.room()), fill);
        self.data_end += count as u64;
        count
    }

    /// Returns the data of `span`, in two parts.
    pub fn data(&self, span: &Span) -> [&[u8]; 2] {
        match span.start.checked_sub(self.outstanding.start) {
            Some(offset) => self.buffer.get(offset as usize, length(span) as usize),
            None => [&[]; 2],
        }
    }

    /// Queues a FIN after the data.
    pub fn close(&mut self) {
        self.is_closed = true;
    }

    pub fn has_sent_fin(&self) -> bool {
        self.outstanding.end > self.data_end
    }

    pub fn is_fin_acknowledged(&self) -> bool {
        self.outstanding.start > self.data_end
    }

    pub fn deadline(&self) -> Instant {
        self.retransmit_at.min(self.reorder_at).min(self.tlp.deadline).min(self.pace_at)
    }

    pub fn release_memory(&mut self) -> bool {
        self.scoreboard.release_memory();
        self.buffer.release()
    }

    /// Restarts the retransmission timer (RFC 6298 §5.3), or stops it if nothing is outstanding.
    fn restart_timer(&mut self, now: Instant) {
        self.retransmit_at = match self.outstanding.is_empty() {
            true => Instant::NEVER,
            false => now + self.rtt.timeout(self.backoffs),
        };
    }

    /// Starts the probe timer if a tail loss probe could help (RFC 8985 §7.2). Unlike the RFC, this
    /// includes fast recovery, where a lost last retransmission would otherwise need a timeout.
    fn schedule_loss_probe(&mut self, now: Instant) {
        self.tlp.deadline = Instant::NEVER;
        if let Some(rtt) = self.rtt.smoothed()
            && self.newreno.is_none()
            && self.scoreboard.bytes_in_flight() > 0
            && !self.congestion.is_recovering_from_timeout()
        {
            let is_one_segment = length(&self.outstanding) <= self.mss();
            self.tlp.schedule(now, rtt, is_one_segment, self.retransmit_at);
        }
    }
}
