//! Sending ICMPv6 errors (RFC 4443 §2.4).

use std::net::Ipv6Addr;

use super::{WorkerContext, loopback, output};
use crate::{
    config::InterfaceId,
    counters::Event,
    link::PendingPacket,
    metadata::{RouteKey, RxMeta},
    wire::{
        address, extension,
        icmp::{Error, kind},
        ipv6::{Packet, protocol},
    },
};

/// Sends `error` to the source of the `invoking` packet, if §2.4 e and the rate limit allow it.
pub(crate) fn send_error(
    cx: &mut WorkerContext<'_>,
    rx: RxMeta,
    invoking: Packet<'_>,
    error: Error,
) {
    let (sender, destination) = (invoking.source(), invoking.destination());
    let to_group = rx.link_multicast || destination.is_multicast();
    // This also rules out the anycast sources that the node knows of, which are its own (§2.4 e.6).
    if !address::is_unicast(sender)
        || (to_group && !error.answers_multicast())
        || is_error_or_redirect(invoking)
        || cx.ip.own_address(sender, rx.interface).is_some()
    {
        return;
    }
    // Packet Too Big has its own limit, so that a flood that triggers other errors cannot break
    // Path MTU Discovery.
    let limit = match error.kind {
        kind::PACKET_TOO_BIG => &mut cx.state.too_big_limit,
        _ => &mut cx.state.error_limit,
    };
    if !limit.allows(cx.now, &mut cx.state.rng, sender) {
        return cx.counters.event(Event::IcmpErrorsLimited);
    }
    let source = answering_source(cx, destination, rx.interface);
    let key = RouteKey::reply(source, sender, rx.interface);
    let message = &mut error.emit(invoking.bytes());
    // The route to a source that fails the policy does not lead back to the sender.
    let sent = match rx.sender.filter(|_| error == Error::SOURCE_FAILED_POLICY) {
        Some(mac) => output::send_error_to(cx, (rx.interface, mac), key, message),
        None => output::send_error(cx, key, invoking, message),
    };
    if sent.is_ok() {
        cx.counters.event(Event::IcmpErrorsOut);
        cx.state.tracer.answered(error);
    }
}

pub(crate) fn is_error_or_redirect(packet: Packet<'_>) -> bool {
    let Some((protocol::ICMP, at)) = extension::upper_layer(packet) else { return false };
    packet.bytes().get(at).is_some_and(|&kind| kind::is_error(kind) || kind == kind::REDIRECT)
}

/// Sends an error about a packet that was dropped while it waited for address resolution (RFC 4861
/// §7.2.2).
pub(crate) fn report_undelivered(
    cx: &mut WorkerContext<'_>,
    egress: InterfaceId,
    waiting: &PendingPacket,
    error: Error,
) {
    let Ok(packet) = Packet::new(waiting.packet()) else { return };
    match waiting.ingress {
        Some(interface) => {
            let rx =
                RxMeta { interface, sender: None, link_multicast: false, checksum_trusted: false };
            send_error(cx, rx, packet, error);
        }
        None if may_be_a_sockets(packet) => loopback::report(cx, egress, packet, error),
        None => {}
    }
}

fn may_be_a_sockets(packet: Packet<'_>) -> bool {
    extension::upper_layer(packet).is_some_and(|(protocol, at)| {
        protocol != protocol::ICMP || packet.bytes().get(at) == Some(&kind::ECHO_REQUEST)
    })
}

/// Returns the source address for a reply to a packet that was sent to `destination`. That is
/// `destination` itself if it is one of the node's unicast addresses. `None` leaves it to source
/// address selection (§2.2).
pub(crate) fn answering_source(
    cx: &WorkerContext<'_>,
    destination: Ipv6Addr,
    ingress: InterfaceId,
) -> Option<Ipv6Addr> {
    let own = cx.ip.own_address(destination, ingress).filter(|own| !own.anycast);
    (own.is_some() || destination.is_loopback()).then_some(destination)
}
