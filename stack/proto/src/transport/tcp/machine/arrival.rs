//! A segment's way into smoltcp: what is held back from it, amended, or told to it separately.

use std::time::Duration;

use smoltcp::{
    socket::tcp::State,
    wire::{TcpControl, TcpPacket, TcpRepr},
};

use super::{CAPACITY, Flow, Machine, Offset, distance};
use crate::{
    counters::Event,
    metadata::LocalPacket,
    transport::TransportContext,
    wire::{
        ipv6::{self, protocol},
        tcp,
    },
};

/// The most segments that one acknowledgement counts for.
const MAX_SPLIT: usize = 64;

/// What a segment did.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Effect {
    /// It came from the peer, lately.
    pub heard: bool,
    /// It acknowledged something new.
    pub acknowledged: bool,
    /// It brought new data.
    pub data: bool,
}

impl Machine {
    /// Takes a segment.
    pub fn receive(
        &mut self,
        cx: &mut TransportContext<'_>,
        inbound: LocalPacket<'_>,
        segment: &TcpRepr<'_>,
    ) -> Effect {
        let (arrived, segment) = (segment, &self.amend(cx, segment));
        let (state, opening) = (self.state(), self.is_opening());
        let (queued, unread) = (self.socket().send_queue(), self.socket().recv_queue());
        let current = self.flow.started && self.flow.is_current(segment);
        if state != State::Listen && !self.flow.started {
            return Effect::default();
        }
        if !opening && self.is_out_of_place(segment) {
            if segment.control != TcpControl::Rst {
                self.acknowledge(cx);
            }
            return Effect::default();
        }
        if current && !opening && !self.pass_acknowledgement(cx, segment) {
            return Effect { heard: true, ..Effect::default() };
        }
        self.pass(cx, inbound, arrived, segment);
        if matches!(state, State::Listen | State::SynSent) && self.state() != state {
            self.flow.synchronize(segment);
        }
        self.flow.note_data(segment, current);
        if let Some(end) = self.flow.highest_received {
            self.incoming.extend(self.flow.reach(end, self.received));
        }
        let taken = (self.state(), self.socket().send_queue()) != (state, queued);
        let new_ack = segment.ack_number.filter(|ack| taken && *ack > self.flow.unacknowledged);
        if (current || new_ack.is_some()) && segment.control != TcpControl::Syn {
            self.flow.set_window(segment.window_len);
        }
        if let Some(ack) = new_ack {
            self.delivered =
                self.delivered.saturating_add(queued.saturating_sub(self.socket().send_queue()));
            self.flow.acknowledge(ack);
            // After a second the SYN has been sent twice, and its time says nothing.
            if opening && self.now - self.began < Duration::from_secs(1) {
                self.recovery.sample(self.now - self.began);
            }
            if self.recovery.acknowledged(self.now, &self.flow) {
                self.resend();
            }
        }
        let size = self.flow.segment_size(self.mtu);
        if current && self.recovery.shows_loss(&self.flow, segment, size) {
            self.resend_oldest(cx, self.flow.expected);
        }
        self.received = self.received.saturating_add(self.socket().recv_queue() - unread);
        self.incoming.extend(self.received);
        let (acknowledged, data) = (new_ack.is_some(), self.socket().recv_queue() > unread);
        Effect { heard: current || taken || data, acknowledged, data }
    }

    /// A segment as smoltcp should get it.
    fn amend<'a>(&self, cx: &mut TransportContext<'_>, segment: &TcpRepr<'a>) -> TcpRepr<'a> {
        let (mut segment, flow) = (self.offset.arriving(segment), &self.flow);
        if self.answers_crossed_probe(&segment) {
            (segment.seq_number, segment.payload) = (flow.expected, &[]);
        }
        if segment.payload.is_empty() || matches!(self.state(), State::Listen | State::SynSent) {
            return segment;
        }
        // It drops the data too if the acknowledgement has been overtaken (RFC 9293 §3.10.7.4).
        let age = segment.ack_number.map_or(0, |ack| distance(ack, flow.unacknowledged));
        if (1..=self.delivered.min(CAPACITY)).contains(&age) {
            (segment.ack_number, segment.window_len) =
                (Some(flow.unacknowledged), flow.window_field);
        }
        let reach = flow.reach(segment.seq_number + segment.payload.len(), self.received);
        let excess = self.incoming.ceiling().map_or(0, |ceiling| reach.saturating_sub(ceiling));
        // What lies beyond the window is answered as ever.
        if excess > 0 && segment.seq_number < flow.edge {
            cx.counters.event(Event::TcpBuffersFull);
            segment.payload = &segment.payload[..segment.payload.len().saturating_sub(excess)];
            if segment.control == TcpControl::Fin {
                segment.control = TcpControl::None;
            }
        }
        segment
    }

    /// When two probes of shut windows cross and both are taken, each end numbers its answers one
    /// too low, and would drop the other's as old for ever.
    fn answers_crossed_probe(&self, segment: &TcpRepr<'_>) -> bool {
        !self.is_opening()
            && self.has_unsent()
            && segment.ack_number == Some(self.flow.highest_sent + 1)
            && segment.seq_number + 1 == self.flow.expected
            && segment.payload.len() <= 1
            && matches!(segment.control, TcpControl::None | TcpControl::Psh)
    }

    /// Whether smoltcp must not see a segment. Its comparisons wrap for one that is half the number
    /// space away, and then it panics. It also takes data that follows the peer's FIN, and an
    /// acknowledgement of data that is queued and was never sent, and it ignores a SYN that must be
    /// challenged (RFC 5961 §4).
    fn is_out_of_place(&self, segment: &TcpRepr<'_>) -> bool {
        let away = segment.seq_number.0.wrapping_sub(self.flow.expected.0).unsigned_abs();
        let has_ended = matches!(
            self.state(),
            State::CloseWait | State::Closing | State::LastAck | State::TimeWait
        );
        // The byte that probes a shut window is not counted as sent.
        let is_too_far = |ack| distance(self.flow.highest_sent, ack) > 1;
        away as usize > 2 * CAPACITY
            || (has_ended && !segment.payload.is_empty())
            || segment.control == TcpControl::Syn
            || (segment.control != TcpControl::Rst && segment.ack_number.is_some_and(is_too_far))
    }

    /// Gives smoltcp as much as it should have of the `segment` that was made of what `arrived`.
    fn pass(
        &mut self,
        cx: &mut TransportContext<'_>,
        inbound: LocalPacket<'_>,
        arrived: &TcpRepr<'_>,
        segment: &TcpRepr<'_>,
    ) {
        let (start, Flow { expected, edge, .. }) = (segment.seq_number, &self.flow);
        let end = start + segment.payload.len();
        // smoltcp would take a FIN although it had to cut off the data before it.
        let overruns = segment.control == TcpControl::Fin && end > *edge;
        match segment.control {
            _ if self.is_opening() => {}
            // One that is not exact may be a guess, and is challenged (RFC 5961 §3.2).
            TcpControl::Rst if self.flow.is_next(start) => {}
            TcpControl::Rst if *expected < start && start <= *edge => {
                return self.acknowledge(cx);
            }
            TcpControl::Rst => return,
            _ if start >= *edge && end > start => return self.acknowledge(cx),
            _ => {}
        }
        let cut = arrived.payload.len() - segment.payload.len();
        let is_whole = !overruns && cut == 0;
        let is_as_it_came = is_whole
            && (start, segment.ack_number) == (arrived.seq_number, arrived.ack_number)
            && self.offset == Offset::default();
        if inbound.packet.next_header() == protocol::TCP && is_as_it_came {
            self.poll(cx, Some(inbound.packet.bytes()));
        } else {
            let mut packet =
                self.tuple.arriving().packet(&inbound.message[..inbound.message.len() - cut]);
            packet[ipv6::HEADER + tcp::FLAGS] &= if is_whole { !0 } else { !tcp::FIN };
            if let Some(ack) = segment.ack_number {
                let mut header = TcpPacket::new_unchecked(&mut packet[ipv6::HEADER..]);
                header.set_seq_number(start);
                header.set_ack_number(ack);
                header.set_window_len(segment.window_len);
            }
            self.poll(cx, Some(&packet));
        }
    }

    /// Tells smoltcp what it would miss of a current segment's acknowledgement. Says whether it
    /// should get the segment itself.
    fn pass_acknowledgement(
        &mut self,
        cx: &mut TransportContext<'_>,
        segment: &TcpRepr<'_>,
    ) -> bool {
        let Flow { unacknowledged, expected, edge, window_field, .. } = self.flow;
        let ack = segment.ack_number.unwrap_or(unacknowledged);
        let news = ack != unacknowledged || segment.window_len != window_field;
        // It widens its congestion window by one segment at most for each acknowledgement, but
        // with offloads one stands for dozens (RFC 3465).
        if self.congested && segment.seq_number >= expected && segment.seq_number < edge {
            let size = usize::from(self.flow.segment_size(self.mtu));
            for part in 1..(distance(unacknowledged, ack) / size).min(MAX_SPLIT) {
                self.replay(cx, segment.seq_number, unacknowledged + part * size, window_field);
            }
        }
        // It ignores all of a segment at the window's edge, so two full buffers would stay full
        // (RFC 9293 §3.10.7.4).
        if news && segment.seq_number >= edge {
            self.replay(cx, expected, ack, segment.window_len);
        }
        // With only a FIN in flight, duplicates would stop its timer and send nothing.
        let only_fin = self.socket().send_queue() == 0 && self.flow.in_flight() > 0;
        news || !only_fin || segment.segment_len() > 0
    }
}
