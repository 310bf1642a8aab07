//! Seeded random probes, whose fields take the values that the tests' rules look for.

use std::{collections::HashSet, net::Ipv6Addr};

use rand::{Rng, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use sixhop_proto::wire::ipv6::{self, protocol};

use super::{
    Probe, link_local, on_link,
    packets::{Message, insert_extension, insert_fragment_header, truncate},
    remote,
};

pub const PORTS: [u16; 9] = [22, 53, 80, 443, 546, 547, 1023, 1024, 40_000];

/// The options of TCP segments. No MSS is at an odd offset, where Linux's clamping spoils the checksum.
const TCP_OPTIONS: [&[u8]; 5] = [
    &[],
    &[2, 4, 5, 160],
    &[2, 4, 2, 0],
    &[2, 4, 5, 160, 4, 2, 8, 10, 0, 0, 0, 7, 0, 0, 0, 0, 1, 3, 3, 7],
    &[1, 1, 2, 4, 35, 0, 1, 0],
];

/// What the rules and the probes of one comparison concentrate on. The three cannot be combined.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Focus {
    /// Transport headers. No fragment has an offset, because in such a fragment Linux reads the IPv6
    /// header as if it were the transport header.
    Transport,
    /// Fragments of every kind. No rule reads the transport header.
    Fragments,
    /// Connection states. There are no fragments, which tracking would hold back for reassembly.
    Connections,
}

/// The kinds of probes to make.
#[derive(Clone, Copy)]
pub struct Mix {
    pub interfaces: usize,
    pub focus: Focus,
    pub has_originated: bool,
}

/// Returns up to `count` probes. Several in a row arrive on one interface.
pub fn probes(seed: u64, count: usize, mix: Mix) -> Vec<Probe> {
    let mut source = Source { rng: StdRng::seed_from_u64(seed), mix, udp_flows: Vec::new() };
    let mut ingress = 0;
    let probes = (0..count).map(|number| {
        if number % 10 == 0 {
            ingress = source.rng.random_range(0..mix.interfaces);
        }
        match source.rng.random_range(0..10) {
            0 if mix.has_originated => source.originated(),
            1..=3 => Probe::Received(ingress, source.for_router(ingress)),
            4 => Probe::Received(ingress, source.reply(ingress)),
            _ => Probe::Received(ingress, source.in_transit(ingress)),
        }
    });
    // The numbers of two segments would not fit together, and the routers tolerate different gaps.
    let (mut probes, mut tcp_flows) = (Vec::from_iter(probes), HashSet::new());
    if mix.focus == Focus::Connections {
        probes.retain(|it| it.protocol() != Some(protocol::TCP) || tcp_flows.insert(it.flow()));
    }
    probes
}

struct Source {
    rng: StdRng,
    mix: Mix,
    /// The egress, the addresses and the ports of the UDP packets in transit so far.
    udp_flows: Vec<(usize, [Ipv6Addr; 2], (u16, u16))>,
}

impl Source {
    fn pick<T: Copy>(&mut self, values: &[T]) -> T {
        *values.choose(&mut self.rng).unwrap()
    }

    fn host(&mut self, interface: usize) -> Ipv6Addr {
        let (near, far) = (on_link(interface, 2), remote(interface, 0x100));
        self.pick(&[near, on_link(interface, 3), far, remote(interface, 8)])
    }

    fn ports(&mut self) -> (u16, u16) {
        (self.pick(&PORTS), self.pick(&PORTS))
    }

    /// Returns a TCP, UDP or echo message.
    fn common_message(&mut self) -> Message {
        let ports = self.ports();
        match self.rng.random_range(0..7) {
            0..=3 => {
                let flags = self.pick(&[2, 2, 2, 0x12, 0x10, 0x18, 0x11, 4, 0x14, 0xc2, 0, 0x29]);
                Message::tcp(ports, flags, (1000, 2000), self.pick(&TCP_OPTIONS))
            }
            4 | 5 => Message::udp(ports, self.pick(&[0, 20, 200])),
            _ => Message::icmp(self.pick(&[128, 128, 129]), 0, self.pick(&[0x5_0001, 0x6_0002])),
        }
    }

    /// Returns a message that is only ever forwarded.
    fn rare_message(&mut self) -> Message {
        let ports = self.ports();
        if self.rng.random_bool(0.5) {
            // Linux tracks the first five only if their messages are well formed.
            let protocols = [132, 136, 33, 47, 1, 50, 108, 135, 59, 253];
            let protocol =
                self.pick(&protocols[5 * usize::from(self.mix.focus == Focus::Connections)..]);
            let start = [ports.0, ports.1, 1, 0, 0, 1].map(u16::to_be_bytes).concat();
            return Message(protocol, start).with_data(&[0; 20]);
        }
        let kind = self.pick(&[1, 2, 3, 4, 130, 135, 136, 200]);
        let message = Message::icmp(kind, self.pick(&[0, 1, 4]), self.pick(&[0, 1280]));
        message.with_data(&[on_link(0, 2).octets(), on_link(1, 2).octets()].concat())
    }

    fn in_transit(&mut self, ingress: usize) -> Vec<u8> {
        let egress =
            (ingress + self.rng.random_range(1..self.mix.interfaces)) % self.mix.interfaces;
        let (source, destination) = match self.rng.random_range(0..20) {
            // An error gets no answer, for which the routers would choose different sources.
            0 => return Message::icmp(1, 0, 0).packet(self.host(egress), self.host(egress)),
            1 => (remote(99, 1), self.host(egress)),
            _ => (self.host(ingress), self.host(egress)),
        };
        let message =
            if self.rng.random_bool(0.75) { self.common_message() } else { self.rare_message() };
        if let Message(protocol::UDP, bytes) = &message {
            let port = |at: usize| u16::from_be_bytes([bytes[at], bytes[at + 1]]);
            self.udp_flows.push((egress, [source, destination], (port(0), port(2))));
        }
        let mut packet = message.packet(source, destination);
        if self.rng.random_bool(0.08) {
            // Only sixhop would send an error about an ICMPv6 message that lacks its type.
            let shortest = usize::from(packet[ipv6::NEXT_HEADER] == protocol::ICMP);
            truncate(&mut packet, self.pick(&[shortest, 1, 2, 3, 4, 8, 13, 14, 19, 22]));
        }
        self.add_extensions(&mut packet);
        ipv6::set_traffic_class(&mut packet, self.pick(&[0, 0, 0x20, 0xb8, 0xbb, 2]));
        ipv6::set_flow_label(&mut packet, self.pick(&[0, 0, 1, 0xabcde]));
        packet[ipv6::HOP_LIMIT] = self.pick(&[64, 64, 64, 64, 255, 255, 2, 2, 1]);
        packet
    }

    /// Returns the answer to a UDP packet that has left by `ingress`, or an error about it.
    fn reply(&mut self, ingress: usize) -> Vec<u8> {
        let flow = self.udp_flows.iter().rev().find(|flow| flow.0 == ingress);
        let Some(&(_, [client, server], ports)) = flow else { return self.in_transit(ingress) };
        let request = Message::udp(ports, 0).packet(client, server);
        match self.rng.random_bool(0.7) {
            true => Message::udp((ports.1, ports.0), 20).packet(server, client),
            false => Message::icmp(1, 4, 0).with_data(&request).packet(server, client),
        }
    }

    fn add_extensions(&mut self, packet: &mut Vec<u8>) {
        const PADDING: [u8; 7] = [0, 1, 4, 0, 0, 0, 0];
        if self.rng.random_bool(0.65) {
            return;
        }
        if self.rng.random_bool(0.3) {
            insert_extension(packet, protocol::DESTINATION_OPTIONS, &PADDING);
        }
        if self.rng.random_bool(0.15) {
            insert_extension(packet, protocol::AUTHENTICATION, &[1, 0, 0, 0, 0, 0, 1, 0, 0, 0, 9]);
        }
        let positions: &[_] = match self.mix.focus {
            Focus::Transport => &[(0, true), (0, false)],
            Focus::Fragments => &[(0, true), (0, false), (8, true), (1232, false)],
            Focus::Connections => &[],
        };
        if !positions.is_empty() && self.rng.random_bool(0.5) {
            let (offset, has_more) = self.pick(positions);
            insert_fragment_header(packet, offset, has_more, self.pick(&[1, 77]));
        }
        if self.rng.random_bool(0.25) {
            let start = [2, self.pick(&[0, 4]), self.pick(&[0, 1]), 0, 0, 0, 5];
            insert_extension(packet, protocol::ROUTING, &[&start[..], &[0x20; 16]].concat());
        }
        if self.rng.random_bool(0.3) {
            insert_extension(packet, protocol::HOP_BY_HOP, &PADDING);
        }
    }

    fn for_router(&mut self, ingress: usize) -> Vec<u8> {
        let other = (ingress + 1) % self.mix.interfaces;
        let (source, destination) = match self.rng.random_range(0..6) {
            // Linux's `reject` sends a reset for a link-local address by its first interface.
            0 if ingress == 0 => (link_local(2), link_local(1)),
            1 => (self.host(ingress), on_link(other, 1)),
            _ => (self.host(ingress), on_link(ingress, 1)),
        };
        let mut packet = match self.rng.random_range(0..12) {
            0 => Message::udp(self.ports(), 8).packet(link_local(2), "ff02::1".parse().unwrap()),
            _ => self.common_message().packet(source, destination),
        };
        for kind in [protocol::DESTINATION_OPTIONS, protocol::HOP_BY_HOP] {
            if self.rng.random_bool(0.1) {
                insert_extension(&mut packet, kind, &[0, 1, 4, 0, 0, 0, 0]);
            }
        }
        packet[ipv6::HOP_LIMIT] = self.pick(&[64, 255, 1]);
        packet
    }

    fn originated(&mut self) -> Probe {
        let egress = self.rng.random_range(0..self.mix.interfaces);
        let message = match self.common_message() {
            Message(protocol::ICMP, _) => Message::icmp(128, 0, 0x5_0001),
            message => message,
        };
        Probe::Originated(message.packet(on_link(egress, 1), self.host(egress)))
    }
}
