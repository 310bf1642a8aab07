//! Selects the node in a capture that the simulated host replaces.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv6Addr;

use serde::Serialize;
use sixhop_proto::wire::icmp::kind;
use sixhop_proto::wire::ipv6::{self, Packet};
use sixhop_proto::wire::nd::{Body, Message};
use sixhop_proto::wire::nd_option::NdOption;
use sixhop_proto::wire::{Mac, address};

use super::capture::Frame;
use super::message;

/// The MAC of a host that is not in the capture.
const NEW_HOST: Mac = Mac([2, 0, 0, 0x68, 0x6f, 0x70]);
const ETHERNET_MTU: u16 = 1500;
/// The hop limits with which packets usually start.
const FRESH_HOP_LIMITS: [u8; 3] = [64, 128, 255];

/// The reason why a node was selected. Later variants take precedence over earlier ones.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Choice {
    #[default]
    Newcomer,
    Receives,
    ReceivesFromAfar,
    SolicitsNeighbors,
    SolicitsRouters,
    AddressedByRouter,
    Named,
}

#[derive(Default)]
struct Candidate {
    choice: Choice,
    /// The frame that determined `choice`.
    since: u64,
    is_router: bool,
    addresses: BTreeSet<Ipv6Addr>,
}

/// The identity of the selected host.
pub struct ReplayHost {
    pub mac: Mac,
    pub choice: Choice,
    pub addresses: BTreeSet<Ipv6Addr>,
    /// The link MTU. It is large enough for everything that the routers advertise.
    pub mtu: u16,
    pub mac_table: MacTable,
}

/// Supplies the MACs that a cooked or raw capture lacks.
#[derive(Default)]
pub struct MacTable(BTreeMap<Ipv6Addr, Mac>);

impl MacTable {
    /// Returns the MAC addresses of a frame's sender and receiver.
    pub fn macs(&self, frame: &Frame, packet: Packet<'_>) -> (Mac, Mac) {
        let from = frame.from.unwrap_or_else(|| self.mac_of(packet.source()));
        (from, frame.to.unwrap_or_else(|| self.mac_of(packet.destination())))
    }

    /// Gives different MACs to global addresses that end in the same bytes, as 2001:db8:1::1 and
    /// 2001:db8:2::1 do. Otherwise the two ends of a connection would be taken for one node.
    fn separate(&mut self, addresses: impl Iterator<Item = Ipv6Addr>) {
        let mut owners = BTreeMap::new();
        for (address, number) in addresses.zip(0u32..) {
            let is_global = !address.is_unicast_link_local() && address::is_unicast(address);
            if is_global
                && !self.0.contains_key(&address)
                && mac_in(address).is_none()
                && *owners.entry(self.mac_of(address)).or_insert(address) != address
            {
                let [a, b, c, d] = number.to_be_bytes();
                self.0.insert(address, Mac([6, 0, a, b, c, d]));
            }
        }
    }

    /// Returns the MAC that ND has announced, or else the one in the address, or else a synthetic
    /// one.
    fn mac_of(&self, address: Ipv6Addr) -> Mac {
        let known = self.0.get(&address).copied().or(mac_in(address));
        match address.octets() {
            [0xff, .., c, d, e, f] => Mac([0x33, 0x33, c, d, e, f]),
            [.., b, c, d, e, f] => known.unwrap_or(Mac([2, b, c, d, e, f])),
        }
    }
}

/// Returns the MAC from which an address appears to be derived (RFC 2464 §4).
pub fn mac_in(address: Ipv6Addr) -> Option<Mac> {
    let [.., a, b, c, 0xff, 0xfe, d, e, f] = address.octets() else { return None };
    Some(Mac([a ^ 2, b, c, d, e, f]))
}

/// Selects the node with the MAC `named`, or else the most likely host in `frames`.
pub fn select_host(frames: &[Frame], named: Option<Mac>) -> ReplayHost {
    let packets = || {
        frames.iter().filter_map(|frame| {
            let packet = frame.ipv6().ok()?;
            Some((frame, packet, message::nd(packet).transpose().ok()?))
        })
    };
    let (mut mac_table, mut mtu) = (MacTable::default(), ETHERNET_MTU);
    for (frame, packet, nd) in packets() {
        // A path MTU that is not below the link's shows that the link has jumbo frames.
        if let Some((error, quoted)) = message::error(packet)
            && error.kind == kind::PACKET_TOO_BIG
            && error.parameter >= mtu.into()
        {
            mtu = mtu.max(u16::try_from(ipv6::stated_length(quoted.bytes())).unwrap_or(u16::MAX));
        }
        let Some(nd) = nd else { continue };
        mac_table.0.extend(own_address(packet, &nd).zip(frame.from.or(nd.source_mac())));
        for option in &nd.options {
            if let NdOption::Mtu(advertised) = option {
                mtu = mtu.max(u16::try_from(*advertised).unwrap_or(0));
            }
        }
    }

    let unresolved = packets().flat_map(|(frame, packet, _)| {
        [(frame.from, packet.source()), (frame.to, packet.destination())]
    });
    mac_table.separate(unresolved.filter(|(mac, _)| mac.is_none()).map(|(_, address)| address));

    let mut candidates = BTreeMap::<Mac, Candidate>::new();
    for (frame, packet, nd) in packets() {
        let (from, to) = mac_table.macs(frame, packet);
        let mut credit = |mac, choice, address: Option<Ipv6Addr>, is_router| {
            let candidate = candidates.entry(mac).or_default();
            candidate.is_router |= is_router;
            candidate.addresses.extend(address.filter(|it| address::is_unicast(*it)));
            if choice > candidate.choice {
                (candidate.choice, candidate.since) = (choice, frame.number);
            }
        };
        let from_afar = !FRESH_HOP_LIMITS.contains(&packet.hop_limit());
        let mut receiver = if from_afar { Choice::ReceivesFromAfar } else { Choice::Receives };
        if let Some(nd) = &nd {
            let (sender, is_router) = match nd.body {
                Body::RouterSolicitation => (Choice::SolicitsRouters, false),
                Body::NeighborSolicitation { .. } => (Choice::SolicitsNeighbors, false),
                Body::NeighborAdvertisement(it) => (Choice::Newcomer, it.router),
                Body::RouterAdvertisement(_) | Body::Redirect { .. } => {
                    receiver = Choice::AddressedByRouter;
                    (Choice::Newcomer, true)
                }
            };
            credit(from, sender, own_address(packet, nd), is_router);
        }
        match message::error(packet) {
            Some((error, _)) if error.kind == kind::PACKET_TOO_BIG => {
                receiver = Choice::AddressedByRouter;
            }
            Some(_) => receiver = Choice::ReceivesFromAfar,
            None => {}
        }
        if !packet.destination().is_multicast() {
            credit(to, receiver, Some(packet.destination()), false);
        }
    }

    let hosts = candidates.iter().filter(|(mac, candidate)| {
        mac.is_unicast() && !candidate.is_router && candidate.choice != Choice::Newcomer
    });
    let best = hosts.max_by_key(|(_, candidate)| (candidate.choice, Reverse(candidate.since)));
    let (mac, choice) = match (named, best) {
        (Some(mac), _) => (mac, Choice::Named),
        (None, Some((mac, candidate))) => (*mac, candidate.choice),
        (None, None) => (NEW_HOST, Choice::Newcomer),
    };
    let addresses = candidates.remove(&mac).unwrap_or_default().addresses;
    ReplayHost { mac, choice, addresses, mtu, mac_table }
}

/// Returns the address that a message's sender has, or is checking with DAD.
pub fn own_address(packet: Packet<'_>, nd: &Message) -> Option<Ipv6Addr> {
    match nd.body {
        _ if !packet.source().is_unspecified() => Some(packet.source()),
        Body::NeighborSolicitation { target } => Some(target),
        _ => None,
    }
}
