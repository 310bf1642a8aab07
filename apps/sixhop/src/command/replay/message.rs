//! What a packet is, whoever it is for.

use sixhop_proto::counters::DropReason;
use sixhop_proto::wire::icmp::kind;
use sixhop_proto::wire::ipv6::{Packet, protocol};
use sixhop_proto::wire::nd::{self, Message};
use sixhop_proto::wire::{checksum, extension};

fn icmp(packet: Packet<'_>) -> Option<&[u8]> {
    let (protocol::ICMP, start) = extension::upper_layer(packet)? else { return None };
    packet.bytes().get(start..).filter(|message| !message.is_empty())
}

/// If the packet holds an ND message: that, or the rule for which every node would refuse it.
pub fn nd(packet: Packet<'_>) -> Option<Result<Message, DropReason>> {
    let message = icmp(packet).filter(|message| nd::fixed_length(message[0]).is_some())?;
    Some(if extension::is_fragment(packet) {
        Err(DropReason::NdFragmented)
    } else if !checksum::verify(packet.source(), packet.destination(), protocol::ICMP, message) {
        Err(DropReason::BadChecksum)
    } else {
        Message::parse(packet, message)
    })
}

/// Whether it is plain TCP, UDP or echo, from which a host learns nothing about its link.
pub fn is_data(packet: Packet<'_>) -> bool {
    matches!(
        (packet.next_header(), packet.payload().first()),
        (protocol::TCP | protocol::UDP, _)
            | (protocol::ICMP, Some(&(kind::ECHO_REQUEST | kind::ECHO_REPLY)))
    )
}

/// The name of the packet's kind, in a report.
pub fn name(packet: Packet<'_>) -> &'static str {
    match icmp(packet).map(|message| message[0]) {
        Some(kind::ROUTER_SOLICITATION) => "router-solicitation",
        Some(kind::ROUTER_ADVERTISEMENT) => "router-advertisement",
        Some(kind::NEIGHBOR_SOLICITATION) => "neighbor-solicitation",
        Some(kind::NEIGHBOR_ADVERTISEMENT) => "neighbor-advertisement",
        Some(kind::REDIRECT) => "redirect",
        Some(kind::MLD_QUERY..=kind::MLD_V1_DONE | kind::MLD_V2_REPORT) => "mld",
        Some(kind::PACKET_TOO_BIG) => "packet-too-big",
        Some(other) if kind::is_error(other) => "icmpv6-error",
        Some(_) => "icmpv6",
        None => "ipv6",
    }
}
