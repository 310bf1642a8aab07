//! The answers of the `reject` statement, under the conditions that Linux has for them.

use sixhop_conntrack::Ct;
use sixhop_filter::model::Reject;
use sixhop_tcp::{Ecn, Segment, Transmit};

use crate::{
    config::InterfaceId,
    ip::{WorkerContext, icmp_error, loopback, output},
    metadata::{ResolvedRoute, RouteKey, RxMeta},
    wire::{
        address, checksum, extension,
        icmp::{Error, kind},
        ipv6::{Header, Packet, protocol},
    },
};

const HOP_LIMIT: u8 = 64;

/// Runs `send`, which answers a packet whose tracking state is `invoking_ct` with an error or a reset.
/// The answer is `related`, even though the packet's connection may never enter the table.
pub(crate) fn answering(
    cx: &mut WorkerContext<'_>,
    invoking_ct: Ct,
    send: impl FnOnce(&mut WorkerContext<'_>),
) {
    let outer = cx.state.filter.invoking_ct.replace(invoking_ct);
    send(cx);
    cx.state.filter.invoking_ct = outer;
}

/// Answers a received packet. The rate limits of other ICMPv6 errors and resets apply.
pub(crate) fn received(cx: &mut WorkerContext<'_>, rx: RxMeta, packet: Packet<'_>, with: Reject) {
    if !rx.checksum_trusted && !is_intact(packet) {
        return;
    }
    let Reject::Unreachable(code) = with else {
        let (sender, addressee) = (packet.source(), packet.destination());
        let Some(mut reset) = reset_for(cx, packet) else { return };
        // The reset comes from the packet's destination, which need not be an address of this node.
        let own = icmp_error::answering_source(cx, addressee, rx.interface);
        let key = RouteKey::reply(own, sender, rx.interface);
        if let Ok(route) = output::reply_route(cx, key) {
            let route = ResolvedRoute { source: addressee, ..route };
            _ = output::send_by(cx, &route, sender, protocol::TCP, &mut reset);
        }
        return;
    };
    icmp_error::send_error(cx, rx, packet, unreachable(code));
}

/// Answers a locally originated packet through the loopback. `interface` is the packet's zone.
pub(crate) fn originated(
    cx: &mut WorkerContext<'_>,
    interface: InterfaceId,
    packet: Packet<'_>,
    with: Reject,
) {
    let (sender, addressee) = (packet.source(), packet.destination());
    let is_own = sender.is_loopback() || cx.ip.own_address(sender, interface).is_some();
    if !is_own || addressee.is_multicast() || icmp_error::is_error_or_redirect(packet) {
        return;
    }
    if let Reject::Unreachable(code) = with {
        // No socket waits for an error about the node's own Echo Reply, and Linux sends none.
        if packet.next_header() == protocol::ICMP
            && packet.payload().first() == Some(&kind::ECHO_REPLY)
        {
            return;
        }
        loopback::report(cx, interface, packet, unreachable(code));
    } else if let Some(mut reset) = reset_for(cx, packet) {
        checksum::fill(addressee, sender, protocol::TCP, &mut reset);
        let (source, destination, protocol) = (addressee, sender, protocol::TCP);
        let header = Header { source, destination, protocol, hop_limit: HOP_LIMIT };
        _ = loopback::send(cx, interface, header.packet(&reset));
    }
}

pub(crate) fn unreachable(code: u8) -> Error {
    Error { kind: kind::DESTINATION_UNREACHABLE, code, parameter: 0 }
}

/// Returns whether a packet shows its upper-layer header, and has a right checksum if that can be
/// verified. Only then is it known who has sent it. Like Linux, this takes an unknown protocol to
/// have the Internet checksum.
fn is_intact(packet: Packet<'_>) -> bool {
    /// GRE, ESP, SCTP and UDP-Lite, which have no checksum over the whole message.
    const UNVERIFIED: [u8; 4] = [47, 50, 132, 136];
    let Some((protocol, at)) = extension::upper_layer(packet) else { return false };
    match (protocol, packet.bytes().get(at..).unwrap_or_default()) {
        (protocol::NONE, _) | (_, []) => false,
        (protocol::UDP, [_, _, _, _, _, _, 0, 0, ..]) => true,
        (_, message) => {
            UNVERIFIED.contains(&protocol)
                || checksum::verify(packet.source(), packet.destination(), protocol, message)
        }
    }
}

/// Returns the reset that answers a TCP segment between unicast addresses (RFC 9293 §3.10.7.1),
/// without its checksum. It takes a token of the rate limit on resets.
fn reset_for(cx: &mut WorkerContext<'_>, packet: Packet<'_>) -> Option<Vec<u8>> {
    let (protocol::TCP, at) = extension::upper_layer(packet)? else { return None };
    let is_unicast = |it| address::is_unicast(it) || it == std::net::Ipv6Addr::LOCALHOST;
    if !is_unicast(packet.source()) || !is_unicast(packet.destination()) {
        return None;
    }
    let ecn = Ecn::from_traffic_class(packet.traffic_class());
    let segment = Segment::parse(packet.bytes().get(at..)?, ecn).ok()?;
    let header = segment.reset().filter(|_| cx.may_send_reset())?;
    let mut reset = vec![0; header.length()];
    Transmit::from(header).write((segment.ports.1, segment.ports.0), &mut reset);
    Some(reset)
}
