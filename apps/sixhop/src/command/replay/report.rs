//! The results of a replay. These types define its JSON.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use serde::Serialize;
use sixhop::Prefix;
use sixhop::report::{Address, AddressOrigin, Destination, Expiring, Learned, Neighbor};
use sixhop_proto::counters::DropReason;
use sixhop_proto::wire::{Mac, ipv6::Packet};

use super::capture::Frame;
use super::dhcp::DhcpMessage;
use super::message;
use super::selection::Choice;
use crate::command::irdp::RouterEntry;

/// The maximum length of each list that grows with the capture. The counts are not limited.
const MAX_LISTED: usize = 10_000;
/// The total size of the packets whose DHCPv6 messages are listed.
const MAX_DHCP_BYTES: usize = 4 << 20;

/// The whole result of a replay.
#[derive(Serialize)]
pub struct Report {
    pub frames: u64,
    pub seconds: f64,
    pub mac: Mac,
    pub chosen: Choice,
    #[serde(flatten)]
    pub state: HostState,
    pub ipv4_routers: Vec<RouterEntry>,
    pub forgotten: Vec<Forgotten>,
    #[serde(flatten)]
    pub log: FrameLog,
}

/// The host's state after the last frame.
#[derive(Serialize)]
pub struct HostState {
    pub learned: Learned,
    pub addresses: Vec<Address>,
    pub neighbors: Vec<Neighbor>,
    pub destinations: Vec<Destination>,
}

/// One item that the host has learned from a router.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Fact {
    pub kind: &'static str,
    pub value: String,
}

impl Fact {
    pub fn advertised(learned: &Learned, addresses: &[Address]) -> Vec<Fact> {
        fn each<T: ToString>(kind: &'static str, all: &[Expiring<T>]) -> Vec<Fact> {
            all.iter().map(|it| Fact { kind, value: it.value.to_string() }).collect()
        }
        let routes = learned.routes.iter().map(|route| match route.prefix {
            Prefix::DEFAULT => Fact { kind: "router", value: route.router.to_string() },
            prefix => Fact { kind: "route", value: format!("{prefix} via {}", route.router) },
        });
        let made = addresses.iter().filter(|it| it.origin == AddressOrigin::Slaac);
        routes
            .chain(made.map(|it| Fact { kind: "address", value: it.address.to_string() }))
            .chain(each("prefix", &learned.prefixes))
            .chain(each("dns", &learned.dns))
            .chain(each("search", &learned.search))
            .chain(each("nat64", &learned.nat64))
            .collect()
    }

    pub fn redirect(destination: Ipv6Addr, target: Ipv6Addr) -> Fact {
        Fact { kind: "redirect", value: format!("{destination} via {target}") }
    }

    pub fn path_mtu(destination: Ipv6Addr, mtu: u16) -> Fact {
        Fact { kind: "path-mtu", value: format!("{destination} mtu {mtu}") }
    }

    pub fn ipv4_router(address: Ipv4Addr) -> Fact {
        Fact { kind: "ipv4-router", value: address.to_string() }
    }
}

impl HostState {
    pub fn facts(&self, ipv4_routers: &[RouterEntry]) -> BTreeSet<Fact> {
        let redirected = self.destinations.iter().filter(|it| it.redirected);
        redirected
            .map(|it| Fact::redirect(it.destination, it.next_hop))
            .chain(self.destinations.iter().map(|it| Fact::path_mtu(it.destination, it.mtu)))
            .chain(ipv4_routers.iter().map(|it| Fact::ipv4_router(it.entry.address)))
            .chain(Fact::advertised(&self.learned, &self.addresses))
            .collect()
    }
}

/// Something that was learned, and has expired or been withdrawn since.
#[derive(Serialize)]
pub struct Forgotten {
    /// The first frame that contained it.
    pub frame: u64,
    #[serde(flatten)]
    pub fact: Fact,
}

/// A frame that the host refused, with the reason.
#[derive(Serialize)]
pub struct Rejection {
    pub frame: u64,
    pub seconds: f64,
    pub kind: &'static str,
    pub sender: Option<IpAddr>,
    pub reason: &'static str,
    pub meaning: &'static str,
}

/// A line that the host would have logged.
#[derive(Serialize)]
pub struct Warning {
    pub frame: u64,
    pub text: String,
}

/// A problem of the capture itself that affects the result.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum CaptureWarning {
    CutOff,
    Snapped,
    UnknownLinkType,
    Encrypted,
    SeveralLinks,
    TimeWentBack,
    TimeJumped,
}

impl CaptureWarning {
    pub fn name(self) -> &'static str {
        match self {
            Self::CutOff => "cut_off",
            Self::Snapped => "snapped",
            Self::UnknownLinkType => "unknown_link_type",
            Self::Encrypted => "encrypted",
            Self::SeveralLinks => "several_links",
            Self::TimeWentBack => "time_went_back",
            Self::TimeJumped => "time_jumped",
        }
    }

    pub fn meaning(self) -> &'static str {
        match self {
            Self::CutOff => "The file ends inside this frame, or the frame's length is damaged.",
            Self::Snapped => {
                "Only the frame's start was captured, so it is skipped: use `tcpdump -s 0`."
            }
            Self::UnknownLinkType => {
                "This link type is not supported: capture on a network interface, such as Ethernet."
            }
            Self::Encrypted => {
                "The Wi-Fi frame is encrypted, so it is skipped: capture without monitor mode."
            }
            Self::SeveralLinks => {
                "The frame is from another interface or VLAN. All count as one link."
            }
            Self::TimeWentBack => "The time stamp goes backward. The clock does not advance.",
            Self::TimeJumped => {
                "The time stamp is years ahead, as when a clock is set. The clock does not advance."
            }
        }
    }
}

/// A [`CaptureWarning`] and the frames that it applies to.
#[derive(Serialize)]
pub struct Note {
    pub name: &'static str,
    pub meaning: &'static str,
    pub first_frame: u64,
    pub frames: u64,
}

/// The outcome of every frame: accepted, refused or skipped.
#[derive(Default, Serialize)]
pub struct FrameLog {
    pub accepted: u64,
    pub refused: BTreeMap<&'static str, u64>,
    pub passed_over: BTreeMap<&'static str, u64>,
    pub refusals: Vec<Rejection>,
    pub warnings: Vec<Warning>,
    pub notes: Vec<Note>,
    pub dhcp: Vec<DhcpMessage>,
    /// The DHCPv6 messages that came after the list was full.
    #[serde(skip)]
    pub unlisted_dhcp: u64,
    #[serde(skip)]
    dhcp_bytes: usize,
    #[serde(skip)]
    first_seen: BTreeMap<Fact, u64>,
}

impl FrameLog {
    /// Counts an accepted frame, and remembers `facts`, which may have expired by the end.
    pub fn accept(&mut self, frame: &Frame, facts: impl IntoIterator<Item = Fact>) {
        self.accepted += 1;
        for fact in facts.into_iter().take(MAX_LISTED - self.first_seen.len()) {
            self.first_seen.entry(fact).or_insert(frame.number);
        }
    }

    /// Lists the DHCPv6 message in `frame`, if it has one.
    pub fn list_dhcp(&mut self, frame: &Frame) {
        let Some(message) = DhcpMessage::of(frame) else { return };
        self.dhcp_bytes = self.dhcp_bytes.saturating_add(frame.packet.len());
        if self.dhcp.len() < MAX_LISTED && self.dhcp_bytes <= MAX_DHCP_BYTES {
            self.dhcp.push(message);
        } else {
            self.unlisted_dhcp += 1;
        }
    }

    pub fn skip(&mut self, why: &'static str) {
        *self.passed_over.entry(why).or_default() += 1;
    }

    pub fn reject_ipv6(&mut self, frame: &Frame, reason: DropReason) {
        let packet = Packet::quoted(&frame.packet).ok();
        let (kind, sender) = (packet.map_or("ipv6", message::name), packet.map(Packet::source));
        self.reject(frame, kind, sender.map(Into::into), reason.name(), reason.meaning());
    }

    pub fn reject(
        &mut self,
        frame: &Frame,
        kind: &'static str,
        sender: Option<IpAddr>,
        reason: &'static str,
        meaning: &'static str,
    ) {
        *self.refused.entry(reason).or_default() += 1;
        if self.refusals.len() < MAX_LISTED {
            let (frame, seconds) = (frame.number, frame.time.as_secs_f64());
            self.refusals.push(Rejection { frame, seconds, kind, sender, reason, meaning });
        }
    }

    pub fn warn(&mut self, frame: &Frame, text: String) {
        if self.warnings.len() < MAX_LISTED {
            self.warnings.push(Warning { frame: frame.number, text });
        }
    }

    pub fn note(&mut self, frame: u64, warning: CaptureWarning) {
        let (name, meaning) = (warning.name(), warning.meaning());
        match self.notes.iter_mut().find(|note| note.name == name) {
            Some(note) => note.frames += 1,
            None => self.notes.push(Note { name, meaning, first_frame: frame, frames: 1 }),
        }
    }

    /// Returns the facts that were known at some time and are not in `known`.
    pub fn forgotten(&self, known: &BTreeSet<Fact>) -> Vec<Forgotten> {
        let gone = self.first_seen.iter().filter(|(fact, _)| !known.contains(fact));
        let mut gone: Vec<_> =
            gone.map(|(fact, &frame)| Forgotten { frame, fact: fact.clone() }).collect();
        gone.sort_by_key(|it| it.frame);
        gone
    }
}
