//! Checks that a TCP segment's sequence numbers fit its connection.
//!
//! The bounds are those of Guido van Rooij's "Real Stateful TCP Packet Filtering in IP Filter", which
//! Linux uses too. They assume that every segment is recorded, and those of an established connection
//! are not. Each side therefore has a *slack*: a segment goes unrecorded only while it is within that
//! distance of the side's recorded position, and the bounds are widened accordingly. The slack follows
//! the side's data rate, so that about one segment a second is recorded.

use bytemuck::Zeroable;

use crate::packet::{Segment, SegmentKind};

/// The least and the greatest slack, as powers of two.
const SLACK_BITS: std::ops::RangeInclusive<u8> = 16..=28;
/// An acknowledgment may lag by the sender's largest window, or by this much if that is more.
const MIN_ACK_LAG: u32 = 66_000;

/// Returns how far `position` is ahead of `reference` in sequence space. It is negative if behind.
pub fn ahead(position: u32, reference: u32) -> i64 {
    (position.wrapping_sub(reference) as i32).into()
}

fn advance(position: &mut u32, to: u32) {
    if ahead(to, *position) > 0 {
        *position = to;
    }
}

/// What is known about the segments of one end of a connection.
#[derive(Debug, Clone, Copy, Zeroable)]
pub struct Side {
    /// The sequence number that follows all that it has sent.
    pub end: u32,
    /// The highest sequence number that its peer's window allows.
    limit: u32,
    /// Its largest window. It is zero until the side has sent something.
    largest_window: u32,
    highest_ack: u32,
    has_acknowledged: bool,
    offers_scaling: bool,
    scale: u8,
    /// The slack as a power of two, or zero while all segments have been recorded.
    slack_bits: u8,
}

/// Where a segment lies relative to the windows.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fit {
    Inside,
    /// It is old, or slightly beyond the window. It is valid, but does not change the state.
    Marginal,
    Outside,
}

impl Side {
    /// Returns the side that has sent a SYN which ends at `end`.
    pub fn opening(end: u32, window: u16, scale: Option<u8>) -> Self {
        Self {
            end,
            limit: end,
            largest_window: window.max(1).into(),
            offers_scaling: scale.is_some(),
            scale: scale.unwrap_or(0),
            ..Self::zeroed()
        }
    }

    pub fn is_known(&self) -> bool {
        self.largest_window != 0
    }

    pub fn highest_ack(&self) -> Option<u32> {
        self.has_acknowledged.then_some(self.highest_ack)
    }

    /// Notes the acknowledgment with which this side, which is not known yet, has answered a SYN.
    pub fn note_challenge(&mut self, ack: u32) {
        self.highest_ack = ack;
    }

    /// Returns whether a reset with this sequence number answers [that](Self::note_challenge).
    pub fn has_challenged(&self, sequence: u32) -> bool {
        self.highest_ack == sequence
    }

    pub fn slack_bits(&self) -> u8 {
        self.slack_bits
    }

    fn slack(&self) -> i64 {
        if self.slack_bits == 0 { 0 } else { 1 << self.slack_bits }
    }

    /// Returns whether an unrecorded segment may have ended at `position`.
    pub fn is_near(&self, position: u32) -> bool {
        ahead(position, self.end).abs() <= self.slack()
    }

    /// Returns the first position at which segments go unrecorded, and the number of such
    /// positions as a power of two.
    pub fn range(&self) -> (u32, u8) {
        (self.end.wrapping_sub(self.slack() as u32), self.slack_bits + 1)
    }

    /// Returns how far this side may really be ahead of `end`. The slack is doubled because it may
    /// just have been halved, and a whole window may have been lost before it reached this node.
    fn uncertainty(&self, peer: &Self) -> i64 {
        if self.slack_bits == 0 { 0 } else { 2 * self.slack() + i64::from(peer.largest_window) }
    }

    /// Adapts the slack to a segment at `position`. `is_due` tells that the segment is recorded
    /// because of the time that has passed.
    pub fn adapt_slack(&mut self, position: u32, is_due: bool) {
        let distance = ahead(position, self.end).abs();
        let bits = if distance >= self.slack() {
            distance.max(1).ilog2() as u8 + 2
        } else {
            self.slack_bits - u8::from(is_due && distance < self.slack() / 4)
        };
        self.slack_bits = bits.clamp(*SLACK_BITS.start(), *SLACK_BITS.end());
    }
}

/// The two sides of a connection, from the point of view of one segment.
pub struct Sides<'a> {
    pub sender: &'a mut Side,
    pub receiver: &'a mut Side,
}

impl Sides<'_> {
    /// Takes the sender's numbers from its SYN. Scaling needs both sides' consent (RFC 7323 §2.2),
    /// which is known once the second side has sent its SYN.
    pub fn open(&mut self, syn: &Segment, is_second: bool) {
        *self.sender = Side::opening(syn.end, syn.window, syn.scale);
        if is_second && !(self.sender.offers_scaling && self.receiver.offers_scaling) {
            (self.sender.scale, self.receiver.scale) = (0, 0);
        }
    }

    /// Takes the sender's numbers from a segment in the middle of a connection.
    pub fn pick_up(&mut self, segment: &Segment) {
        let window = u32::from(segment.window).max(1);
        (self.sender.end, self.sender.largest_window) = (segment.end, window);
        self.sender.limit = segment.end.wrapping_add(window);
        let ack = segment.ack.unwrap_or(0);
        if !self.receiver.is_known() {
            (self.receiver.end, self.receiver.limit) = (ack, ack);
        } else if ahead(ack, self.receiver.end) == 1 {
            // The first segment was a keep-alive, which is one byte behind.
            self.receiver.end = ack;
        }
    }

    pub fn fit(&mut self, segment: &Segment) -> Fit {
        let Self { sender, receiver } = self;
        let ack_lead = segment.ack.map_or(0, |ack| ahead(ack, receiver.end));
        let is_ack_ahead = ack_lead > receiver.uncertainty(sender);
        let is_ack_old =
            -ack_lead > i64::from(sender.largest_window.max(MIN_ACK_LAG)) + receiver.slack();
        let is_old = receiver.is_known()
            && ahead(sender.end, segment.end) > i64::from(receiver.largest_window) + sender.slack();
        let is_beyond = ahead(segment.sequence, sender.limit) > 0
            && (sender.slack_bits == 0
                || ahead(segment.sequence, sender.end) > sender.uncertainty(receiver));
        if is_beyond {
            // Some stacks send more than the window allows. The peer may acknowledge that data.
            let excess = segment.end.wrapping_sub(sender.limit).wrapping_add(1);
            if excess > receiver.largest_window || is_old || is_ack_old || is_ack_ahead {
                return Fit::Outside;
            }
            if segment.kind != SegmentKind::Reset {
                sender.end = segment.end;
            }
            return Fit::Marginal;
        }
        match is_ack_ahead {
            true => Fit::Outside,
            false if is_old || is_ack_old => Fit::Marginal,
            false => Fit::Inside,
        }
    }

    /// Records a segment that is inside the windows.
    pub fn record(&mut self, segment: &Segment) {
        let Self { sender, receiver } = self;
        let window = u32::from(segment.window) << if segment.is_syn() { 0 } else { sender.scale };
        sender.largest_window = sender.largest_window.max(window);
        advance(&mut sender.end, segment.end);
        if let Some(ack) = segment.ack {
            if !sender.has_acknowledged {
                // An acknowledgment counts only once it can be compared with the peer's segments.
                (sender.highest_ack, sender.has_acknowledged) = (ack, receiver.is_known());
            }
            advance(&mut sender.highest_ack, ack);
            advance(&mut receiver.end, ack);
        }
        let ack = segment.ack.unwrap_or(receiver.end);
        advance(&mut receiver.limit, ack.wrapping_add(window.max(1)));
        if sender.slack_bits != 0 {
            // If only this side's segments happen to be recorded, what the peer's segments would
            // have set must not fall so far behind that it wraps around.
            advance(&mut sender.limit, segment.end);
            let acknowledged = segment.end.wrapping_sub(sender.uncertainty(receiver) as u32);
            advance(&mut receiver.highest_ack, acknowledged);
        } else if receiver.is_known() {
            let excess = ahead(segment.end, sender.limit).max(0) as u32;
            receiver.largest_window = receiver.largest_window.saturating_add(excess);
        }
    }
}
