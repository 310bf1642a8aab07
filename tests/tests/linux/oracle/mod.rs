//! The kernel as the oracle of the filter. A Linux router and a sixhop router get the same rules and
//! the same packets, and must send the same packets and end with the same counters.
//!
//! Interface `i` of both routers has the address fd00:n::1/64, where n is `i + 1`, and a route to
//! 2001:db8:n::/48 through fd00:n::2. There is no default route.

mod connections;
mod generate;
mod kernel;
pub mod packets;
mod program;
mod simulated;
mod tests;
mod traffic;
mod wires;

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
    net::Ipv6Addr,
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use sixhop_netns::{Need, require};
use sixhop_proto::wire::{Mac, extension, ipv6};

pub use self::{kernel::Kernel, program::Program, simulated::Simulated};

/// Returns whether this system can run the kernel as the oracle. See [`require`].
pub fn is_possible() -> bool {
    require(&[Need::Tap, Need::Program("nft")])
}

/// An IPv6 packet that a router has to handle.
#[derive(Clone)]
pub enum Probe {
    /// The packet arrives on the interface with this index.
    Received(usize, Vec<u8>),
    /// The router sends the packet's payload itself, between the packet's addresses.
    Originated(Vec<u8>),
}

/// A packet that a router has sent on the interface with this index.
#[derive(Clone, PartialEq, Eq)]
pub struct Sent(pub usize, pub Vec<u8>);

/// The packets and bytes of the counters that are not 0. The key names a counter or a chain, and a
/// chain has its `counter` statements in order.
pub type Counters = BTreeMap<String, Vec<(u64, u64)>>;

/// A router that has rules in force.
pub trait Router: Sized {
    /// Starts a router whose interfaces have these names.
    fn start(names: &[&str], rules: &str) -> Result<Self>;

    /// Returns the packets that the router sends because of `probe`. A router that runs in another
    /// process waits for `expected` packets.
    fn handle(&mut self, probe: &Probe, expected: usize) -> Result<Vec<Sent>>;

    fn counters(&mut self) -> Result<Counters>;
}

/// What both routers did.
pub struct Agreement {
    /// The packets that were sent because of each probe.
    pub sent: Vec<Vec<Sent>>,
    pub counters: Counters,
    /// The Linux router, for further questions.
    pub kernel: Kernel,
}

/// Fails unless a sixhop router of the kind `R` treats `probes` as Linux does.
pub fn compare<R: Router>(names: &[&str], rules: &str, probes: &[Probe]) -> Result<Agreement> {
    let outcome = run::<R>(names, rules, probes).and_then(|(agreement, counters)| {
        match counters == agreement.counters {
            true => Ok(agreement),
            false => bail!(explain_counters::<R>(names, rules, probes)?),
        }
    });
    outcome.map_err(|error| anyhow!("{rules}\nWith these rules: {error:#}"))
}

/// Fails if the routers send different packets. Returns what Linux did, and sixhop's counters.
fn run<R: Router>(names: &[&str], rules: &str, probes: &[Probe]) -> Result<(Agreement, Counters)> {
    let (mut kernel, mut sixhop) = (Kernel::start(names, rules)?, R::start(names, rules)?);
    let mut sent = Vec::new();
    for probe in probes {
        let expected = kernel.handle(probe, 0)?;
        let actual = without_own_flow_labels(probe, sixhop.handle(probe, expected.len())?);
        ensure!(actual == expected, "{probe:?}\nLinux sent {expected:#?}\nsixhop sent {actual:#?}");
        sent.push(expected);
    }
    Ok((Agreement { sent, counters: kernel.counters()?, kernel }, sixhop.counters()?))
}

/// Finds the first probe that the routers count differently, by bisection, and describes it.
fn explain_counters<R: Router>(names: &[&str], rules: &str, probes: &[Probe]) -> Result<String> {
    let run_first = |count: usize| run::<R>(names, rules, &probes[..count]);
    let agrees =
        |&count: &usize| run_first(count).is_ok_and(|(linux, ours)| linux.counters == ours);
    let count = Vec::from_iter(1..=probes.len()).partition_point(agrees);
    let probe = probes.get(count).context("the counters differ only in some runs")?;
    let (linux, ours) = run_first(count + 1)?;
    let flow = Vec::from_iter(probes[..count].iter().filter(|it| it.flow() == probe.flow()));
    let differs = |key: &&String| linux.counters.get(*key) != ours.get(*key);
    let key = linux.counters.keys().chain(ours.keys()).find(differs).context("no difference")?;
    let [expected, actual] =
        [&linux.counters, &ours].map(|it| it.get(key).map_or(&[][..], |it| it));
    let same = expected.iter().zip(actual).take_while(|(a, b)| a == b).count();
    let lines = linux.kernel.counted_lines()?.into_iter().filter(|line| line.0 == *key);
    let lines = Vec::from_iter(lines.skip(same.saturating_sub(1)).take(2).map(|line| line.2));
    let [expected, actual] =
        [expected, actual].map(|it| Vec::from_iter(it.iter().skip(same).take(3)));
    Ok(format!(
        "{probe:?}\nafter {flow:#?}\nin {key}, at or between\n{}\nLinux counts {expected:?}, and sixhop {actual:?}",
        lines.join("\n")
    ))
}

/// Clears the random flow labels of the packets that sixhop has made itself. Linux is set to use none.
fn without_own_flow_labels(probe: &Probe, mut sent: Vec<Sent>) -> Vec<Sent> {
    let addresses = ipv6::SOURCE..ipv6::HEADER;
    for Sent(_, packet) in &mut sent {
        let is_forwarded = matches!(probe, Probe::Received(_, received) if received[addresses.clone()] == packet[addresses.clone()]);
        if !is_forwarded {
            ipv6::set_flow_label(packet, 0);
        }
    }
    sent
}

/// Returns the address numbered `host` on the link of an interface. The router has the number 1, and
/// its static neighbors have 2 and 3.
pub fn on_link(interface: usize, host: u16) -> Ipv6Addr {
    Ipv6Addr::new(0xfd00, interface as u16 + 1, 0, 0, 0, 0, 0, host)
}

/// Returns an address behind the gateway on an interface.
pub fn remote(interface: usize, host: u16) -> Ipv6Addr {
    Ipv6Addr::new(0x2001, 0xdb8, interface as u16 + 1, 0, 0, 0, 0, host)
}

/// Returns a link-local address. On each link, the router has the number 1 and a neighbor has 2.
pub fn link_local(host: u16) -> Ipv6Addr {
    Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, host)
}

/// Returns the MTU of an interface.
pub fn mtu(interface: usize) -> u16 {
    if interface == 1 { 1400 } else { 1500 }
}

const NEIGHBOR_MAC: Mac = Mac([2, 0, 0, 0, 9, 9]);

fn neighbors(interface: usize) -> [Ipv6Addr; 3] {
    [on_link(interface, 2), on_link(interface, 3), link_local(2)]
}

fn router_mac(interface: usize) -> Mac {
    Mac([2, 0, 0, 0, 1, interface as u8 + 1])
}

/// Returns the frame in which a neighbor sends `packet` to an interface of the router.
fn frame(interface: usize, packet: &[u8]) -> Vec<u8> {
    let to = match ipv6::Packet::new(packet).expect("a probe has a header").destination().octets() {
        [0xff, .., a, b, c, d] => Mac([0x33, 0x33, a, b, c, d]),
        _ => router_mac(interface),
    };
    [&to.0[..], &NEIGHBOR_MAC.0, &[0x86, 0xdd], packet].concat()
}

/// Adds the values of counters to `counters`, except those that are 0.
fn record(counters: &mut Counters, key: String, values: impl IntoIterator<Item = (u64, u64)>) {
    for value in values.into_iter().filter(|value| value.0 != 0) {
        counters.entry(key.clone()).or_default().push(value);
    }
}

/// Converts the report of `sixhop filter`.
fn reported_counters(report: &sixhop_proto::report::Filter) -> Counters {
    let mut counters = Counters::new();
    for it in &report.chains {
        let values = it.rules.iter().flat_map(|rule| rule.counters.clone());
        record(&mut counters, format!("{} {} chain {}", it.family, it.table, it.name), values);
    }
    for it in &report.counters {
        let key = format!("{} {} counter {}", it.family, it.table, it.name);
        record(&mut counters, key, [(it.packets, it.bytes)]);
    }
    counters
}

/// Describes a packet by its addresses, its length, and the start of the rest in hexadecimal.
fn describe(bytes: &[u8]) -> String {
    let hex = |bytes: &[u8]| {
        let words = bytes.chunks(4).map(|word| word.iter().map(|it| format!("{it:02x}")).collect());
        words.collect::<Vec<String>>().join(" ")
    };
    let packet = ipv6::Packet::new(bytes).expect("a packet has a header");
    let (source, destination, payload) = (packet.source(), packet.destination(), packet.payload());
    let (header, payload) = (hex(&bytes[..8]), hex(&payload[..payload.len().min(72)]));
    format!("{source} > {destination}, {} bytes: {header} | {payload}", bytes.len())
}

impl Probe {
    fn packet(&self) -> ipv6::Packet<'_> {
        let (Self::Received(_, bytes) | Self::Originated(bytes)) = self;
        ipv6::Packet::new(bytes).expect("a probe has a header")
    }

    fn protocol(&self) -> Option<u8> {
        Some(extension::upper_layer(self.packet())?.0)
    }

    /// Returns the addresses, each with the bytes where its port would be, in either direction.
    fn flow(&self) -> BTreeSet<(Ipv6Addr, Option<Vec<u8>>)> {
        let packet = self.packet();
        let start = extension::upper_layer(packet).map_or(packet.bytes().len(), |(_, start)| start);
        let ports = [start, start + 2].map(|at| packet.bytes().get(at..at + 2).map(Vec::from));
        [packet.source(), packet.destination()].into_iter().zip(ports).collect()
    }
}

impl fmt::Debug for Probe {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Received(interface, packet) => {
                write!(f, "from {interface}: {}", describe(packet))
            }
            Self::Originated(packet) => write!(f, "originated: {}", describe(packet)),
        }
    }
}

impl fmt::Debug for Sent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "on {}: {}", self.0, describe(&self.1))
    }
}
