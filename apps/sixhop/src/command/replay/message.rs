//! Classifies packets, regardless of their destination.

use sixhop_proto::counters::DropReason;
use sixhop_proto::wire::icmp::{Error, kind};
use sixhop_proto::wire::ipv6::{Packet, protocol};
use sixhop_proto::wire::nd::{self, Message};
use sixhop_proto::wire::{checksum, extension};

fn icmp(packet: Packet<'_>) -> Option<&[u8]> {
    let (protocol::ICMP, start) = extension::upper_layer(packet)? else { return None };
    packet.bytes().get(start..).filter(|message| !message.is_empty())
}

/// If `packet` holds an ND message, returns that message or the reason why every node would reject
/// it.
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

/// Returns the ICMPv6 error in `packet` and the packet that it quotes, if the checksum is correct.
pub fn error(packet: Packet<'_>) -> Option<(Error, Packet<'_>)> {
    let message = icmp(packet).filter(|message| kind::is_error(message[0]))?;
    let is_intact =
        checksum::verify(packet.source(), packet.destination(), protocol::ICMP, message);
    Error::parse(message).ok().filter(|_| is_intact && !extension::is_fragment(packet))
}

/// Changes the Next Header of the packet that an [`error`] quotes to "none", in a copy of `packet`.
pub fn without_quoted_protocol(packet: Packet<'_>) -> Vec<u8> {
    const QUOTED_NEXT_HEADER: usize = 8 + 6;
    let mut bytes = packet.bytes().to_vec();
    if let Some((_, start)) = extension::upper_layer(packet)
        && let Some(message) = bytes.get_mut(start..).filter(|it| it.len() > QUOTED_NEXT_HEADER)
    {
        message[2..4].fill(0);
        message[QUOTED_NEXT_HEADER] = protocol::NONE;
        checksum::fill(packet.source(), packet.destination(), protocol::ICMP, message);
    }
    bytes
}

/// Returns whether `packet` is TCP, UDP or an echo, from which a host learns nothing about its
/// link.
pub fn is_data(packet: Packet<'_>) -> bool {
    matches!(
        (packet.next_header(), packet.payload().first()),
        (protocol::TCP | protocol::UDP, _)
            | (protocol::ICMP, Some(&(kind::ECHO_REQUEST | kind::ECHO_REPLY)))
    )
}

/// Returns the name of the packet's type, for the report.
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
