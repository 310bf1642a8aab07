//! Builds the packets of the check, and evaluates them without side effects.

use super::{CheckedInterface, Direction, Message};
use crate::{
    Action, Ct, Environment, Filter, Packet, RuleId, Stage,
    model::{Hook, Log, address_type, ct_direction, ct_state, ct_status, packet_type},
};

const HOP_BY_HOP: u8 = 0;
const TCP: u8 = 6;
const UDP: u8 = 17;
const ICMPV6: u8 = 58;

const OWN_LINK_LOCAL: u128 = 0xfe80 << 112 | 0x00ff_fe00_0001;
const NEIGHBOR_LINK_LOCAL: u128 = OWN_LINK_LOCAL + 1;
/// Global addresses, which stand for those that the configuration does not have.
const OWN_GLOBAL: u128 = 0x2a00_0001 << 96 | 1;
const REMOTE: u128 = 0x2a00_0002 << 96 | 1;
const ALL_NODES: u128 = 0xff02 << 112 | 1;
const ALL_ROUTERS: u128 = 0xff02 << 112 | 2;
const ALL_MLD_ROUTERS: u128 = 0xff02 << 112 | 0x16;
const ALL_DHCP_AGENTS: u128 = 0xff02 << 112 | 0x1_0002;
const SOLICITED_NODE: u128 = 0xff02 << 112 | 0x1_ff00_0001;

const NEW: Ct = Ct { state: ct_state::NEW, direction: ct_direction::ORIGINAL, status: 0 };
const ESTABLISHED: Ct = Ct {
    state: ct_state::ESTABLISHED,
    direction: ct_direction::ORIGINAL,
    status: ct_status::SEEN_REPLY | ct_status::ASSURED | ct_status::CONFIRMED,
};
const RELATED: Ct = Ct { state: ct_state::RELATED, direction: ct_direction::REPLY, ..ESTABLISHED };

/// A packet's way through the node, with the slots of its interfaces.
#[derive(Clone, Copy)]
pub(super) enum Path {
    Input(u16),
    Output(u16),
    Forward(u16, u16),
}

/// A packet without its addresses.
struct Probe {
    next_header: u8,
    hop_limit: u8,
    payload: Vec<u8>,
    ct: Ct,
}

impl Probe {
    fn icmp(kind: u8, length: usize, hop_limit: u8, ct: Ct) -> Self {
        let mut payload = vec![0; length];
        payload[0] = kind;
        Self { next_header: ICMPV6, hop_limit, payload, ct }
    }

    /// An MLD message follows a Router Alert option, so `ip6 nexthdr icmpv6` does not match it.
    fn mld(kind: u8) -> Self {
        let mut probe = Self::icmp(kind, 28, 1, Ct::UNTRACKED);
        probe.payload.splice(..0, [ICMPV6, 0, 5, 2, 0, 0, 1, 0]);
        Self { next_header: HOP_BY_HOP, ..probe }
    }

    fn transport(next_header: u8, ports: [u16; 2], ct: Ct) -> Self {
        let mut payload = ports.map(u16::to_be_bytes).concat();
        payload.resize(100, 0);
        match next_header {
            // The data offset and the ACK flag.
            TCP => payload[12..14].copy_from_slice(&[0x50, 0x10]),
            _ => payload[5] = payload.len() as u8,
        }
        Self { next_header, hop_limit: 64, payload, ct }
    }

    fn of(message: Message) -> Self {
        let nd = |kind, length| Self::icmp(kind, length, 255, Ct::UNTRACKED);
        match message {
            Message::RouterSolicitation => nd(133, 16),
            Message::RouterAdvertisement => nd(134, 56),
            Message::NeighborSolicitation => nd(135, 32),
            Message::NeighborAdvertisement => nd(136, 32),
            Message::MldQuery => Self::mld(130),
            Message::MldReport => Self::mld(143),
            Message::PacketTooBig => {
                let mut probe = Self::icmp(2, 1240, 64, RELATED);
                probe.payload[6..8].copy_from_slice(&1400u16.to_be_bytes());
                probe
            }
            Message::DhcpRequest => Self::transport(UDP, [546, 547], NEW),
            // The request went to a multicast group, so the reply is not part of its connection.
            Message::DhcpReply => Self::transport(UDP, [547, 546], NEW),
        }
    }
}

/// Evaluates probes in one filter.
pub(super) struct Prober<'a> {
    pub filter: &'a Filter,
    /// Link-local addresses that the node or its neighbors may have.
    pub link_locals: Vec<u128>,
}

impl Prober<'_> {
    /// Returns the rule that refuses a link-local message, if no form of the message passes.
    pub fn blocks(
        &self,
        message: Message,
        direction: Direction,
        slot: u16,
        interface: &CheckedInterface,
    ) -> Option<RuleId> {
        let is_between_neighbors =
            matches!(message, Message::NeighborSolicitation | Message::NeighborAdvertisement);
        let addresses = |link_local: u128, global: u128| {
            let global = is_between_neighbors.then_some(global);
            Vec::from_iter([link_local].into_iter().chain(global).chain(self.link_locals.clone()))
        };
        let own = addresses(OWN_LINK_LOCAL, own_address(interface));
        let neighbors = addresses(NEIGHBOR_LINK_LOCAL, host_behind(interface));
        let (path, sources, unicast) = match direction {
            Direction::Outgoing => (Path::Output(slot), own, neighbors),
            _ => (Path::Input(slot), neighbors, own),
        };
        let destinations = match message {
            Message::NeighborSolicitation => vec![SOLICITED_NODE],
            Message::RouterSolicitation => vec![ALL_ROUTERS],
            Message::RouterAdvertisement | Message::MldQuery => vec![ALL_NODES],
            Message::MldReport => vec![ALL_MLD_ROUTERS],
            Message::DhcpRequest => vec![ALL_DHCP_AGENTS],
            _ => unicast,
        };
        let probe = Probe::of(message);
        let pairs = sources.iter().flat_map(|&from| destinations.iter().map(move |&to| (from, to)));
        first_if_all(pairs.map(|(from, to)| self.refusal(&probe, path, from, to)))
    }

    /// Returns the rule that refuses a Packet Too Big on the path `error`, if it is refused for all
    /// the traffic that passes on the path `traffic`.
    pub fn blocks_too_big(
        &self,
        interfaces: &[CheckedInterface],
        traffic: Path,
        error: Path,
    ) -> Option<RuleId> {
        let interface = |slot: u16| &interfaces[usize::from(slot)];
        let ends = |slot| [host_behind(interface(slot)), REMOTE];
        let (senders, receivers) = match traffic {
            Path::Forward(input, output) => (ends(input), ends(output)),
            Path::Input(slot) | Path::Output(slot) => {
                ([own_address(interface(slot)); 2], ends(slot))
            }
        };
        let flows =
            [(TCP, [50_000, 443]), (TCP, [50_000, 22]), (TCP, [443, 50_000]), (UDP, [50_000, 53])];
        let flows = flows.map(|(protocol, ports)| Probe::transport(protocol, ports, ESTABLISHED));
        let too_big = Probe::of(Message::PacketTooBig);
        let pairs = senders.into_iter().flat_map(|from| receivers.map(|to| (from, to)));
        let passes = |&(from, to): &(u128, u128)| {
            flows.iter().any(|it| self.refusal(it, traffic, from, to).is_none())
        };
        first_if_all(pairs.filter(passes).map(|(sender, receiver)| {
            let router = if let Path::Output(slot) = error {
                own_address(interface(slot))
            } else {
                receiver
            };
            self.refusal(&too_big, error, router, sender)
        }))
    }

    /// Returns the rule that drops or rejects a packet.
    fn refusal(
        &self,
        probe: &Probe,
        path: Path,
        source: u128,
        destination: u128,
    ) -> Option<RuleId> {
        use Stage::*;
        let [high, low] = (probe.payload.len() as u16).to_be_bytes();
        let start = [0x60, 0, 0, 0, high, low, probe.next_header, probe.hop_limit];
        let bytes = [&start[..], &source.to_be_bytes(), &destination.to_be_bytes(), &probe.payload]
            .concat();
        let none = Packet::NO_INTERFACE;
        let (stages, input, output, own): (&[_], _, _, _) = match path {
            Path::Input(slot) => {
                (&[RawPrerouting, Prerouting, Input], slot, none, Some(destination))
            }
            Path::Output(slot) => (&[RawOutput, Output, Postrouting], none, slot, Some(source)),
            Path::Forward(from, to) => {
                (&[RawPrerouting, Prerouting, Forward, Postrouting], from, to, None)
            }
        };
        let is_multicast = destination >> 120 == 0xff;
        stages.iter().find_map(|&stage| {
            let packet = Packet {
                bytes: &bytes,
                input,
                output: if stage.hook() == Hook::Prerouting { none } else { output },
                ct: if matches!(stage, RawPrerouting | RawOutput) { Ct::INVALID } else { probe.ct },
                packet_type: if is_multicast { packet_type::MULTICAST } else { packet_type::HOST },
            };
            let decision = self.filter.explain(stage, &packet, &mut Routes { own });
            (decision.action != Action::Accept).then_some(decision.rule)
        })
    }
}

/// Returns the first rule, unless some packet was not refused.
fn first_if_all(refusals: impl Iterator<Item = Option<RuleId>>) -> Option<RuleId> {
    refusals.collect::<Option<Vec<_>>>()?.first().copied()
}

fn own_address(interface: &CheckedInterface) -> u128 {
    let mut global = interface.addresses.iter().copied().filter(|it| it >> 118 != 0xfe80 >> 6);
    global.next().unwrap_or(OWN_GLOBAL)
}

/// Returns the address of a neighbor in the interface's prefix.
fn host_behind(interface: &CheckedInterface) -> u128 {
    own_address(interface) ^ 0x1000
}

/// A node on which every reverse-path check succeeds.
struct Routes {
    /// The address in the packet that is the node's own.
    own: Option<u128>,
}

impl Environment for Routes {
    fn now(&self) -> u64 {
        0
    }

    fn route(&mut self, packet: &Packet, _: u128, only: Option<u16>) -> Option<u16> {
        only.or(Some(packet.input.min(packet.output)))
    }

    fn address_type(&mut self, _: &Packet, address: u128, _: Option<u16>) -> u8 {
        match address >> 120 {
            0xff => address_type::MULTICAST,
            _ if self.own == Some(address) => address_type::LOCAL,
            _ => address_type::UNICAST,
        }
    }

    fn route_mtu(&mut self, _: &Packet) -> u32 {
        1500
    }

    fn log(&mut self, _: &Packet, _: Hook, _: RuleId, _: &Log) {}
}
