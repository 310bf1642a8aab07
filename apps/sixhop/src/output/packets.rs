//! Formats packets and neighbor changes as text.

use std::time::Duration;

use sixhop::{Mac, report::NeighborState};
use sixhop_dhcp::wire::{CLIENT_PORT, MessageType, SERVER_PORT};
use sixhop_proto::trace::Summary;
use sixhop_proto::wire::{icmp::kind, ipv6::protocol, tcp, udp};

use crate::output::{span, variant_name};

/// Returns the name of an ICMPv6 message.
pub fn icmp(kind: u8, code: u8) -> String {
    let name = match (kind, code) {
        (kind::DESTINATION_UNREACHABLE, 0) => "Destination Unreachable (no route)",
        (kind::DESTINATION_UNREACHABLE, 1) => "Destination Unreachable (prohibited)",
        (kind::DESTINATION_UNREACHABLE, 2) => "Destination Unreachable (beyond scope)",
        (kind::DESTINATION_UNREACHABLE, 3) => "Destination Unreachable (address)",
        (kind::DESTINATION_UNREACHABLE, 4) => "Destination Unreachable (port)",
        (kind::DESTINATION_UNREACHABLE, 5) => "Destination Unreachable (source failed policy)",
        (kind::PACKET_TOO_BIG, _) => "Packet Too Big",
        (kind::TIME_EXCEEDED, _) => "Time Exceeded",
        (kind::PARAMETER_PROBLEM, _) => "Parameter Problem",
        (kind::ECHO_REQUEST, _) => "Echo Request",
        (kind::ECHO_REPLY, _) => "Echo Reply",
        (kind::MLD_QUERY, _) => "MLD Query",
        (kind::MLD_V1_REPORT | kind::MLD_V2_REPORT, _) => "MLD Report",
        (kind::MLD_V1_DONE, _) => "MLD Done",
        (kind::ROUTER_SOLICITATION, _) => "Router Solicitation",
        (kind::ROUTER_ADVERTISEMENT, _) => "Router Advertisement",
        (kind::NEIGHBOR_SOLICITATION, _) => "Neighbor Solicitation",
        (kind::NEIGHBOR_ADVERTISEMENT, _) => "Neighbor Advertisement",
        (kind::REDIRECT, _) => "Redirect",
        _ => return format!("ICMPv6 type {kind} code {code}"),
    };
    name.into()
}

/// Returns the name of the DHCPv6 message that `payload` starts, if it is sent to a DHCPv6 `port`.
pub fn dhcp(port: u16, payload: &[u8]) -> Option<&'static str> {
    match *payload.first().filter(|_| [CLIENT_PORT, SERVER_PORT].contains(&port))? {
        12 => Some("Relay-forward"),
        13 => Some("Relay-reply"),
        code => MessageType::from_code(code).map(MessageType::name),
    }
}

/// Describes a packet's payload, as in `TCP 40000 > 80 [SYN]` or `Echo Request seq 3`.
pub fn content(packet: &Summary) -> String {
    let head = packet.head();
    let content = match (packet.protocol, packet.icmp(), packet.ports()) {
        (None, ..) if packet.fragment => return "a later fragment".into(),
        (None, ..) => "broken extension headers".into(),
        (_, Some((kind, code)), _) => match (kind, packet.target(), head) {
            (kind::REDIRECT, Some(target), _) => format!("Redirect to {target}"),
            (_, Some(target), _) => format!("{} for {target}", icmp(kind, code)),
            (kind::ECHO_REQUEST | kind::ECHO_REPLY, _, &[_, _, _, _, _, _, high, low, ..]) => {
                format!("{} seq {}", icmp(kind, code), u16::from_be_bytes([high, low]))
            }
            _ => icmp(kind, code),
        },
        (Some(protocol::TCP), _, Some((from, to))) => {
            let flags = head.get(tcp::FLAGS).copied().unwrap_or(0);
            let names = (0..).zip(["FIN", "SYN", "RST", "PSH", "ACK"]);
            let set: Vec<_> =
                names.filter(|(bit, _)| flags >> bit & 1 != 0).map(|it| it.1).collect();
            format!("TCP {from} > {to} [{}]", set.join(" "))
        }
        (_, _, Some((from, to))) => match dhcp(to, head.get(udp::HEADER..).unwrap_or_default()) {
            Some(name) => format!("UDP {from} > {to}, DHCPv6 {name}"),
            None => format!("UDP {from} > {to}"),
        },
        (Some(number), ..) => format!("protocol {number}"),
    };
    if packet.fragment { content + ", first fragment" } else { content }
}

/// Formats a state change, as in `incomplete > reachable`.
pub fn states(from: Option<NeighborState>, to: Option<NeighborState>) -> String {
    format!(
        "{} > {}",
        from.map_or("new".into(), variant_name),
        to.map_or("removed".into(), variant_name)
    )
}

/// Describes a change of MAC address. Returns an empty string if the address is unchanged.
pub fn new_mac(old: Option<Mac>, new: Option<Mac>) -> String {
    match (old, new) {
        (None, Some(new)) => format!(", MAC {new}"),
        (Some(old), Some(new)) if old != new => format!(", MAC {new} instead of {old}"),
        _ => String::new(),
    }
}

/// Formats a duration, as in `0.2 ms`, `3.0s` or `5m 3s`.
pub fn duration(time: Duration) -> String {
    match time.as_secs() {
        0 => format!("{:.1} ms", time.as_secs_f64() * 1000.0),
        1..60 => format!("{:.1}s", time.as_secs_f64()),
        seconds => span(seconds),
    }
}

/// Returns the name of an interface, followed by the VLAN if there is one.
pub fn with_vlan(interface: &str, vlan: Option<u16>) -> String {
    vlan.map_or(interface.into(), |vlan| format!("{interface} (VLAN {vlan})"))
}
