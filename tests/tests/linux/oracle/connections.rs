//! Connection tracking against the kernel: the same packets must get the same states.
//!
//! The traffic avoids the differences that docs/filter.md lists. Each flow's packets follow each other
//! closely, because Linux's timeouts run in real time.

use std::{env, net::Ipv6Addr};

use anyhow::{Context, Result};
use rand::{
    Rng, SeedableRng,
    rngs::StdRng,
    seq::{IndexedRandom, SliceRandom},
};
use sixhop_proto::wire::{
    extension,
    icmp::kind,
    ipv6::{self, Packet, protocol},
};

use super::{
    Counters, Kernel, Probe, Program, Router, Sent, Simulated, compare, is_possible,
    packets::{Message, insert_extension, insert_fragment_header},
    remote,
};
use crate::skip_unless;

const NAMES: [&str; 2] = ["eth0", "eth1"];
/// The states, in the order of the letters that stand for them in a script.
const STATES: [&str; 4] = ["new", "established", "related", "invalid"];

const FIN: u8 = 0x01;
const SYN: u8 = 0x02;
const RST: u8 = 0x04;
const ACK: u8 = 0x10;
const CLIENT: usize = 0;
const SERVER: usize = 1;
/// An offset that takes a sequence number far out of any window.
const FAR: u32 = 1 << 30;

/// Returns rules that count each state, direction and status, and then apply `forward`.
fn rules(forward: &str) -> String {
    let declarations = STATES.map(|it| format!("counter is_{it} {{}}\n")).concat();
    let states = STATES.map(|it| format!("ct state {it} counter name is_{it}\n")).concat();
    format!(
        "table ip6 t {{
            {declarations}
            chain prerouting {{
                type filter hook prerouting priority 0
                {states}
                ct direction reply counter
                ct status seen-reply counter
                ct status confirmed counter
                meta l4proto tcp ct status assured counter
            }}
            chain forward {{
                type filter hook forward priority 0
                {forward}
            }}
        }}"
    )
}

/// Returns the number of packets in each of [`STATES`].
fn counts(counters: &Counters) -> [u64; 4] {
    STATES.map(|it| counters.get(&format!("ip6 t counter is_{it}")).map_or(0, |it| it[0].0))
}

/// A client behind eth0 and a server behind eth1, and the packets that they have sent.
struct Flow {
    ports: [u16; 2],
    /// Each side's next sequence number.
    next: [u32; 2],
    probes: Vec<Probe>,
}

impl Flow {
    fn new(number: u16) -> Self {
        Self { ports: [1024 + number, 443], next: [0xffff_ff80, 0x1234_5678], probes: Vec::new() }
    }

    fn address(&self, side: usize) -> Ipv6Addr {
        remote(side, self.ports[CLIENT])
    }

    fn ports_of(&self, side: usize) -> (u16, u16) {
        (self.ports[side], self.ports[1 - side])
    }

    fn packet(&self, side: usize, message: Message) -> Vec<u8> {
        message.packet(self.address(side), self.address(1 - side))
    }

    fn send(&mut self, side: usize, message: Message) -> &mut Self {
        self.probes.push(Probe::Received(side, self.packet(side, message)));
        self
    }

    fn udp(&mut self, side: usize) -> &mut Self {
        self.send(side, Message::udp(self.ports_of(side), 10))
    }

    /// Sends a segment that does not advance its side. `offsets` are added to its two numbers.
    fn stray(&mut self, side: usize, flags: u8, offsets: [u32; 2]) -> &mut Self {
        self.segment(side, flags, offsets, 0)
    }

    fn segment(&mut self, side: usize, flags: u8, offsets: [u32; 2], length: usize) -> &mut Self {
        let [sequence, ack] = [0, 1].map(|at| self.next[side ^ at].wrapping_add(offsets[at]));
        let options = if flags & SYN != 0 { [1, 3, 3, 4] } else { [1; 4] };
        let ack = if flags & ACK != 0 { ack } else { 0 };
        let header = Message::tcp(self.ports_of(side), flags, (sequence, ack), &options);
        self.send(side, header.with_data(&vec![0; length]))
    }

    fn tcp(&mut self, side: usize, flags: u8, length: usize) -> &mut Self {
        self.segment(side, flags, [0; 2], length);
        let occupied = length as u32 + u32::from(flags & (SYN | FIN) != 0);
        self.next[side] = self.next[side].wrapping_add(occupied);
        self
    }

    fn open(&mut self) -> &mut Self {
        self.tcp(CLIENT, SYN, 0).tcp(SERVER, SYN | ACK, 0).tcp(CLIENT, ACK, 0)
    }

    fn data(&mut self, side: usize, length: usize) -> &mut Self {
        self.tcp(side, ACK, length).tcp(1 - side, ACK, 0)
    }

    fn close(&mut self, side: usize) -> &mut Self {
        self.tcp(side, FIN | ACK, 0).tcp(1 - side, FIN | ACK, 0).tcp(side, ACK, 0)
    }

    /// Makes both ends forget their sequence numbers.
    fn restart(&mut self) -> &mut Self {
        self.next = self.next.map(|it| it.wrapping_add(FAR / 2));
        self
    }

    /// Returns the side and the bytes of the last packet.
    fn last(&mut self) -> (usize, &mut Vec<u8>) {
        let Some(Probe::Received(side, packet)) = self.probes.last_mut() else { unreachable!() };
        (*side, packet)
    }

    /// Sends an error that quotes `length` bytes of the last packet, to or past its sender.
    fn error(&mut self, length: usize, reaches_sender: bool) -> &mut Self {
        let (side, packet) = self.last();
        let message = Message::icmp(kind::PACKET_TOO_BIG, 0, 1280)
            .with_data(&packet[..length.min(packet.len())]);
        let to = if reaches_sender { self.address(side) } else { remote(side, 7) };
        self.probes.push(Probe::Received(1 - side, message.packet(remote(1 - side, 9), to)));
        self
    }

    fn corrupt(&mut self) -> &mut Self {
        *self.last().1.last_mut().unwrap() ^= 1;
        self
    }

    fn behind_options(&mut self) -> &mut Self {
        insert_extension(self.last().1, protocol::DESTINATION_OPTIONS, &[0, 1, 4, 0, 0, 0, 0]);
        self
    }

    fn echo(&mut self, side: usize, kind: u8, identifier: u32) -> &mut Self {
        self.send(side, Message::icmp(kind, 0, identifier << 16))
    }

    fn other(&mut self, side: usize, protocol: u8) -> &mut Self {
        self.send(side, Message(protocol, vec![0; 16]))
    }
}

/// The state of each packet, as the first letter of one of [`STATES`], and the packets.
type Script = (&'static str, fn(&mut Flow) -> &mut Flow);

const SCRIPTS: [Script; 22] = [
    ("neeeeeeeee", |it| it.open().data(CLIENT, 100).data(SERVER, 900).close(CLIENT)),
    // The ports are used again after a close, and after a reset.
    ("neeeeenee", |it| it.open().close(SERVER).restart().open()),
    ("neeeeenee", |it| it.open().data(SERVER, 500).tcp(CLIENT, RST | ACK, 0).restart().open()),
    // The server refuses, so nothing is left of the connection.
    ("nei", |it| it.tcp(CLIENT, SYN, 0).tcp(SERVER, RST | ACK, 0).tcp(SERVER, SYN | ACK, 0)),
    ("neeeee", |it| {
        let syn_again = [u32::MAX, 0];
        it.tcp(CLIENT, SYN, 0).tcp(SERVER, SYN, 0);
        it.stray(CLIENT, SYN | ACK, syn_again).stray(SERVER, SYN | ACK, syn_again).data(SERVER, 9)
    }),
    // The connection is picked up, and then has no window.
    ("neeee", |it| it.data(SERVER, 100).data(CLIENT, 100).stray(SERVER, ACK, [FAR, 0])),
    // The client restarts, and the server accepts its new connection.
    ("neeeeeee", |it| it.open().restart().open().data(SERVER, 100)),
    ("iiii", |it| {
        it.tcp(SERVER, SYN | ACK, 0).tcp(CLIENT, FIN | ACK, 0).tcp(CLIENT, RST, 0).tcp(CLIENT, 0, 0)
    }),
    ("neeiiie", |it| {
        it.open().stray(SERVER, SYN | FIN, [0; 2]).stray(SERVER, FIN, [0; 2]);
        it.stray(SERVER, SYN, [0; 2]).stray(SERVER, ACK, [0; 2])
    }),
    ("neeiiiiee", |it| {
        it.open().stray(SERVER, ACK, [FAR, 0]).stray(SERVER, ACK, [0, FAR]);
        it.stray(SERVER, RST, [FAR, 0]).stray(SERVER, RST, [3 * FAR, 0]).data(SERVER, 10)
    }),
    // An old segment and an inexact reset pass, and change nothing.
    ("neeeeee", |it| {
        it.open().stray(SERVER, ACK, [3 * FAR, 0]).stray(SERVER, RST, [99, 0]).data(CLIENT, 10)
    }),
    ("nie", |it| it.tcp(CLIENT, SYN, 0).stray(SERVER, FIN | ACK, [0; 2]).tcp(SERVER, SYN | ACK, 0)),
    // The server still has an earlier connection, which the client resets.
    ("neenee", |it| {
        it.tcp(CLIENT, SYN, 0).stray(SERVER, ACK, [0, FAR]).stray(CLIENT, RST, [FAR, 0]).open()
    }),
    ("ne", |it| it.tcp(CLIENT, ACK, 10).stray(SERVER, RST | ACK, [3 * FAR, 0])),
    ("nnee", |it| it.udp(CLIENT).udp(CLIENT).udp(SERVER).udp(CLIENT)),
    ("inie", |it| it.udp(CLIENT).corrupt().udp(SERVER).udp(CLIENT).corrupt().udp(CLIENT)),
    ("ne", |it| it.udp(CLIENT).behind_options().udp(SERVER)),
    ("nrnrnini", |it| {
        it.udp(CLIENT).error(99, true).udp(CLIENT).error(44, true);
        it.udp(CLIENT).error(43, true).udp(CLIENT).error(99, false)
    }),
    ("neerer", |it| it.open().error(99, true).tcp(SERVER, ACK, 5).behind_options().error(99, true)),
    ("inrien", |it| {
        let [request, reply] = [kind::ECHO_REQUEST, kind::ECHO_REPLY];
        it.echo(SERVER, reply, 1).echo(CLIENT, request, 1).error(99, true);
        it.echo(SERVER, reply, 2).echo(SERVER, reply, 1).echo(SERVER, request, 1)
    }),
    ("nenene", |it| {
        [47, 50, 253]
            .into_iter()
            .fold(it, |it, number| it.other(CLIENT, number).other(SERVER, number))
    }),
    ("ii", |it| it.other(CLIENT, protocol::NONE).echo(CLIENT, 200, 1)),
];

fn scripts_agree<R: Router>() -> Result<()> {
    let (mut probes, mut letters) = (Vec::new(), String::new());
    for (number, (states, script)) in (0..).zip(SCRIPTS) {
        let mut flow = Flow::new(number);
        assert_eq!(script(&mut flow).probes.len(), states.len(), "script {number}");
        probes.append(&mut flow.probes);
        letters += states;
    }
    let agreement = compare::<R>(&NAMES, &rules("ct state invalid drop"), &probes)?;
    for ((probe, sent), letter) in probes.iter().zip(&agreement.sent).zip(letters.chars()) {
        assert_eq!(sent.is_empty(), letter == 'i', "{probe:?}");
    }
    let expected = STATES.map(|state| letters.matches(&state[..1]).count() as u64);
    assert_eq!(counts(&agreement.counters), expected);
    Ok(())
}

#[test]
fn scripted_flows_get_the_same_states() -> Result<()> {
    skip_unless!(is_possible());
    scripts_agree::<Simulated>()
}

#[test]
fn the_program_gives_scripted_flows_the_same_states() -> Result<()> {
    skip_unless!(is_possible());
    scripts_agree::<Program>()
}

/// Adds packets that do not belong at this point of a TCP connection.
///
/// In Linux, an invalid SYN-ACK can spoil a handshake, and an invalid FIN one that reuses the ports.
/// So a SYN-ACK gets no wrong numbers, and no segment is made up once the ports `are_reused`.
fn disturb(flow: &mut Flow, rng: &mut StdRng, are_reused: bool) {
    while rng.random_ratio(1, 3) {
        let side = rng.random_range(0..2);
        let flags = [ACK, ACK, FIN | ACK, SYN | ACK, SYN | FIN, FIN, 0, RST | SYN];
        match rng.random_range(0..6) {
            0 if !flow.probes.is_empty() => flow.probes.extend(flow.probes.last().cloned()),
            1 if !flow.probes.is_empty() => _ = flow.error(rng.random_range(40..80), true),
            2 => _ = flow.udp(side),
            _ => {
                let flags = *flags.choose(rng).unwrap();
                let offsets = [(); 2].map(|()| *[0, 0, FAR, 3 * FAR + 1000].choose(rng).unwrap());
                if !are_reused {
                    flow.stray(side, flags, if flags == SYN | ACK { [0; 2] } else { offsets });
                }
            }
        }
    }
}

/// Returns the packets of one or two connections with the same ports.
fn random_flow(number: u16, rng: &mut StdRng) -> Vec<Probe> {
    let mut flow = Flow::new(number);
    flow.next = rng.random();
    for are_reused in [false, true].into_iter().take(rng.random_range(1..3)) {
        let side = rng.random_range(0..2);
        // The router may miss the handshake.
        match rng.random_ratio(1, 5) {
            true => _ = flow.data(side, 10),
            false => {
                for (side, flags) in [(side, SYN), (1 - side, SYN | ACK), (side, ACK)] {
                    disturb(flow.tcp(side, flags, 0), rng, are_reused);
                }
            }
        }
        for _ in 0..rng.random_range(0..4) {
            disturb(flow.data(rng.random_range(0..2), rng.random_range(1..1200)), rng, are_reused);
        }
        let side = rng.random_range(0..2);
        let ending: &[_] = match rng.random_range(0..4) {
            0 => &[(side, RST | ACK)],
            1 => &[],
            _ => &[(side, FIN | ACK), (1 - side, ACK), (1 - side, FIN | ACK), (side, ACK)],
        };
        ending.iter().for_each(|&(side, flags)| disturb(flow.tcp(side, flags, 0), rng, are_reused));
        flow.restart();
    }
    flow.probes
}

/// `SIXHOP_ORACLE_SEEDS=100..200` selects other seeds.
#[test]
fn disturbed_tcp_connections_get_the_same_states() -> Result<()> {
    skip_unless!(is_possible());
    let seeds = env::var("SIXHOP_ORACLE_SEEDS").unwrap_or("0..4".into());
    let (first, end) = seeds.split_once("..").context("SIXHOP_ORACLE_SEEDS is not a range")?;
    for seed in first.parse()?..end.parse()? {
        let mut rng = StdRng::seed_from_u64(seed);
        let probes = Vec::from_iter((0..150).flat_map(|number| random_flow(number, &mut rng)));
        // With the second rules, the connections that the server starts are never confirmed.
        let forward = ["ct state invalid drop", "iifname eth1 ct state new,invalid drop"];
        let agreement = compare::<Simulated>(&NAMES, &rules(forward[seed as usize % 2]), &probes);
        let counts = counts(&agreement.with_context(|| format!("the seed is {seed}"))?.counters);
        assert!(counts.iter().all(|count| *count > 10), "{counts:?}");
    }
    Ok(())
}

/// Splits a packet into fragments of random sizes, in random order. A few exceed the MTU of eth1.
fn fragments(packet: &[u8], identification: u32, rng: &mut StdRng) -> Vec<Vec<u8>> {
    let ((header, data), mut start, mut all) = (packet.split_at(ipv6::HEADER), 0, Vec::new());
    while start < data.len() {
        let end = data.len().min(start + 8 * rng.random_range(1..=173));
        let mut fragment = [header, &data[start..end]].concat();
        insert_fragment_header(&mut fragment, start as u16, end < data.len(), identification);
        all.push(fragment);
        start = end;
    }
    all.shuffle(rng);
    all
}

/// Returns the interface, the hop limit and the reassembled payload of what a router has sent. Linux
/// chooses a new identification, and may cut the packet in other places.
fn reassembled(sent: &[Sent]) -> Option<(usize, u8, Vec<u8>)> {
    let mut payload = Vec::new();
    for Sent(_, bytes) in sent {
        let packet = Packet::new(bytes).unwrap();
        let data = extension::fragment(packet).map_or(packet.payload(), |(step, fragment)| {
            assert_eq!(fragment.offset, payload.len());
            &bytes[step.offset + extension::FRAGMENT_HEADER..]
        });
        payload.extend(data);
    }
    sent.first().map(|Sent(interface, bytes)| (*interface, bytes[ipv6::HOP_LIMIT], payload))
}

#[test]
fn fragments_in_any_order_get_the_same_treatment() -> Result<()> {
    skip_unless!(is_possible());
    let rules = rules("iifname eth1 ct state new drop");
    let (mut kernel, mut sixhop) =
        (Kernel::start(&NAMES, &rules)?, Simulated::start(&NAMES, &rules)?);
    let (mut rng, mut too_big) = (StdRng::seed_from_u64(1), 0);
    for number in 0..300 {
        let (flow, side) = (Flow::new(number / 3), rng.random_range(0..2));
        let datagram = Message::udp(flow.ports_of(side), rng.random_range(1500..6000));
        let mut all = fragments(&flow.packet(side, datagram), number.into(), &mut rng);
        match rng.random_range(0..10) {
            0 => _ = all.pop(),
            1 => all.insert(1, all[0].clone()),
            _ => {}
        }
        let largest = all.iter().map(Vec::len).max().unwrap_or(0);
        for fragment in all {
            let probe = Probe::Received(side, fragment);
            let (expected, actual) = (kernel.handle(&probe, 0)?, sixhop.handle(&probe, 0)?);
            assert!(
                reassembled(&actual) == reassembled(&expected),
                "{probe:?} {expected:#?} {actual:#?}"
            );
            let (errors, forwarded): (Vec<_>, _) = actual.iter().partition(|it| it.0 == side);
            assert!(forwarded.iter().all(|it| it.1.len() <= largest), "{actual:#?}");
            too_big += errors.len();
        }
    }
    let counters = kernel.counters()?;
    assert_eq!(sixhop.counters()?, counters);
    let [new, established, ..] = counts(&counters);
    assert!(new > 50 && established > 30 && too_big > 3, "{new} {established} {too_big}");
    Ok(())
}
