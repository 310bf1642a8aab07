//! A connection's sequence numbers and windows, which smoltcp keeps to itself, as its segments
//! show them.

use smoltcp::wire::{TcpControl, TcpPacket, TcpRepr, TcpSeqNumber as Sequence};

use super::{
    budget::RESERVE,
    memory::{CAPACITY, WINDOW_SHIFT},
};
use crate::wire::{ipv6, tcp};

/// What precedes the data in a packet. smoltcp puts no option on a segment with data.
pub(super) const HEADERS: u16 = (ipv6::HEADER + tcp::HEADER) as u16;
/// The least segment size that a peer can ask for, as in smoltcp.
const MIN_SEGMENT_SIZE: u16 = 48;
const MAX_SHIFT: u8 = 14;
/// The part of the receive buffer that a peer may fill before any of its data has been read.
const FIRST_WINDOW: usize = 96 << 10;

/// How far `later` is past `earlier`, or zero. smoltcp's own subtraction can panic.
pub(super) fn distance(earlier: Sequence, later: Sequence) -> usize {
    later.0.wrapping_sub(earlier.0).max(0) as usize
}

/// What a segment that has just been sent was.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Sent {
    /// Data or a FIN that had not been sent before.
    New,
    /// A copy of the oldest one that is not acknowledged.
    Again,
    Other,
}

#[derive(Default)]
pub(super) struct Flow {
    /// Whether our SYN has been sent. Until then the numbers mean nothing.
    pub started: bool,
    /// SND.UNA.
    pub unacknowledged: Sequence,
    /// The end of all that was ever sent.
    pub highest_sent: Sequence,
    /// The end of the last data that was sent, which is lower while a flight is sent again.
    pub last_sent: Sequence,
    /// The peer's Window field.
    pub window_field: u16,
    /// The scale of that field, if the peers agreed on scaling.
    peer_shift: Option<u8>,
    /// SND.WND.
    pub window: usize,
    peer_segment_size: u16,
    /// The number of the first byte of the peer's data.
    first: Sequence,
    /// RCV.NXT as the peer was last told it.
    pub expected: Sequence,
    /// The end of the window that the peer was last told.
    pub edge: Sequence,
    /// The end of all that has arrived within the window.
    pub highest_received: Option<Sequence>,
    /// The same of segments that are surely the peer's. A blind sender cannot move it.
    highest_current: Option<Sequence>,
    /// The part of the receive buffer that the peer is not told of.
    withheld: usize,
    /// Whether the last window that it was told is less than smoltcp believes.
    pub narrowed: bool,
}

impl Flow {
    /// Takes the options of a SYN that smoltcp has accepted.
    pub fn synchronize(&mut self, syn: &TcpRepr<'_>) {
        let size = syn.max_seg_size.filter(|size| *size != 0);
        self.peer_segment_size = size.unwrap_or(ipv6::MIN_MTU - HEADERS);
        self.peer_shift = syn.window_scale.map(|shift| shift.min(MAX_SHIFT));
        self.window = syn.window_len.into();
        self.first = syn.seq_number + 1;
        self.expected = self.first;
        self.edge = self.expected + usize::from(u16::MAX);
        self.widen(0, None);
    }

    /// Lets the window grow by all that has been `read`, so that a connection that nobody reads
    /// holds little, but not past a `ceiling` in the stream. Without scaling there is no window to
    /// speak of.
    pub fn widen(&mut self, read: usize, ceiling: Option<usize>) {
        let allowed = ceiling.map_or(CAPACITY, |ceiling| ceiling.saturating_sub(read));
        let withheld = CAPACITY.saturating_sub(allowed.min(FIRST_WINDOW.saturating_add(read)));
        self.withheld = self.peer_shift.map_or(0, |_| withheld);
    }

    /// How far into the peer's stream `end` is, when so much has been `received` in order.
    pub fn reach(&self, end: Sequence, received: usize) -> usize {
        let next = Sequence(self.first.0.wrapping_add(received as i32));
        received.saturating_add(distance(next, end))
    }

    /// Whether the window has doubled since the peer was told, and smoltcp does not know.
    pub fn owes_window(&self, unread: usize) -> bool {
        let window = CAPACITY.saturating_sub(unread + self.withheld);
        self.narrowed && window >= (2 * distance(self.expected, self.edge)).max(RESERVE)
    }

    /// Whether `sequence` is exactly the next that is due, as that of a reset must be.
    pub fn is_next(&self, sequence: Sequence) -> bool {
        sequence == self.expected || Some(sequence) == self.highest_current
    }

    /// The most data in one segment on a path with this `mtu`.
    pub fn segment_size(&self, mtu: u16) -> u16 {
        self.peer_segment_size.min(mtu - HEADERS).max(MIN_SEGMENT_SIZE)
    }

    /// What has been sent and not acknowledged.
    pub fn in_flight(&self) -> usize {
        distance(self.unacknowledged, self.highest_sent)
    }

    /// Whether the first `bytes` of the send queue hold a whole segment past what was last sent.
    pub fn leaves_whole_segment(&self, bytes: usize, mtu: u16) -> bool {
        bytes >= distance(self.unacknowledged, self.last_sent) + usize::from(self.segment_size(mtu))
    }

    /// Whether a segment's numbers are such that it is from the peer, and not an old copy.
    pub fn is_current(&self, segment: &TcpRepr<'_>) -> bool {
        let acknowledges = |ack| self.unacknowledged <= ack && ack <= self.highest_sent;
        // Rounding to the scale can move the edge back from under a segment.
        segment.seq_number <= self.edge + (1 << WINDOW_SHIFT)
            && segment.seq_number + segment.payload.len() >= self.expected
            && segment.ack_number.is_some_and(acknowledges)
            && !matches!(segment.control, TcpControl::Syn | TcpControl::Rst)
    }

    pub fn acknowledge(&mut self, up_to: Sequence) {
        self.unacknowledged = up_to;
        self.highest_sent = self.highest_sent.max(up_to);
    }

    pub fn set_window(&mut self, field: u16) {
        self.window_field = field;
        self.window = usize::from(field) << self.peer_shift.unwrap_or(0);
    }

    /// Notes data that smoltcp may have put in its buffer.
    pub fn note_data(&mut self, segment: &TcpRepr<'_>, current: bool) {
        let end = (segment.seq_number + segment.payload.len()).min(self.edge);
        if !segment.payload.is_empty() && segment.seq_number < self.edge && end > self.expected {
            let raise = |known: Option<Sequence>| Some(known.map_or(end, |known| known.max(end)));
            self.highest_received = raise(self.highest_received);
            if current {
                self.highest_current = raise(self.highest_current);
            }
        }
    }

    /// Whether the receive buffer may hold data that waits behind a gap.
    pub fn has_gap(&self) -> bool {
        self.highest_received.is_some()
    }

    /// Follows a segment that smoltcp has made, and corrects it for a path with this `mtu`.
    pub fn send(&mut self, bytes: &mut [u8], mtu: u16) -> Sent {
        let mut segment = TcpPacket::new_unchecked(bytes);
        let (start, length) = (segment.seq_number(), segment.segment_len());
        let is_probe = length == 1
            && !segment.syn()
            && (start < self.unacknowledged || (self.window == 0 && !segment.fin()));
        if segment.ack() {
            let shift = self.peer_shift.filter(|_| !segment.syn()).map_or(0, |_| WINDOW_SHIFT);
            let room = usize::from(segment.window_len());
            // What has been offered is never taken back (RFC 9293 §3.8.6).
            let offered = room.min(distance(segment.ack_number(), self.edge) >> shift);
            let window = match is_probe {
                // smoltcp forgets the window that a probe offers, and would cut what is sent into it.
                true => offered,
                false if shift > 0 => room.saturating_sub(self.withheld >> shift).max(offered),
                false => room,
            };
            segment.set_window_len(window as u16);
            self.narrowed = self.withheld > 0;
            self.expected = segment.ack_number();
            self.edge = self.expected + (usize::from(segment.window_len()) << shift);
            self.highest_received.take_if(|end| *end <= self.expected);
            self.highest_current.take_if(|end| *end <= self.expected);
        }
        if segment.syn() {
            // The MSS is the first option. smoltcp takes the MTU to be that of a bundle.
            segment.options_mut()[2..4].copy_from_slice(&(mtu - HEADERS).to_be_bytes());
            (self.started, self.unacknowledged) = (true, start);
            (self.highest_sent, self.last_sent) = (start + 1, start + 1);
            return Sent::Other;
        }
        if length == 0 {
            // While smoltcp sends a flight again, it numbers empty segments from where it has got
            // to, and the peer would drop them as old.
            if self.started && segment.ack() {
                let highest = self.highest_sent.min(self.unacknowledged + self.window);
                segment.set_seq_number(start.max(highest));
            }
            return Sent::Other;
        }
        if is_probe {
            return Sent::Other;
        }
        let again = start == self.unacknowledged && self.in_flight() > 0;
        let new = start + length > self.highest_sent;
        self.last_sent = start + length;
        self.highest_sent = self.highest_sent.max(self.last_sent);
        match (again, new) {
            (true, _) => Sent::Again,
            (false, true) => Sent::New,
            (false, false) => Sent::Other,
        }
    }
}
