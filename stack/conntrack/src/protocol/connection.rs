//! What is recorded about a connection of any protocol.

use bytemuck::Zeroable;

use super::{
    datagram::{self, STREAM_AGE},
    tcp::{Effect, Tcp, TcpState},
};
use crate::{
    base::{
        ct::{Ct, Direction},
        key::protocol::TCP,
        timeout::{Priority, Retention, SECOND},
    },
    packet::Segment,
};

/// For this long after a packet has been recorded, further plain packets are not.
const REFRESH_INTERVAL: u64 = SECOND;

/// The state of one connection, without its key.
#[derive(Debug, Clone, Copy, Zeroable)]
pub struct Connection {
    pub expires: u64,
    /// For TCP, the time of the last recorded segment. For other protocols, that of the first packet.
    since: u64,
    tcp: Tcp,
    pub retention: Retention,
    pub status: u8,
    protocol: u8,
}

/// The result of applying a packet to a connection.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    /// The packet belongs to the connection.
    Valid,
    Invalid,
    /// The packet belongs to the connection, which must now be removed.
    Ended,
    /// The connection must be removed, and the packet starts a new one.
    Reopened,
}

/// What workers read without a lock: which plain packets need not be recorded, and their status.
///
/// The first word is the time until which that holds, with the status and the two sides' shifts in
/// its low bytes. The second word has a base for each side. A position in a side's sequence space is
/// covered if its distance from the base, shifted right, is zero.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Summary(pub [u64; 2]);

impl Summary {
    /// Covers no packet.
    pub const NONE: Self = Self([0; 2]);
    /// A shift that covers every position.
    const ANYWHERE: u8 = 32;

    fn new(until: u64, status: u8, sides: [(u32, u8); 2]) -> Self {
        let [(first_base, first_shift), (second_base, second_shift)] = sides;
        let low = u32::from_le_bytes([first_shift, second_shift, status, 0]);
        // The time is rounded down by up to 34 ms, so that the low bytes cannot extend it.
        let until = (until >> 24).saturating_sub(1) << 24;
        Self([until | u64::from(low), u64::from(second_base) << 32 | u64::from(first_base)])
    }

    /// Returns the value for a plain packet, unless the packet must be recorded.
    #[inline(always)]
    pub fn ct(self, now: u64, direction: Direction, positions: u64) -> Option<Ct> {
        let [word, bases] = self.0;
        let status = (word >> 16) as u8;
        // One subtraction serves both sides. Its borrow moves the second range by one at most.
        let distances = positions.rotate_left(32 * direction as u32).wrapping_sub(bases);
        let excess = u64::from(distances as u32).wrapping_shr(word as u32)
            | (distances >> 32).wrapping_shr(word as u32 >> 8);
        let is_first_reply = (direction as u8 * Ct::SEEN_REPLY) & !status != 0;
        (now < word && excess == 0 && !is_first_reply).then(|| Ct::of_connection(direction, status))
    }
}

impl Connection {
    /// Returns the connection that a packet starts, or `None` if the packet cannot start one.
    pub fn start(now: u64, protocol: u8, segment: Option<&Segment>) -> Option<Self> {
        let mut connection = Self { since: now, protocol, ..Self::zeroed() };
        let retention = match segment {
            Some(segment) => {
                connection.tcp = Tcp::start(segment)?;
                connection.tcp.retention(0)
            }
            None => datagram::retention(protocol, false, false, 0).0,
        };
        connection.refresh(now, retention);
        Some(connection)
    }

    /// Records a packet. `segment` must be present for TCP.
    pub fn apply(&mut self, now: u64, direction: Direction, segment: Option<&Segment>) -> Outcome {
        let is_reply = direction == Direction::Reply;
        let elapsed = now.saturating_sub(self.since);
        let mut outcome = Outcome::Valid;
        let retention = if let Some(segment) = segment {
            match self.tcp.apply(direction, segment, &mut self.status, elapsed) {
                Effect::Recorded => self.since = now,
                Effect::Ignored => return self.note_direction(is_reply, outcome),
                Effect::Ended => outcome = Outcome::Ended,
                Effect::Reopened => return Outcome::Reopened,
                Effect::Invalid => return Outcome::Invalid,
            }
            let mut retention = self.tcp.retention(self.status);
            if is_reply && self.tcp.state == TcpState::Established && !self.has(Ct::ASSURED) {
                retention.priority = Priority::Medium;
            }
            retention
        } else {
            let was_replied = self.has(Ct::SEEN_REPLY);
            let (retention, is_assured) =
                datagram::retention(self.protocol, was_replied, is_reply, elapsed);
            self.status |= if is_assured { Ct::ASSURED } else { 0 };
            retention
        };
        self.refresh(now, retention);
        self.note_direction(is_reply, outcome)
    }

    fn note_direction(&mut self, is_reply: bool, outcome: Outcome) -> Outcome {
        self.status |= if is_reply { Ct::SEEN_REPLY } else { 0 };
        outcome
    }

    /// The timeout runs from the last packet that may go unrecorded, so it never ends early.
    fn refresh(&mut self, now: u64, retention: Retention) {
        self.retention = retention;
        self.expires = now.saturating_add(REFRESH_INTERVAL + retention.timeout.nanoseconds());
    }

    fn has(&self, status: u8) -> bool {
        self.status & status != 0
    }

    /// Returns whether a plain packet in `direction` leaves the connection in its present state.
    /// Such a packet needs no valid checksum, and may be applied twice.
    pub fn is_steady(&self, direction: Direction) -> bool {
        (direction == Direction::Original || self.has(Ct::SEEN_REPLY))
            && (self.protocol != TCP || self.tcp.is_steady(self.status))
    }

    /// Returns which plain packets would change nothing but the time of the last packet.
    pub fn summary(&self) -> Summary {
        let mut until = self.expires - self.retention.timeout.nanoseconds();
        let anywhere = [(0, Summary::ANYWHERE); 2];
        if self.protocol == TCP {
            return match self.tcp.may_skip_segments(self.status) {
                true => Summary::new(until, self.status, self.tcp.ranges().unwrap_or(anywhere)),
                false => Summary::NONE,
            };
        }
        let retention_at = |age| datagram::retention(self.protocol, true, false, age).0;
        if self.has(Ct::SEEN_REPLY) && self.retention != retention_at(u64::MAX) {
            // The packet after the first reply, and the first one of a stream, change the retention.
            if self.retention != retention_at(0) {
                return Summary::NONE;
            }
            until = until.min(self.since + STREAM_AGE);
        }
        Summary::new(until, self.status, anywhere)
    }

    pub fn tcp_state(&self) -> Option<TcpState> {
        (self.protocol == TCP).then_some(self.tcp.state)
    }
}
