//! The receiving half of a connection: its buffer, its window and its acknowledgments.

mod autotuning;
mod reassembly;
mod sack;

use std::{sync::Arc, time::Duration};

use autotuning::Autotuning;
use reassembly::Reassembly;
use sack::SackBlocks;

use crate::base::{
    budget::Budget,
    buffer::Buffer,
    sequence::{Sequence, Span},
    time::Instant,
};

/// Our window scale (RFC 7323 §2), which covers the largest buffer.
pub const WINDOW_SCALE: u8 = 8;

/// What became of a segment's data.
#[derive(Debug, Clone, Copy, Default)]
pub struct Arrival {
    /// RCV.NXT has advanced over data.
    pub advanced: bool,
    /// The data was out of order, a duplicate, or filled a hole (RFC 5681 §4.2).
    pub needs_immediate_ack: bool,
    /// The budget had no memory for some of the data.
    pub was_truncated: bool,
}

/// The receive sequence variables of RFC 9293 §3.3.1, and the data that they describe.
pub struct Receiver {
    /// RCV.NXT.
    next: Sequence,
    /// Last.ACK.sent (RFC 7323 §4.3).
    last_ack: Sequence,
    /// The right edge of the window that was last advertised.
    edge: Sequence,
    /// The highest edge that was ever advertised, up to which data is accepted (RFC 7323 §2.4).
    highest_edge: Sequence,
    /// The sequence number of the peer's FIN, which may have arrived out of order.
    fin: Option<Sequence>,
    /// Rcv.Wind.Shift.
    scale: u8,
    /// The total that the program has read.
    read: u64,
    buffer: Buffer,
    reassembly: Reassembly,
    sack: SackBlocks,
    autotuning: Autotuning,
}

impl Receiver {
    pub fn new(budget: &Arc<Budget>) -> Self {
        Self {
            next: 0,
            last_ack: 0,
            edge: 0,
            highest_edge: 0,
            fin: None,
            scale: 0,
            read: 0,
            buffer: Buffer::new(budget),
            reassembly: Reassembly::default(),
            sack: SackBlocks::default(),
            autotuning: Autotuning::new(),
        }
    }

    /// Takes the sequence number after the peer's SYN. Our SYN offers the largest unscaled window.
    pub fn synchronize(&mut self, next: Sequence, is_scaled: bool) {
        let edge = next + u64::from(u16::MAX);
        (self.next, self.last_ack, self.edge, self.highest_edge) = (next, next, edge, edge);
        self.scale = if is_scaled { WINDOW_SCALE } else { 0 };
    }

    pub fn next(&self) -> Sequence {
        self.next
    }

    pub fn last_ack(&self) -> Sequence {
        self.last_ack
    }

    /// Whether the peer's FIN and all data before it have arrived.
    pub fn is_finished(&self) -> bool {
        self.fin.is_some_and(|fin| self.next > fin)
    }

    /// Whether `sequence` is in the window or at its right edge.
    pub fn is_in_window(&self, sequence: Sequence) -> bool {
        (self.next..=self.highest_edge.max(self.next)).contains(&sequence)
    }

    /// Whether `sequence` precedes the window by no more than reordering explains.
    pub fn is_recent(&self, sequence: Sequence) -> bool {
        (self.next - self.autotuning.size()..self.next).contains(&sequence)
    }

    /// Whether a reset with this number is exact (RFC 5961 §3.2). The peer takes the number from
    /// our last acknowledgment or from the end of its data, which may lie beyond a hole.
    pub fn is_exact(&self, sequence: Sequence) -> bool {
        [Some(self.next), Some(self.last_ack), self.reassembly.end(), self.fin]
            .contains(&Some(sequence))
    }

    /// Notes the part of `span` that has been acknowledged before, for a D-SACK.
    pub fn note_duplicate(&mut self, span: &Span) {
        if span.start < self.next.min(span.end) {
            self.sack.on_duplicate(span.start..span.end.min(self.next));
        }
    }

    /// Takes the text and the FIN of a segment (RFC 9293 §3.10.7.4, seventh and eighth steps).
    pub fn receive(&mut self, sequence: Sequence, payload: &[u8], has_fin: bool) -> Arrival {
        let end = sequence + payload.len() as u64;
        let needs_immediate_ack = sequence != self.next || self.reassembly.end().is_some();
        let mut arrival = Arrival { needs_immediate_ack, ..Arrival::default() };
        self.note_duplicate(&(sequence..end + u64::from(has_fin)));
        let limit = self.fin.unwrap_or(self.highest_edge);
        let wanted = sequence.max(self.next)..end.min(limit);
        if !wanted.is_empty() {
            let data =
                &payload[(wanted.start - sequence) as usize..(wanted.end - sequence) as usize];
            let stored = self.buffer.store((wanted.start - self.next) as usize, data);
            if stored > 0 {
                arrival.advanced = wanted.start == self.next;
                self.record(wanted.start..wanted.start + stored as u64);
            }
            if stored < data.len() {
                // Retract the window, or the peer would keep sending what cannot be stored.
                (self.edge, arrival.was_truncated) = (self.next, true);
            }
        }
        let is_last = self.reassembly.end().is_none_or(|highest| highest <= end);
        if has_fin && is_last && self.is_in_window(end) {
            self.fin.get_or_insert(end);
        }
        if self.fin == Some(self.next) {
            self.next += 1;
        }
        arrival
    }

    fn record(&mut self, span: Span) {
        if span.start == self.next {
            let next = self.reassembly.advance(span.end);
            self.buffer.commit((next - self.next) as usize);
            self.next = next;
            self.sack.on_advance(next);
            return;
        }
        if let Some(known) = self.reassembly.find(span.start) {
            self.sack.on_duplicate(span.start..span.end.min(known.end));
        }
        self.reassembly.insert(&span);
        if let Some(contiguous) = self.reassembly.find(span.start) {
            self.sack.on_out_of_order(contiguous);
        }
    }

    pub fn on_echo(&mut self, age: Duration) {
        self.autotuning.on_echo(age);
    }

    pub fn tune(&mut self, now: Instant, sender_rtt: Option<Duration>) {
        self.autotuning.update(now, self.read, sender_rtt);
    }

    /// Returns the window as the peer knows it.
    fn advertised(&self) -> u64 {
        self.edge.saturating_sub(self.next)
    }

    /// Returns the window to advertise now. The edge moves only by a useful amount, which avoids
    /// the silly window syndrome (RFC 9293 §3.8.6.2.2).
    fn window(&self, mss: u64) -> u64 {
        let size = self.autotuning.size().min(self.buffer.capacity_limit() as u64);
        let free = size.saturating_sub(self.buffer.len() as u64);
        let free = free.min(u64::from(u16::MAX) << self.scale) >> self.scale << self.scale;
        if free >= self.advertised() + mss.min(size / 2) { free } else { self.advertised() }
    }

    /// Whether reading has at least doubled the window, which is worth a segment of its own.
    pub fn needs_window_update(&self, mss: u64) -> bool {
        self.fin.is_none() && self.window(mss) > 2 * self.advertised()
    }

    /// Returns the Acknowledgment and Window fields for a segment, and records them as sent.
    pub fn acknowledge(&mut self, mss: u64) -> (u32, u16) {
        let window = self.window(mss);
        (self.last_ack, self.edge) = (self.next, self.next + window);
        self.highest_edge = self.highest_edge.max(self.edge);
        (self.next as u32, (window >> self.scale) as u16)
    }

    pub fn has_sack_blocks(&self) -> bool {
        !self.sack.is_empty()
    }

    pub fn take_sack_blocks(&mut self) -> [Option<(u32, u32)>; 3] {
        self.sack.take()
    }

    /// Returns the data that waits to be read, in two parts.
    pub fn unread(&self) -> [&[u8]; 2] {
        self.buffer.get(0, self.buffer.len())
    }

    pub fn unread_len(&self) -> usize {
        self.buffer.len()
    }

    pub fn consume(&mut self, count: usize) {
        self.buffer.consume(count);
        self.read += count as u64;
    }

    pub fn release_memory(&mut self) -> bool {
        self.buffer.release()
    }
}
