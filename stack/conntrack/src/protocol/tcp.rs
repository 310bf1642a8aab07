//! The states of a TCP connection as a node between its two ends sees them, with Linux's
//! transitions and default timeouts.

use bytemuck::Zeroable;

use super::window::{Fit, Side, Sides, ahead};
use crate::{
    base::{
        ct::{Ct, Direction},
        timeout::{Priority, Retention, SECOND, Timeout},
    },
    packet::{Segment, SegmentKind},
};

/// After this many retransmissions of a segment, the peer is probably gone.
const RETRANSMISSIONS: u8 = 3;
/// Only a repetition after this long counts, because faster ones are not all recorded.
const RETRANSMISSION_GAP: u64 = 2 * SECOND;
/// A reset counts as verified if both of its numbers are within the slacks, and the product of the slacks is
/// at most two to this power. A blind guess then succeeds once in four million times or less.
const MAX_VERIFIED_SLACK_BITS: u8 = 40;

/// The state of a tracked TCP connection. The names are Linux's.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Zeroable)]
#[repr(u8)]
pub enum TcpState {
    /// A SYN has been seen.
    SynSent = 0,
    /// Both ends have sent a SYN, in a simultaneous open.
    SynSent2,
    /// A SYN-ACK has been seen.
    SynRecv,
    /// The handshake is complete, or the connection was picked up after it.
    Established,
    /// One FIN has been seen.
    FinWait,
    /// An acknowledgment has followed the first FIN.
    CloseWait,
    /// A second FIN has been seen.
    LastAck,
    /// An acknowledgment has followed the second FIN.
    TimeWait,
    /// The connection has been reset.
    Close,
}

/// What a segment has done to its connection.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Effect {
    /// It is valid, and restarts the timeout.
    Recorded,
    /// It may be valid. It passes, but changes neither the state nor the timeout.
    Ignored,
    Invalid,
    /// It has reset a connection that had seen no reply.
    Ended,
    /// It is the SYN of a new connection with the same ports.
    Reopened,
}

/// The last segment that was recorded or ignored.
#[derive(Debug, Clone, Copy, Zeroable)]
struct Last {
    end: u32,
    window: u16,
    kind: SegmentKind,
    direction: Direction,
    /// The Window Scale option plus one, or zero without that option.
    scale: u8,
    retransmissions: u8,
}

/// The state of a TCP connection.
#[derive(Debug, Clone, Copy, Zeroable)]
pub struct Tcp {
    pub state: TcpState,
    sides: [Side; 2],
    last: Last,
    /// The handshake was not seen, so the window scale is unknown and no segment is refused for its
    /// sequence numbers (RFC 6092 REC-32).
    is_picked_up: bool,
    /// A picked-up connection has left its recorded windows.
    is_out_of_sync: bool,
    is_simultaneous: bool,
    has_seen_fin: bool,
    /// A SYN came in LAST_ACK, so the next acknowledgment may answer it (RFC 5961 §4.2).
    expects_challenge: bool,
    /// The last segment was a reset that may be genuine, but could not be verified.
    may_be_reset: bool,
}

/// A cell of the state table.
enum Transition {
    To(TcpState),
    Ignore,
    Refuse,
}

fn transition(state: TcpState, kind: SegmentKind, direction: Direction) -> Transition {
    use {Direction::*, SegmentKind::*, TcpState::*, Transition::*};
    match (kind, direction, state) {
        (Reset, ..) => To(Close),

        (Syn, Original, SynSent | Close) | (Syn, _, TimeWait) => To(SynSent),
        (Syn, _, SynSent2) | (Syn, Reply, SynSent) => To(SynSent2),
        // The client may have restarted. The server's answer will show that.
        (Syn, Original, _) => Ignore,
        (Syn, Reply, _) => Refuse,

        (SynAck, _, SynSent2) | (SynAck, Original, SynRecv) | (SynAck, Reply, SynSent) => {
            To(SynRecv)
        }
        (SynAck, Original, _) => Refuse,
        (SynAck, Reply, _) => Ignore,

        // The server may still have an earlier connection (RFC 9293 §3.5.1).
        (Ack, Reply, SynSent | SynSent2) => Ignore,
        (Fin | Ack, _, SynSent | SynSent2) => Refuse,
        (Fin | Ack, _, TimeWait | Close) | (Ack, Reply, SynRecv) => To(state),
        (Fin, _, SynRecv | Established) => To(FinWait),
        (Fin, _, FinWait | CloseWait | LastAck) => To(LastAck),
        (Ack, _, SynRecv | Established) => To(Established),
        (Ack, _, FinWait | CloseWait) => To(CloseWait),
        (Ack, _, LastAck) => To(TimeWait),
    }
}

impl Tcp {
    /// Returns the connection that `segment` opens or is picked up from, if it can do either.
    pub fn start(segment: &Segment) -> Option<Self> {
        let mut tcp = Self::zeroed();
        match segment.kind {
            SegmentKind::Syn => tcp.sides(Direction::Original).open(segment, false),
            SegmentKind::Ack => {
                (tcp.state, tcp.is_picked_up) = (TcpState::Established, true);
                tcp.sides(Direction::Original).pick_up(segment);
                tcp.adapt_slack(Direction::Original, segment, false);
            }
            _ => return None,
        }
        tcp.sides(Direction::Original).record(segment);
        tcp.remember(Direction::Original, segment);
        Some(tcp)
    }

    fn sides(&mut self, direction: Direction) -> Sides<'_> {
        match (direction, &mut self.sides) {
            (Direction::Original, [sender, receiver]) | (Direction::Reply, [receiver, sender]) => {
                Sides { sender, receiver }
            }
        }
    }

    fn remember(&mut self, direction: Direction, segment: &Segment) {
        let &Segment { end, window, kind, scale, .. } = segment;
        let scale = scale.map_or(0, |scale| scale + 1);
        self.last = Last { end, window, kind, direction, scale, retransmissions: 0 };
    }

    fn follows(&self, kind: SegmentKind, direction: Direction) -> bool {
        (self.last.kind, self.last.direction) == (kind, direction)
    }

    /// Applies a segment that arrives `idle` nanoseconds after the last recorded one.
    pub fn apply(
        &mut self,
        direction: Direction,
        segment: &Segment,
        status: &mut u8,
        idle: u64,
    ) -> Effect {
        use {SegmentKind::*, TcpState::*};
        let follows_syn = self.follows(Syn, direction.reversed());
        let next = match transition(self.state, segment.kind, direction) {
            Transition::Refuse => return Effect::Invalid,
            Transition::To(Close) if segment.kind == Reset => {
                return self.apply_reset(direction, segment, *status);
            }
            // RFC 9293 §3.6.1 lets a SYN reopen a closed connection.
            Transition::To(SynSent) if self.state != SynSent => {
                if self.has_seen_fin || self.follows(Reset, direction) {
                    return Effect::Reopened;
                }
                return self.ignore(direction, segment);
            }
            Transition::Ignore => {
                if !(segment.kind == SynAck && follows_syn && segment.ack == Some(self.last.end)) {
                    return self.ignore(direction, segment);
                }
                // Both ends have agreed on a new connection, so the recorded one is obsolete.
                let (Last { end, window, scale, .. }, mut new) = (self.last, Self::zeroed());
                *new.sides(direction).receiver = Side::opening(end, window, scale.checked_sub(1));
                *self = new;
                SynRecv
            }
            Transition::To(TimeWait)
                if self.state == LastAck && follows_syn && self.expects_challenge =>
            {
                self.expects_challenge = false;
                return Effect::Ignored;
            }
            Transition::To(SynRecv) if segment.kind == Ack && self.is_simultaneous => Established,
            Transition::To(next) => next,
        };
        self.is_simultaneous |= next == SynSent2;

        let fit = self.fit(direction, segment);
        if fit != Fit::Inside && !self.is_picked_up {
            return if fit == Fit::Marginal { Effect::Ignored } else { Effect::Invalid };
        }
        let previous = std::mem::replace(&mut self.state, next);
        if *status & Ct::SEEN_REPLY != 0 && next == Established {
            *status |= Ct::ASSURED;
        }
        self.has_seen_fin |= next == FinWait;
        self.record(direction, segment, fit, *status, idle);
        // Retransmitted SYNs must not keep an unanswered connection alive.
        let is_unanswered = *status & Ct::SEEN_REPLY == 0 && previous == SynSent;
        if is_unanswered && segment.kind == Syn { Effect::Ignored } else { Effect::Recorded }
    }

    fn ignore(&mut self, direction: Direction, segment: &Segment) -> Effect {
        self.remember(direction, segment);
        if let (TcpState::SynSent, Some(ack)) = (self.state, segment.ack) {
            self.sides(direction).sender.note_challenge(ack);
        }
        if segment.kind == SegmentKind::Syn && direction == Direction::Original {
            (self.expects_challenge, self.is_simultaneous) =
                (self.state == TcpState::LastAck, false);
        }
        Effect::Ignored
    }

    /// Checks a segment against the windows. A side's first segment, and a SYN with a new sequence
    /// number, set that side's numbers first.
    fn fit(&mut self, direction: Direction, segment: &Segment) -> Fit {
        let is_opening = matches!(self.state, TcpState::SynSent | TcpState::SynRecv);
        let mut sides = self.sides(direction);
        let is_known = sides.sender.is_known();
        if segment.is_syn() {
            if !is_known || (is_opening && ahead(segment.end, sides.sender.end) > 0) {
                sides.open(segment, direction == Direction::Reply);
            }
        } else if !is_known {
            sides.pick_up(segment);
        }
        sides.fit(segment)
    }

    fn record(&mut self, direction: Direction, segment: &Segment, fit: Fit, status: u8, idle: u64) {
        let is_retransmission = idle >= RETRANSMISSION_GAP
            && self.follows(segment.kind, direction)
            && self.last.end == segment.end;
        let retransmissions = self.last.retransmissions.saturating_add(1);
        self.remember(direction, segment);
        self.last.retransmissions = if is_retransmission { retransmissions } else { 0 };
        (self.may_be_reset, self.is_out_of_sync) = (false, fit != Fit::Inside);
        if fit == Fit::Inside {
            if self.is_steady(status) {
                self.adapt_slack(direction, segment, idle >= SECOND / 2);
            }
            self.sides(direction).record(segment);
        }
    }

    fn adapt_slack(&mut self, direction: Direction, segment: &Segment, is_due: bool) {
        let Sides { sender, receiver } = self.sides(direction);
        sender.adapt_slack(segment.end, is_due);
        receiver.adapt_slack(segment.ack.unwrap_or(receiver.end), is_due);
    }

    /// A reset passes where Linux lets it pass, but it closes an open connection only if its sender
    /// has shown that it knows the sequence numbers (RFC 5961 §3).
    fn apply_reset(&mut self, direction: Direction, reset: &Segment, status: u8) -> Effect {
        use {SegmentKind::*, TcpState::*};
        let is_assured = status & Ct::ASSURED != 0;
        let is_open = is_assured && matches!(self.state, Established | FinWait | CloseWait);
        // The reset refuses a SYN that was ignored, or an acknowledgment of an earlier connection.
        let is_answer = reset.ack == Some(self.last.end)
            && match self.last.kind {
                Syn => status & Ct::SEEN_REPLY != 0 && self.last.direction != direction,
                kind => kind == Ack && !is_assured,
            };
        // The client clears the server's earlier connection (RFC 9293 §3.5.1).
        let is_answer = is_answer
            || (self.state == SynSent
                && self.follows(Ack, direction.reversed())
                && self.sides(direction).receiver.has_challenged(reset.sequence));
        // The ports of a closing connection may be in use again, with other sequence numbers.
        if matches!(self.state, SynSent | SynSent2 | SynRecv | Established) {
            let acknowledged = self.sides(direction).receiver.highest_ack();
            let is_old = acknowledged.is_some_and(|it| ahead(reset.sequence, it) < 0);
            let may_be_old =
                self.last.kind == Syn || self.is_out_of_sync || (reset.sequence == 0 && !is_open);
            if is_old && !may_be_old {
                return Effect::Invalid;
            }
            if !is_answer {
                match self.fit(direction, &self.normalized(direction, reset)) {
                    Fit::Marginal if !self.is_picked_up => return Effect::Ignored,
                    Fit::Outside if !self.is_picked_up => return Effect::Invalid,
                    _ => {}
                }
            }
        }
        if is_open && !is_answer && !self.is_verified(direction, reset) {
            self.may_be_reset = true;
        } else {
            self.state = Close;
        }
        self.remember(direction, reset);
        if status & Ct::SEEN_REPLY == 0 { Effect::Ended } else { Effect::Recorded }
    }

    /// Returns a reset without the zeros that some stacks put in place of its numbers.
    fn normalized(&self, direction: Direction, reset: &Segment) -> Segment {
        let mut reset = Segment { ack: reset.ack.filter(|ack| *ack != 0), ..*reset };
        let sender = &self.sides[direction as usize];
        if reset.sequence == 0 && self.state == TcpState::SynSent && sender.is_known() {
            (reset.sequence, reset.end) = (sender.end, sender.end);
        }
        reset
    }

    fn is_verified(&mut self, direction: Direction, reset: &Segment) -> bool {
        let Sides { sender, receiver } = self.sides(direction);
        let is_exact = [Some(sender.end), receiver.highest_ack()].contains(&Some(reset.sequence));
        is_exact
            || (sender.slack_bits() + receiver.slack_bits() <= MAX_VERIFIED_SLACK_BITS
                && sender.is_near(reset.sequence)
                && reset.ack.is_some_and(|ack| receiver.is_near(ack)))
    }

    /// Returns whether a segment of the kind [`SegmentKind::Ack`] changes neither state nor status.
    pub fn is_steady(&self, status: u8) -> bool {
        matches!(self.state, TcpState::Established | TcpState::CloseWait)
            && (status & Ct::ASSURED != 0 || status & Ct::SEEN_REPLY == 0)
    }

    /// Returns whether segments may go unrecorded. After anything unusual, the next one is recorded.
    pub fn may_skip_segments(&self, status: u8) -> bool {
        self.is_steady(status)
            && self.last.kind == SegmentKind::Ack
            && self.last.retransmissions < RETRANSMISSIONS
    }

    /// Returns each side's [range](Side::range), or `None` if any position may go unrecorded.
    pub fn ranges(&self) -> Option<[(u32, u8); 2]> {
        (!self.is_out_of_sync).then(|| self.sides.map(|side| side.range()))
    }

    pub fn retention(&self, status: u8) -> Retention {
        use {TcpState::*, Timeout::*};
        let is_assured = status & Ct::ASSURED != 0;
        let timeout = match self.state {
            Established if !is_assured || self.last.retransmissions >= RETRANSMISSIONS => {
                Seconds300
            }
            Established if self.may_be_reset => Minutes124,
            Established => Days5,
            SynSent | SynSent2 | FinWait | TimeWait => Seconds120,
            SynRecv | CloseWait => Seconds60,
            LastAck => Seconds30,
            Close => Seconds10,
        };
        let priority = match self.state {
            Established | FinWait | CloseWait if self.may_be_reset => Priority::Medium,
            Established | FinWait | CloseWait if is_assured => Priority::High,
            _ => Priority::Low,
        };
        Retention { timeout, priority }
    }
}
