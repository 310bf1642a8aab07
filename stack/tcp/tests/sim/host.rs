//! The ends of a simulated connection: a TCP, and a program that writes and verifies a pattern.

use std::{
    sync::{Arc, LazyLock},
    time::Duration,
};

use rand::{RngCore, SeedableRng, rngs::StdRng};
use sixhop_tcp::{Budget, Connection, Ecn, Instant, Secret, Segment, Setup, State, Transmit};

use crate::smoltcp_host::Smoltcp;

pub const PORTS: (u16, u16) = (80, 80);
/// The period of the pattern. It is prime, so that misplaced data does not match.
const PERIOD: usize = 65_521;
static PATTERN: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut pattern = vec![0; PERIOD];
    StdRng::seed_from_u64(0).fill_bytes(&mut pattern);
    pattern.repeat(2)
});

/// A TCP segment on a link.
#[derive(Debug, Clone)]
pub struct Packet {
    pub bytes: Vec<u8>,
    pub ecn: Ecn,
}

impl Packet {
    pub fn new(transmit: &Transmit<'_>) -> Self {
        let mut bytes = vec![0; transmit.length()];
        transmit.write(PORTS, &mut bytes);
        Self { bytes, ecn: transmit.ecn }
    }

    pub fn segment(&self) -> Segment<'_> {
        Segment::parse(&self.bytes, self.ecn).unwrap()
    }
}

pub fn instant(time: Duration) -> Instant {
    Instant(time.as_nanos() as u64)
}

/// Returns all that `connection` sends at `now`, with GSO packets segmented.
pub fn drain(connection: &mut Connection, now: Duration) -> Vec<Packet> {
    let mut packets = Vec::new();
    while let Some(transmit) = connection.poll_transmit(instant(now)) {
        let (data, size) = (transmit.payload.concat(), usize::from(transmit.segment_size));
        for start in (0..data.len().max(1)).step_by(size) {
            let (mut header, end) = (transmit.header, data.len().min(start + size));
            header.sequence = header.sequence.wrapping_add(start as u32);
            if end < data.len() {
                header.control = sixhop_tcp::Control::None;
            }
            packets.push(Packet::new(&Transmit {
                header,
                payload: [&data[start..end], &[]],
                ..transmit
            }));
        }
        assert!(packets.len() < 100_000, "the connection does not stop sending");
    }
    assert!(connection.deadline() > instant(now), "a timer stays due");
    packets
}

pub enum Tcp {
    Listening(Secret, Arc<Budget>),
    Sixhop(Box<Connection>),
    Smoltcp(Box<Smoltcp>),
}

/// One end of a connection.
pub struct Host {
    pub tcp: Tcp,
    pub mtu: u16,
    /// The length of the stream that the program is to write.
    pub to_write: usize,
    /// The most that it writes in one call.
    pub write_size: usize,
    /// Whether it closes the connection after writing.
    pub closes: bool,
    /// It reads nothing before this time.
    pub reads_from: Duration,
    pub written: usize,
    pub read: usize,
}

impl Host {
    pub fn new(tcp: Tcp) -> Self {
        let reads_from = Duration::ZERO;
        Self {
            tcp,
            mtu: 1500,
            to_write: 0,
            write_size: PERIOD,
            closes: false,
            reads_from,
            written: 0,
            read: 0,
        }
    }

    #[track_caller]
    pub fn connection(&mut self) -> &mut Connection {
        match &mut self.tcp {
            Tcp::Sixhop(connection) => connection,
            _ => panic!("the host has no sixhop connection"),
        }
    }

    /// Whether both directions have been closed in good order.
    pub fn has_closed(&self) -> bool {
        match &self.tcp {
            Tcp::Listening(..) => false,
            Tcp::Sixhop(it) => {
                matches!(it.state(), State::TimeWait | State::Closed) && it.has_peer_finished()
            }
            Tcp::Smoltcp(it) => it.has_closed(),
        }
    }

    pub fn receive(&mut self, now: Duration, packet: &Packet) {
        let segment = packet.segment();
        match &mut self.tcp {
            Tcp::Listening(secret, budget) if segment.header.is_connection_request() => {
                let setup = Setup { secret: *secret, budget };
                self.tcp =
                    Tcp::Sixhop(Connection::accept(setup, instant(now), &segment.header).into());
            }
            Tcp::Listening(..) => {}
            Tcp::Sixhop(connection) => _ = connection.receive(instant(now), &segment),
            Tcp::Smoltcp(peer) => peer.receive(packet),
        }
    }

    /// Runs the program and the TCP, and returns what they send.
    pub fn poll(&mut self, now: Duration) -> Vec<Packet> {
        let mut packets = Vec::new();
        if let Tcp::Smoltcp(peer) = &mut self.tcp {
            packets = peer.poll(now);
        }
        if now >= self.reads_from {
            self.read_all();
        }
        self.write_all();
        match &mut self.tcp {
            Tcp::Listening(..) => {}
            Tcp::Sixhop(connection) => {
                connection.set_path_mtu(self.mtu);
                packets = drain(connection, now);
            }
            Tcp::Smoltcp(peer) => packets.extend(peer.poll(now)),
        }
        packets
    }

    fn read_all(&mut self) {
        let mut verify = |data: &[u8]| {
            for chunk in data.chunks(PERIOD) {
                assert!(
                    PATTERN[self.read % PERIOD..].starts_with(chunk),
                    "wrong data after {}",
                    self.read
                );
                self.read += chunk.len();
            }
        };
        match &mut self.tcp {
            Tcp::Listening(..) => {}
            Tcp::Sixhop(connection) => {
                connection.unread().into_iter().for_each(verify);
                connection.consume(usize::MAX);
            }
            Tcp::Smoltcp(peer) => {
                while peer.socket().can_recv() {
                    peer.socket().recv(|data| (data.len(), verify(data))).unwrap();
                }
            }
        }
    }

    fn write_all(&mut self) {
        loop {
            let data = &PATTERN[self.written % PERIOD..]
                [..self.write_size.min(self.to_write - self.written)];
            let closes = self.closes && data.is_empty();
            let count = match &mut self.tcp {
                Tcp::Listening(..) => 0,
                Tcp::Sixhop(connection) if closes => return connection.close(),
                Tcp::Sixhop(connection) => connection.write(data),
                Tcp::Smoltcp(peer) if closes => return peer.close(),
                Tcp::Smoltcp(peer) => peer.socket().send_slice(data).unwrap_or(0),
            };
            if count == 0 {
                return;
            }
            self.written += count;
        }
    }

    pub fn deadline(&mut self, now: Duration) -> Option<Duration> {
        let timer = match &mut self.tcp {
            Tcp::Listening(..) => None,
            Tcp::Sixhop(it) => Some(it.deadline())
                .filter(|it| *it != Instant::NEVER)
                .map(|it| Duration::from_nanos(it.0)),
            Tcp::Smoltcp(peer) => peer.deadline(now),
        };
        timer.into_iter().chain(Some(self.reads_from).filter(|time| *time > now)).min()
    }
}
