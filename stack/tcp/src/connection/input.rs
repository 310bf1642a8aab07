//! Processing an arriving segment (RFC 9293 §3.10.7), with the checks of RFC 5961 and PAWS.

use std::ops::Range;

use super::{Connection, State};
use crate::{
    base::{
        segment::{Control, Ecn, Header, MIN_MTU, Segment},
        sequence::{self, Sequence},
        time::Instant,
    },
    sender::{Ack, Parameters},
};

/// What a segment did to a connection.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Effect {
    /// The segment passed the checks, so it shows that the peer is alive.
    pub accepted: bool,
    /// It acknowledged something new.
    pub acknowledged: bool,
    /// It made new data readable.
    pub delivered: bool,
    /// It reset the connection.
    pub reset: bool,
    /// Its answer should be sent before the next segment is processed. Other answers may wait
    /// until the end of a batch, and are then combined.
    pub answer_now: bool,
}

impl Connection {
    /// Processes a segment. [`Self::poll_transmit`] must be called soon afterwards.
    pub fn receive(&mut self, now: Instant, segment: &Segment<'_>) -> Effect {
        self.now = self.now.max(now);
        match self.state {
            _ if self.handshake.sequence.is_none() => Effect::default(),
            State::Closed => Effect::default(),
            State::SynSent => self.receive_in_syn_sent(segment),
            _ => self.receive_synchronized(segment),
        }
    }

    fn acknowledges_syn(&self, header: &Header) -> bool {
        header.ack == Some(self.sender.outstanding().start as u32)
    }

    /// RFC 9293 §3.10.7.3.
    fn receive_in_syn_sent(&mut self, segment: &Segment<'_>) -> Effect {
        let header = &segment.header;
        match (header.control, header.ack) {
            (_, Some(_)) if !self.acknowledges_syn(header) => self.refuse(segment),
            (Control::Rst, Some(_)) => self.take_reset(),
            (Control::Syn, Some(_)) => {
                self.take_syn(header);
                self.establish(header);
                self.pending.ack = true;
                Effect { accepted: true, acknowledged: true, ..Effect::default() }
            }
            // A simultaneous open (RFC 9293 §3.5).
            (Control::Syn, None) => {
                self.take_syn(header);
                (self.state, self.pending.syn) = (State::SynReceived, true);
                Effect { accepted: true, ..Effect::default() }
            }
            _ => Effect::default(),
        }
    }

    /// RFC 9293 §3.10.7.4.
    fn receive_synchronized(&mut self, segment: &Segment<'_>) -> Effect {
        let (header, next) = (&segment.header, self.receiver.next());
        let start = sequence::extend(header.sequence, next);
        let span = start..start + segment.length();
        match header.control {
            Control::Rst if self.receiver.is_exact(start) => return self.take_reset(),
            // RFC 5961 §3.2: any other reset in the window may be a guess.
            Control::Rst if self.receiver.is_in_window(start) => return self.challenge(),
            Control::Rst => return Effect::default(),
            Control::Syn if self.is_opening() && start + 1 == next => {
                return self.take_repeated_syn(header);
            }
            // RFC 5961 §4.2.
            Control::Syn => return self.challenge(),
            _ => {}
        }
        let Some(ack) = header.ack else { return Effect::default() };
        let ack = sequence::extend(ack, self.sender.outstanding().start);

        if self.fails_paws(header) {
            // A bare ACK that has merely been overtaken needs no answer.
            if span.is_empty() && start >= next {
                return Effect::default();
            }
            self.sender.statistics.paws_rejections += 1;
            if self.receiver.is_recent(start) {
                self.receiver.note_duplicate(&span);
            }
            return self.answer_unacceptable(segment);
        }
        // A segment just before the window is a retransmission, a probe, or has been overtaken.
        // Its acknowledgment is still used, or two ends that probe each other could deadlock.
        let is_old = !self.is_opening() && self.receiver.is_recent(start);
        if !is_old && !self.receiver.is_in_window(start) {
            return self.answer_unacceptable(segment);
        }
        let was_opening = self.is_opening();
        if was_opening {
            if !self.acknowledges_syn(header) {
                return self.refuse(segment);
            }
            self.establish(header);
        } else if !self.sender.is_acceptable(ack) {
            // RFC 5961 §5.2.
            return self.challenge();
        }

        // RFC 7323 §4.3. A duplicate does not count, or a needless retransmission would make PAWS
        // reject new data that it has overtaken.
        if let Some(timestamp) = header.timestamp
            && self.options.timestamps
            && start <= self.receiver.last_ack()
            && (!is_old || span.end > next)
        {
            self.timestamps.record(self.now, timestamp.tsval);
        }
        let acknowledged = self.take_ack(segment, start, ack) || was_opening;
        let mut effect = Effect { accepted: true, acknowledged, ..Effect::default() };
        if !span.is_empty() {
            self.take_text(segment, start, &mut effect);
        } else if is_old {
            effect.answer_now = self.answer_unacceptable(segment).answer_now;
        }
        self.follow_fins();
        effect
    }

    /// Handles the peer's SYN when it arrives again in SYN-RECEIVED.
    fn take_repeated_syn(&mut self, header: &Header) -> Effect {
        if self.acknowledges_syn(header) {
            // The peer's half of a simultaneous open.
            self.establish(header);
            self.pending.ack = true;
            return Effect { accepted: true, acknowledged: true, ..Effect::default() };
        }
        // Our SYN-ACK was probably lost.
        self.pending.syn |= header.ack.is_none() && self.challenge_limit.take(self.now);
        Effect::default()
    }

    /// Enters ESTABLISHED, because `header` acknowledges our SYN.
    fn establish(&mut self, header: &Header) {
        let (now, retransmissions) = (self.now, self.handshake.retransmissions);
        if let Some(sent_at) = self.handshake.first_sent_at.filter(|_| retransmissions == 0) {
            self.sender.rtt.update(now - sent_at);
            self.sender.rtt.update_minimum(now, now - sent_at);
        } else if let Some(tick) = self.echoed_tick(header) {
            self.sender.rtt.update(now - tick.start);
        }
        let parameters = Parameters {
            base_segment_size: self.options.segment_size(MIN_MTU),
            segment_size: self.options.segment_size(self.mtu),
            uses_sack: self.options.sack,
            syn_retransmissions: self.handshake.timeouts,
        };
        // RFC 7323 §2.2: the window of a SYN is never scaled.
        let window = match header.control {
            Control::Syn => header.window.into(),
            _ => self.options.scale_window(header.window),
        };
        self.sender.start(
            &parameters,
            sequence::extend(header.sequence, self.receiver.next()),
            window,
        );
        (self.state, self.pending.syn) = (State::Established, false);
    }

    /// RFC 7323 §5.3. A segment without the option is accepted, as other stacks accept it, because
    /// some middleboxes remove the option.
    fn fails_paws(&self, header: &Header) -> bool {
        let lead = header.timestamp.and_then(|it| self.timestamps.lead(self.now, it.tsval));
        lead.is_some_and(|lead| lead < 0)
    }

    fn echoed_tick(&self, header: &Header) -> Option<Range<Instant>> {
        let timestamp = header.timestamp.filter(|_| self.options.timestamps)?;
        self.timestamps.echoed_tick(self.now, timestamp.tsecr)
    }

    /// Returns whether the segment acknowledged something new.
    fn take_ack(&mut self, segment: &Segment<'_>, sequence: Sequence, number: Sequence) -> bool {
        let header = &segment.header;
        let block = |edges: Option<(u32, u32)>| match edges.filter(|_| self.options.sack) {
            Some((left, right)) => sequence::extend(left, number)..sequence::extend(right, number),
            None => 0..0,
        };
        let ack = Ack {
            // Data beyond a hole must not make the peer's later window updates look old: their
            // sequence numbers are lower if we have retracted our window.
            sequence: sequence.min(self.receiver.next()),
            number,
            window: self.options.scale_window(header.window),
            blocks: header.sack.map(block),
            echo: self.echoed_tick(header),
            ecn_echo: self.options.ecn && header.ece,
            is_bare: segment.length() == 0,
        };
        self.sender.on_ack(self.now, &ack)
    }

    /// Takes the data and the FIN.
    fn take_text(&mut self, segment: &Segment<'_>, start: Sequence, effect: &mut Effect) {
        let header = &segment.header;
        let is_first_since_ack = start == self.receiver.last_ack();
        let arrival = self.receiver.receive(start, segment.payload, header.control == Control::Fin);
        self.sender.statistics.buffers_full += u32::from(arrival.was_truncated);
        if is_first_since_ack
            && segment.payload.len() as u64 >= self.sender.mss() / 2
            && let Some(tick) = self.echoed_tick(header)
        {
            self.receiver.on_echo(self.now - tick.end);
        }
        if self.options.ecn {
            // RFC 3168 §6.1.3.
            self.echoes_congestion =
                segment.ecn == Ecn::Ce || (self.echoes_congestion && !header.cwr);
        }
        self.pending.ack = true;
        (effect.delivered, effect.answer_now) = (arrival.advanced, arrival.needs_immediate_ack);
    }

    /// Makes the transitions that follow from the peer's FIN and the acknowledgment of ours.
    fn follow_fins(&mut self) {
        let fins = (self.sender.is_fin_acknowledged(), self.receiver.is_finished());
        self.state = match (self.state, fins) {
            (State::Established, (_, true)) => State::CloseWait,
            (State::FinWait1, (true, false)) => State::FinWait2,
            (State::FinWait1, (false, true)) => State::Closing,
            (State::FinWait1 | State::FinWait2 | State::Closing, (true, true)) => State::TimeWait,
            (State::LastAck, (true, _)) => State::Closed,
            (state, _) => state,
        };
    }

    fn take_reset(&mut self) -> Effect {
        self.state = State::Closed;
        Effect { accepted: true, reset: true, ..Effect::default() }
    }

    /// Answers a segment that acknowledges something other than our SYN with a reset.
    fn refuse(&mut self, segment: &Segment<'_>) -> Effect {
        self.pending.reset = segment.reset().filter(|_| self.challenge_limit.take(self.now));
        Effect { answer_now: self.pending.reset.is_some(), ..Effect::default() }
    }

    /// Sends a challenge ACK, to which a peer that has lost the connection answers with an exact
    /// reset.
    fn challenge(&mut self) -> Effect {
        let answer_now = self.challenge_limit.take(self.now);
        self.sender.statistics.challenge_acks += u32::from(answer_now);
        self.pending.ack |= answer_now;
        Effect { answer_now, ..Effect::default() }
    }

    /// Acknowledges a segment outside the window. Only answers to empty segments are limited,
    /// because only those can form a loop between the two ends.
    fn answer_unacceptable(&mut self, segment: &Segment<'_>) -> Effect {
        let answer_now = segment.length() > 0 || self.challenge_limit.take(self.now);
        self.pending.ack |= answer_now;
        Effect { answer_now, ..Effect::default() }
    }
}
