//! Generated filter rules, and flows that pass all of them.

use std::fmt::{self, Write};
use std::net::Ipv6Addr;
use std::ops::RangeInclusive;

use anyhow::{Context, Result};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

const TCP: u8 = 6;
const UDP: u8 = 17;
const ICMPV6: u8 = 58;
const ANY_PORT: RangeInclusive<u16> = 0..=u16::MAX;
/// How often a flow is drawn before the search for one that passes the rules fails.
const ATTEMPTS: usize = 100;
/// A source address outside the routing table.
const OUTSIDE: Ipv6Addr = Ipv6Addr::new(0xfdff, 0xffff, 0, 0, 0, 0, 0, 1);
#[rustfmt::skip]
const SERVICES: [u16; 20] = [
    22, 25, 53, 80, 123, 161, 179, 389, 443, 445, 500, 514, 993, 1194, 3306, 3389, 4500, 5060,
    8080, 51820,
];

/// The addresses and ports of a UDP flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Flow {
    pub source: Ipv6Addr,
    pub destination: Ipv6Addr,
    pub source_port: u16,
    pub destination_port: u16,
}

/// A generated access list. Every rule drops or accepts, and the policy accepts.
pub struct Rules(Vec<Rule>);

/// One rule. A prefix of length 0 matches every address.
struct Rule {
    source: Prefix,
    destination: Prefix,
    protocol: Option<u8>,
    source_ports: RangeInclusive<u16>,
    destination_ports: Vec<RangeInclusive<u16>>,
    extra: Option<Extra>,
    accepts: bool,
}

#[derive(Clone, Copy)]
struct Prefix(u128, u8);

/// A match beyond addresses, protocol and ports. Only `FromIngress` holds for the generator's frames.
#[derive(Clone, Copy, PartialEq)]
enum Extra {
    FromIngress,
    FromEgress,
    HopLimitBelow(u8),
    Dscp(u8),
    LongerThan(u16),
    Syn,
    IcmpType(u8),
}

impl Rules {
    /// Generates the same rules each time. Their prefixes are around some of `addresses`.
    pub fn generate(count: usize, addresses: &[Ipv6Addr]) -> Self {
        let random = &mut StdRng::seed_from_u64(15);
        Self((0..count).map(|_| Rule::generate(random, addresses)).collect())
    }

    /// Returns a flow to each of `destinations` that no rule matches. Half of the source addresses
    /// and half of the ports are taken from rules, each from another one, so that most flows match
    /// some part of many rules.
    pub fn passing_flows(&self, destinations: &[Ipv6Addr]) -> Result<Vec<Flow>> {
        let random = &mut StdRng::seed_from_u64(16);
        let mut draw = |destination, attempt| {
            let [source, source_port, destination_port] = [(); 3].map(|()| {
                let (rule, other) = (pick(random, &self.0), *pick(random, destinations));
                if random.random() { rule.flow(random, other) } else { random_flow(random, other) }
            });
            Flow {
                // In a small table, the rules can cover every source.
                source: if attempt < ATTEMPTS / 2 { source.source } else { OUTSIDE },
                destination,
                source_port: source_port.source_port,
                destination_port: destination_port.destination_port,
            }
        };
        let passing = |&destination| {
            let mut flows = (0..ATTEMPTS).map(|attempt| draw(destination, attempt));
            flows.find(|it| self.first_match(it).is_none()).context("no flow passes the rules")
        };
        destinations.iter().map(passing).collect()
    }

    /// Returns `count` flows, each within the addresses and ports of a random rule.
    pub fn matching_flows(&self, count: usize, addresses: &[Ipv6Addr]) -> Vec<Flow> {
        let random = &mut StdRng::seed_from_u64(17);
        let matching = |_| {
            let (rule, address) = (pick(random, &self.0), *pick(random, addresses));
            rule.flow(random, address)
        };
        (0..count).map(matching).collect()
    }

    /// Returns the index of the first rule that matches the generator's frames of a flow.
    pub fn first_match(&self, flow: &Flow) -> Option<usize> {
        self.0.iter().position(|it| it.matches(flow))
    }

    /// Returns the rules as an nftables file, for a router whose interfaces are `input` and `out`.
    pub fn nftables(&self, input: &str) -> String {
        let lines: String = self.0.iter().map(|it| it.nftables(input)).collect();
        forward_chain("", "accept", &lines)
    }

    /// Returns the rules in the format of peers/acl.c. A list of ports becomes several lines.
    pub fn acl(&self) -> String {
        let mut text = String::new();
        for (number, rule) in (1..).zip(&self.0) {
            for ports in &rule.destination_ports {
                let _ = writeln!(text, "{number} {}", rule.acl(ports));
            }
        }
        text
    }
}

/// Returns an nftables file with one table, which has `declarations` and a forward chain.
pub fn forward_chain(declarations: &str, policy: &str, rules: &str) -> String {
    format!(
        "table ip6 filter {{\n{declarations}chain forward {{\n\
         type filter hook forward priority filter; policy {policy};\n{rules}}}\n}}\n"
    )
}

fn pick<'a, T>(random: &mut StdRng, values: &'a [T]) -> &'a T {
    values.choose(random).expect("no list is empty")
}

fn random_flow(random: &mut StdRng, address: Ipv6Addr) -> Flow {
    let [source_port, destination_port] = [(); 2].map(|()| random.random_range(1..=u16::MAX));
    Flow { source: address, destination: address, source_port, destination_port }
}

impl Rule {
    fn generate(random: &mut StdRng, addresses: &[Ipv6Addr]) -> Self {
        let mut prefix = |lengths: &[u8]| {
            let (address, length) = (pick(random, addresses).to_bits(), *pick(random, lengths));
            Prefix(address & !Prefix(0, length).host_bits(), length)
        };
        let source = prefix(&[0, 0, 0, 29, 32, 40, 48, 56, 64, 128]);
        let destination = prefix(&[0, 0, 24, 32, 32, 44, 48, 64, 128, 128]);
        let mut protocol = *pick(random, &[TCP, TCP, TCP, TCP, UDP, UDP, UDP, UDP, ICMPV6, 0]);
        if protocol == 0 && source.1 == 0 {
            protocol = UDP;
        }
        let (mut source_ports, mut destination_ports) = (ANY_PORT, vec![ANY_PORT]);
        if matches!(protocol, TCP | UDP) {
            match random.random_range(0..10) {
                0 => source_ports = 1024..=u16::MAX,
                1 => source_ports = ports(random),
                _ => {}
            }
            let count = *pick(random, &[1, 1, 1, 2, 4]);
            destination_ports = (0..count).map(|_| ports(random)).collect();
        }
        let extra = match (protocol, random.random_range(0..30)) {
            (ICMPV6, _) => Some(Extra::IcmpType(*pick(random, &[1, 3, 128, 129, 137, 139]))),
            (TCP, 0..=4) => Some(Extra::Syn),
            (_, 5..=7) => Some(Extra::FromIngress),
            (_, 8) => Some(Extra::FromEgress),
            (_, 9) => Some(Extra::HopLimitBelow(random.random_range(2..30))),
            (_, 10) => Some(Extra::Dscp(*pick(random, &[8, 10, 34, 46]))),
            (_, 11) => Some(Extra::LongerThan(random.random_range(200..1400))),
            _ => None,
        };
        let (protocol, accepts) = ((protocol != 0).then_some(protocol), random.random());
        Self { source, destination, protocol, source_ports, destination_ports, extra, accepts }
    }

    fn matches(&self, flow: &Flow) -> bool {
        self.source.contains(flow.source)
            && self.destination.contains(flow.destination)
            && self.protocol.is_none_or(|it| it == UDP)
            && self.source_ports.contains(&flow.source_port)
            && self.destination_ports.iter().any(|it| it.contains(&flow.destination_port))
            && self.extra.is_none_or(|it| it == Extra::FromIngress)
    }

    /// Returns a flow within the rule's addresses and ports. `address` supplies the other bits.
    fn flow(&self, random: &mut StdRng, address: Ipv6Addr) -> Flow {
        let [source, destination] = [self.source, self.destination]
            .map(|it| Ipv6Addr::from_bits(it.0 | address.to_bits() & it.host_bits()));
        let ranges = [&self.source_ports, pick(random, &self.destination_ports)];
        let [source_port, destination_port] =
            ranges.map(|it| random.random_range(it.clone()).max(1));
        Flow { source, destination, source_port, destination_port }
    }

    fn nftables(&self, input: &str) -> String {
        let range = |it: &RangeInclusive<u16>| match it.start() == it.end() {
            true => it.start().to_string(),
            false => format!("{}-{}", it.start(), it.end()),
        };
        let mut words = Vec::new();
        for (field, prefix) in [("saddr", self.source), ("daddr", self.destination)] {
            words.extend((prefix.1 > 0).then(|| format!("ip6 {field} {prefix}")));
        }
        if let Some(protocol @ (TCP | UDP)) = self.protocol {
            let name = if protocol == TCP { "tcp" } else { "udp" };
            if self.source_ports != ANY_PORT {
                words.push(format!("{name} sport {}", range(&self.source_ports)));
            }
            words.push(match &Vec::from_iter(self.destination_ports.iter().map(range))[..] {
                [ports] => format!("{name} dport {ports}"),
                list => format!("{name} dport {{ {} }}", list.join(", ")),
            });
        }
        words.extend(self.extra.map(|extra| match extra {
            Extra::FromIngress => format!("iifname \"{input}\""),
            Extra::FromEgress => "iifname \"out\"".into(),
            Extra::HopLimitBelow(limit) => format!("ip6 hoplimit < {limit}"),
            Extra::Dscp(dscp) => format!("ip6 dscp {dscp}"),
            Extra::LongerThan(length) => format!("ip6 length > {length}"),
            Extra::Syn => "tcp flags & (syn | ack) == syn".into(),
            Extra::IcmpType(kind) => format!("icmpv6 type {kind}"),
        }));
        format!("{} {}\n", words.join(" "), if self.accepts { "accept" } else { "drop" })
    }

    fn acl(&self, ports: &RangeInclusive<u16>) -> String {
        let (mut interface, mut dscp, mut flags) = ([0, 255], [0, 0], [0, 0]);
        let (mut length, mut hop_limit, mut source_ports) = (0, 255, self.source_ports.clone());
        match self.extra {
            Some(Extra::FromIngress) => interface = [0, 0],
            Some(Extra::FromEgress) => interface = [1, 1],
            Some(Extra::HopLimitBelow(limit)) => hop_limit = limit - 1,
            Some(Extra::Dscp(value)) => dscp = [u16::from(value) << 6, 0x3f << 6],
            Some(Extra::LongerThan(bytes)) => length = bytes + 1,
            Some(Extra::Syn) => flags = [0x02, 0x12],
            // The type and the code are where the source port would be.
            Some(Extra::IcmpType(kind)) => {
                source_ports = u16::from_be_bytes([kind, 0])..=u16::from_be_bytes([kind, 255]);
            }
            None => {}
        }
        let [source_ports, ports] = [&source_ports, ports].map(|it| [*it.start(), *it.end()]);
        let protocol = self.protocol.map_or([0, 0], |it| [it.into(), 255]);
        let hop_limit = [0, hop_limit.into()];
        let pairs =
            [protocol, dscp, [length, u16::MAX], hop_limit, interface, flags, source_ports, ports];
        let numbers = pairs.as_flattened().iter().map(u16::to_string).collect::<Vec<_>>();
        format!("{} {} {}", self.source, self.destination, numbers.join(" ")).replace('/', " ")
    }
}

/// Returns a well-known port, another port or a range.
fn ports(random: &mut StdRng) -> RangeInclusive<u16> {
    let (service, other) = (*pick(random, &SERVICES), random.random_range(1024..65_000));
    match random.random_range(0..10) {
        0..=3 => service..=service,
        4..=7 => other..=other,
        _ => other..=other + random.random_range(1..500),
    }
}

impl Prefix {
    fn host_bits(self) -> u128 {
        u128::MAX.checked_shr(self.1.into()).unwrap_or(0)
    }

    fn contains(self, address: Ipv6Addr) -> bool {
        address.to_bits() & !self.host_bits() == self.0
    }
}

impl fmt::Display for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", Ipv6Addr::from_bits(self.0), self.1)
    }
}
