//! A peer whose every segment a test writes by hand.

use std::{sync::Arc, time::Duration};

use sixhop_tcp::{
    Budget, Connection, Control, Ecn, Effect, Header, Secret, Segment, Setup, Timestamp,
};

use crate::{
    host::{PORTS, Packet, drain, instant},
    millis, secs,
};

/// The peer's initial sequence number, which wraps early in its stream.
pub const PEER_ISN: u32 = u32::MAX - 1000;

pub fn setup(budget: &Arc<Budget>) -> Setup<'_> {
    Setup { secret: Secret::new(7), budget }
}

/// Returns a SYN with every option.
pub fn syn() -> Header {
    Header {
        window: u16::MAX,
        mss: Some(1012),
        window_scale: Some(7),
        sack_permitted: true,
        timestamp: Some(Timestamp::new(100, 0)),
        ..Header::new(Control::Syn, PEER_ISN)
    }
}

/// Returns the sequence number at `offset` in the peer's stream.
pub fn theirs(offset: u32) -> u32 {
    PEER_ISN.wrapping_add(1).wrapping_add(offset)
}

pub struct Script {
    pub connection: Connection,
    pub now: Duration,
    /// The sequence number of the connection's first byte.
    first: u32,
}

impl Script {
    /// Accepts `syn`. Returns the half-open connection and its SYN-ACK.
    pub fn accepting(syn: Header) -> (Self, Header) {
        let mut connection =
            Connection::accept(setup(&Budget::new(1 << 30)), instant(secs(1)), &syn);
        connection.set_path_mtu(1500);
        let answer = drain(&mut connection, secs(1))[0].segment().header;
        (Self { connection, now: secs(1), first: answer.sequence.wrapping_add(1) }, answer)
    }

    /// Returns an established connection, whose segments carry 1000 bytes.
    pub fn established() -> Self {
        let (mut script, _) = Self::accepting(syn());
        script.now += millis(10);
        script.send(script.header(0, 0), &[]);
        script
    }

    /// Returns the sequence number at `offset` in the connection's stream.
    pub fn ours(&self, offset: u32) -> u32 {
        self.first.wrapping_add(offset)
    }

    /// Returns a header with these offsets in the peer's stream and in the connection's.
    pub fn header(&self, sent: u32, acknowledged: u32) -> Header {
        Header {
            ack: Some(self.ours(acknowledged)),
            window: 1000,
            ..Header::new(Control::None, theirs(sent))
        }
    }

    pub fn deliver(&mut self, header: Header, payload: &[u8], ecn: Ecn) -> Effect {
        self.connection.receive(instant(self.now), &Segment { ports: PORTS, header, payload, ecn })
    }

    /// Delivers a segment, and returns the headers of the answers.
    pub fn send(&mut self, header: Header, payload: &[u8]) -> Vec<Header> {
        self.deliver(header, payload, Ecn::NotEct);
        self.poll().iter().map(|packet| packet.segment().header).collect()
    }

    pub fn poll(&mut self) -> Vec<Packet> {
        drain(&mut self.connection, self.now)
    }

    /// Advances to the connection's next timer, and returns what it sends.
    pub fn expire(&mut self) -> Vec<Packet> {
        self.now = Duration::from_nanos(self.connection.deadline().0);
        self.poll()
    }

    pub fn unread(&self) -> Vec<u8> {
        self.connection.unread().concat()
    }
}
