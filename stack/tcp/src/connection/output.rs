//! Building the segments that a connection sends.

use super::{Connection, State};
use crate::{
    base::{
        segment::{Control, Ecn, Header, Transmit},
        sequence::Sequence,
        time::Instant,
    },
    sender::{Burst, Kind},
};

impl Connection {
    /// Runs the timers that are due, and returns the next segment, which counts as sent.
    ///
    /// Call this until it returns `None`: after segments have arrived, after a user call, and at
    /// [`Self::deadline`].
    pub fn poll_transmit(&mut self, now: Instant) -> Option<Transmit<'_>> {
        self.now = self.now.max(now);
        if let Some(reset) = self.pending.reset.take() {
            return Some(reset.into());
        }
        match self.state {
            State::Closed => return None,
            State::SynSent | State::SynReceived => return self.poll_handshake().map(Into::into),
            _ => {}
        }
        self.receiver.tune(self.now, self.sender.rtt.smoothed());
        // SACK blocks travel only on bare ACKs, so that all data segments have one size.
        if self.pending.ack && self.receiver.has_sack_blocks() {
            return Some(self.bare_ack().into());
        }
        let keep_alive = std::mem::take(&mut self.pending.keep_alive);
        match self.sender.poll(self.now).or_else(|| keep_alive.then(|| self.sender.window_probe()))
        {
            Some(burst) => Some(self.transmit(&burst)),
            None => {
                (self.pending.ack || self.needs_window_update()).then(|| self.bare_ack().into())
            }
        }
    }

    /// Returns when [`Self::poll_transmit`] must next be called, given that it has returned `None`.
    pub fn deadline(&self) -> Instant {
        match self.state {
            State::Closed | State::TimeWait => Instant::NEVER,
            State::SynSent | State::SynReceived => self.handshake.retransmit_at,
            _ => self.sender.deadline(),
        }
    }

    fn poll_handshake(&mut self) -> Option<Header> {
        let now = self.now;
        let timed_out = self.handshake.retransmit_at <= now;
        if !std::mem::take(&mut self.pending.syn) && !timed_out {
            return self.pending.ack.then(|| self.bare_ack());
        }
        let sequence = self.handshake.sequence.unwrap_or_else(|| self.secret.initial_sequence(now));
        self.set_initial_sequence(sequence);
        let handshake = &mut self.handshake;
        if handshake.first_sent_at.is_some() {
            handshake.retransmissions += 1;
            self.sender.statistics.retransmitted_segments += 1;
        }
        handshake.first_sent_at.get_or_insert(now);
        handshake.timeouts += u32::from(timed_out);
        handshake.retransmit_at = now + self.sender.rtt.timeout(handshake.timeouts);
        let ack = (self.state == State::SynReceived).then(|| self.receiver.next() as u32);
        Some(self.options.syn(sequence, ack, self.mtu, self.timestamps.option(now)))
    }

    /// Returns a header that acknowledges everything that has arrived.
    fn header(&mut self, control: Control, sequence: Sequence) -> Header {
        let (ack, window) = self.receiver.acknowledge(self.sender.mss());
        self.pending.ack = false;
        Header {
            ack: Some(ack),
            window,
            ece: self.echoes_congestion,
            timestamp: self.options.timestamps.then(|| self.timestamps.option(self.now)),
            ..Header::new(control, sequence as u32)
        }
    }

    fn bare_ack(&mut self) -> Header {
        let blocks = self.receiver.take_sack_blocks();
        let sack = if self.options.sack { blocks } else { [None; 3] };
        Header { sack, ..self.header(Control::None, self.sender.bare_sequence()) }
    }

    pub(super) fn reset(&mut self) -> Header {
        Header { window: 0, ece: false, ..self.header(Control::Rst, self.sender.bare_sequence()) }
    }

    fn transmit(&mut self, burst: &Burst) -> Transmit<'_> {
        self.state = match self.state {
            State::Established if burst.has_fin => State::FinWait1,
            State::CloseWait if burst.has_fin => State::LastAck,
            state => state,
        };
        let control = match burst {
            Burst { has_fin: true, .. } => Control::Fin,
            Burst { is_push: true, .. } => Control::Psh,
            _ => Control::None,
        };
        let owed_ack = self.pending.ack;
        let cwr = self.options.ecn && burst.signals_reduction;
        let header = Header { cwr, ..self.header(control, burst.span.start) };
        // A peer may discard a probe without reading its acknowledgment.
        self.pending.ack = owed_ack && burst.kind == Kind::WindowProbe;
        let payload = self.sender.data(&burst.span);
        // RFC 3168 §6.1.4 to §6.1.6: only new data is ECN-capable.
        let is_capable = self.options.ecn && burst.kind == Kind::New && !payload[0].is_empty();
        let ecn = if is_capable { Ecn::Ect } else { Ecn::NotEct };
        Transmit { header, payload, segment_size: burst.segment_size, ecn }
    }
}
