//! TCP's states, windows and resets.

use rand::{Rng, SeedableRng, rngs::StdRng};
use sixhop_conntrack::{State, State::*, TcpState};

use crate::{Node, packets::*};

const CLIENT: usize = 0;
const SERVER: usize = 1;
const FIVE_DAYS: u64 = 5 * 86_400;

/// Two ends that number their segments correctly, and the node between them.
struct Connection {
    node: Node,
    next: [u32; 2],
}

impl Connection {
    fn unopened() -> Self {
        Self { node: Node::new(16), next: [0xffff_ff00, 0x7000_0000] }
    }

    fn established() -> Self {
        let mut it = Self::unopened();
        let states =
            [it.send(CLIENT, SYN, 0), it.send(SERVER, SYN | ACK, 0), it.send(CLIENT, ACK, 0)];
        assert_eq!(states, [New, Established, Established]);
        it
    }

    fn segment(side: usize, flags: u8, sequence: u32, ack: u32, length: usize) -> Vec<u8> {
        let flow = Flow::numbered(1);
        [flow, flow.reversed()][side].tcp(flags, sequence, ack, length)
    }

    fn send(&mut self, side: usize, flags: u8, length: usize) -> State {
        let segment = Self::segment(side, flags, self.next[side], self.next[1 - side], length);
        let occupied = length as u32 + u32::from(flags & (SYN | FIN) != 0);
        self.next[side] = self.next[side].wrapping_add(occupied);
        self.node.pass(&segment)
    }

    /// Sends a segment whose sequence number is off by `offset`.
    fn send_shifted(&self, side: usize, flags: u8, offset: i32) -> State {
        let sequence = self.next[side].wrapping_add_signed(offset);
        self.node.pass(&Self::segment(side, flags, sequence, self.next[1 - side], 0))
    }

    fn state(&self) -> (TcpState, u64) {
        (self.node.entries()[0].tcp_state.unwrap(), self.node.timeout())
    }
}

#[test]
fn a_connection_goes_through_the_states_and_timeouts_of_linux() {
    let mut it = Connection::unopened();
    for (side, flags, state, timeout) in [
        (CLIENT, SYN, TcpState::SynSent, 120),
        (SERVER, SYN | ACK, TcpState::SynRecv, 60),
        (CLIENT, ACK, TcpState::Established, FIVE_DAYS),
        (CLIENT, FIN | ACK, TcpState::FinWait, 120),
        (SERVER, ACK, TcpState::CloseWait, 60),
        (SERVER, FIN | ACK, TcpState::LastAck, 30),
        (CLIENT, ACK, TcpState::TimeWait, 120),
    ] {
        assert_ne!(it.send(side, flags, 0), Invalid);
        assert_eq!(it.state(), (state, timeout));
    }
    assert_eq!(it.send(SERVER, SYN, 0), New);
}

#[test]
fn a_simultaneous_open_is_established() {
    let mut it = Connection::unopened();
    assert_eq!([it.send(CLIENT, SYN, 0), it.send(SERVER, SYN, 0)], [New, Established]);
    assert_eq!([CLIENT, SERVER].map(|side| it.send_shifted(side, SYN | ACK, -1)), [Established; 2]);
    it.send(SERVER, ACK, 10);
    assert_eq!(it.state(), (TcpState::Established, FIVE_DAYS));
}

#[test]
fn only_a_syn_or_a_plain_segment_starts_a_connection() {
    for flags in 0..64 {
        let expected =
            if [SYN, ACK].contains(&(flags & (SYN | ACK | FIN | RST))) { New } else { Invalid };
        assert_eq!(Connection::unopened().send(CLIENT, flags, 0), expected, "{flags:#x}");
    }
}

#[test]
fn impossible_flags_are_invalid_in_an_established_connection() {
    let it = Connection::established();
    for flags in [0, FIN, SYN | FIN, SYN | RST, FIN | RST | ACK] {
        assert_eq!(it.send_shifted(CLIENT, flags, 0), Invalid, "{flags:#x}");
    }
}

#[test]
fn a_refused_connection_is_removed() {
    let mut it = Connection::unopened();
    it.send(CLIENT, SYN, 0);
    it.next[SERVER] = 0;
    assert_eq!((it.send(SERVER, RST | ACK, 0), it.node.tracker.count()), (Established, 0));
}

#[test]
fn a_connection_is_picked_up_in_the_middle() {
    let mut it = Connection::unopened();
    assert_eq!((it.send(CLIENT, ACK, 100), it.node.timeout()), (New, 300));
    assert_eq!([it.send(SERVER, ACK, 100), it.send(CLIENT, ACK, 0)], [Established; 2]);
    assert_eq!(it.node.timeout(), FIVE_DAYS);
    assert_eq!(it.send_shifted(CLIENT, ACK, 1 << 30), Established);
}

#[test]
fn a_restarted_client_replaces_its_connection() {
    let mut it = Connection::established();
    it.next = [0x4000_0000, 0x1234];
    for (side, flags) in [(CLIENT, SYN), (SERVER, SYN | ACK), (CLIENT, ACK), (SERVER, ACK)] {
        assert_eq!(it.send(side, flags, 0), Established);
    }
    assert_eq!(it.state(), (TcpState::Established, FIVE_DAYS));
}

#[test]
fn a_client_may_reset_the_servers_half_open_connection() {
    let mut it = Connection::unopened();
    it.send(CLIENT, SYN, 0);
    assert_eq!(it.node.pass(&Connection::segment(SERVER, ACK, 5, 0x3000_0000, 0)), Established);
    let reset = |sequence| it.node.pass(&Connection::segment(CLIENT, RST, sequence, 0, 0));
    assert_eq!([reset(0x3000_0001), reset(0x3000_0000)], [Invalid, Established]);
    assert_eq!(it.send_shifted(CLIENT, SYN, -1), New);
}

#[test]
fn a_segment_far_beyond_the_window_is_invalid() {
    let it = Connection::established();
    for flags in [ACK, FIN | ACK, RST] {
        assert_eq!(it.send_shifted(SERVER, flags, 1 << 28), Invalid);
    }
    assert_eq!(it.state(), (TcpState::Established, FIVE_DAYS));
}

#[test]
fn a_genuine_reset_closes_a_connection_whose_data_was_not_recorded() {
    let mut it = Connection::established();
    it.send(CLIENT, ACK, 500);
    it.send(SERVER, ACK, 5000);
    assert_eq!(it.send(SERVER, RST | ACK, 0), Established);
    assert_eq!(it.state(), (TcpState::Close, 10));
}

#[test]
fn blind_resets_do_not_end_a_connection() {
    let mut rng = StdRng::seed_from_u64(1);
    let mut it = Connection::established();
    it.send(SERVER, ACK, 5000);
    // The steps are small enough for many guesses to fall into the window.
    for step in 0..=u32::from(u16::MAX) {
        let flags = [RST, RST | ACK][step as usize % 2];
        it.node.pass(&Connection::segment(SERVER, flags, step << 16 | 0x5555, rng.random(), 0));
    }
    it.send_shifted(SERVER, RST, 77);
    it.node.wait(7200.0);
    assert_eq!(it.send(SERVER, ACK, 10), Established);
    assert_eq!(it.state(), (TcpState::Established, FIVE_DAYS));
}

#[test]
fn a_reset_that_acknowledges_its_senders_own_syn_does_not_end_a_connection() {
    let it = Connection::established();
    it.node.pass(&Connection::segment(CLIENT, SYN, 5 << 28, 0, 0));
    it.node.pass(&Connection::segment(CLIENT, RST | ACK, 5 << 28, (5 << 28) + 1, 0));
    assert_eq!(it.state(), (TcpState::Established, FIVE_DAYS));
}

#[test]
fn unanswered_retransmissions_shorten_the_timeout() {
    let mut it = Connection::established();
    for pause in [0.2, 0.4, 0.8, 1.6, 3.2, 6.4, 12.8] {
        it.node.wait(pause);
        it.node.pass(&Connection::segment(CLIENT, ACK, it.next[CLIENT], it.next[SERVER], 100));
    }
    assert_eq!(it.node.timeout(), 300);
    it.send(SERVER, ACK, 0);
    assert_eq!(it.node.timeout(), FIVE_DAYS);
}

/// Transfers change their rate, pause, lose bursts before the node and retransmit, and their
/// acknowledgments lag. Sequence numbers wrap around.
#[test]
fn no_segment_of_a_correct_transfer_is_invalid() {
    for seed in 0..20 {
        let mut rng = StdRng::seed_from_u64(seed);
        let mut it = Connection::established();
        let mut acknowledged = it.next;
        for _ in 0..30 {
            let (sender, gap) = (rng.random_range(0..2), 10f64.powf(rng.random_range(-5.0..0.5)));
            for _ in 0..rng.random_range(1..300) {
                it.node.wait(gap);
                let in_flight = it.next[sender].wrapping_sub(acknowledged[sender]);
                let (side, sequence, length) = match rng.random_range(0..10) {
                    0 => (sender, acknowledged[sender], in_flight.min(1000)),
                    1..7 if in_flight < 4 << 20 => (sender, it.next[sender], 60_000),
                    _ => {
                        let more = rng.random_range(0..=in_flight);
                        acknowledged[sender] = acknowledged[sender].wrapping_add(more);
                        (1 - sender, it.next[1 - sender], 0)
                    }
                };
                if length == 60_000 {
                    it.next[side] = sequence.wrapping_add(length);
                    if rng.random_ratio(1, 50) {
                        continue;
                    }
                }
                let ack = acknowledged[1 - side];
                let segment = Connection::segment(side, ACK, sequence, ack, length as usize);
                assert_eq!(it.node.pass(&segment), Established, "seed {seed}");
            }
        }
        assert_eq!(it.send(CLIENT, FIN | ACK, 0), Established, "seed {seed}");
        assert_eq!(it.state().0, TcpState::FinWait, "seed {seed}");
    }
}

/// A recorded segment shows as a later expiry.
#[test]
fn a_fast_transfer_is_recorded_about_once_a_second() {
    let mut it = Connection::established();
    let (mut recorded, mut left) = (0, std::time::Duration::ZERO);
    for round in 0..60_000 {
        it.node.wait(0.001);
        assert_eq!([it.send(SERVER, ACK, 60_000), it.send(CLIENT, ACK, 0)], [Established; 2]);
        it.node.tracker.for_each(1000 * SECOND, |entry| {
            recorded +=
                u32::from(std::mem::replace(&mut left, entry.expires_in) != entry.expires_in);
        });
        assert!(recorded <= 10 + round / 900, "{recorded} in {round} ms");
    }
    assert!(recorded >= 60);
}
