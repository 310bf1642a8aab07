//! Received ICMPv6 messages (RFC 4443). Echo Requests and errors are handled here, and the rest is
//! passed to Neighbor Discovery, MLD or a socket.

use std::net::Ipv6Addr;

use crate::{
    config::InterfaceId,
    counters::{DropReason, Event},
    ip::{icmp_error::answering_source, output},
    metadata::{CachePriority, LocalPacket, ReceivedIcmpError, RouteKey, RxMeta},
    nd::Received,
    transport::{TransportContext, echo, tcp, udp},
    wire::{
        self, extension,
        icmp::{Error, HEADER, Reject, kind},
        ipv6::{self, protocol},
        mld,
        nd::{Body, Message},
    },
};

pub(crate) fn receive(
    cx: &mut TransportContext<'_>,
    inbound: LocalPacket<'_>,
) -> Result<(), Reject> {
    let kind = *inbound.message.first().ok_or(DropReason::Truncated)?;
    let result = match kind {
        _ if wire::nd::fixed_length(kind).is_some() => receive_nd(cx, inbound),
        _ if inbound.message.len() < HEADER => Err(DropReason::Truncated),
        _ if kind::is_error(kind) => receive_error(cx, inbound),
        kind::ECHO_REQUEST => answer_echo(cx, inbound),
        kind::ECHO_REPLY => {
            cx.counters.event(Event::EchoRepliesIn);
            echo::receive_reply(cx, inbound)
        }
        kind::MLD_QUERY | kind::MLD_V1_REPORT => receive_mld(cx, inbound, kind),
        _ => Err(DropReason::UnknownIcmp),
    };
    Ok(result?)
}

/// Returns the Destination Cache priority of packets from `source` to `destination`, or `None` if
/// no worker has sent any recently.
fn priority_of(
    cx: &TransportContext<'_>,
    source: Ipv6Addr,
    destination: Ipv6Addr,
    zone: InterfaceId,
) -> Option<CachePriority> {
    let caches = cx.ip.workers.iter().map(|worker| &worker.destinations);
    caches.filter_map(|cache| cache.lock().priority_of(source, destination, zone)).max()
}

fn answer_echo(cx: &mut TransportContext<'_>, inbound: LocalPacket<'_>) -> Result<(), DropReason> {
    let LocalPacket { rx, packet, message, .. } = inbound;
    if packet.source().is_unspecified() {
        return Err(DropReason::BadSource);
    }
    cx.counters.event(Event::EchoRequestsIn);
    let source = answering_source(cx, packet.destination(), rx.interface);
    let mut reply = message.to_vec();
    reply[..2].copy_from_slice(&[kind::ECHO_REPLY, 0]);
    // A reply that cannot be sent is counted as an output drop. The request still counts as
    // delivered.
    _ = output::reply(
        cx,
        RouteKey::reply(source, packet.source(), rx.interface),
        protocol::ICMP,
        &mut reply,
    );
    Ok(())
}

fn receive_nd(cx: &mut TransportContext<'_>, inbound: LocalPacket<'_>) -> Result<(), DropReason> {
    let LocalPacket { rx: RxMeta { interface, .. }, packet, authenticated, .. } = inbound;
    if inbound.fragmented {
        return Err(DropReason::NdFragmented);
    }
    let authentication = &cx.ip.interface(interface).config().authentication;
    if !authenticated && authentication.as_ref().is_some_and(|it| it.required) {
        return Err(DropReason::NdUnauthenticated);
    }
    let message = Message::parse(packet, inbound.message)?;
    let (source, destination) = (packet.source(), packet.destination());
    // Next-hop determination locks each interface in turn, so it must run before this one is
    // locked.
    let first_hop = match message.body {
        Body::Redirect { destination: about, .. } => {
            let ours = answering_source(cx, destination, interface);
            let query = RouteKey { destination: about, source: ours, zone: Some(interface) };
            let route = output::resolve_route(cx, query, &mut Vec::new()).ok();
            route.filter(|route| route.next_hop == source).map(|route| {
                let priority = priority_of(cx, route.source, about, interface);
                (route.routed_hop, priority.unwrap_or(CachePriority::Reply))
            })
        }
        _ => None,
    };
    let received = Received { source, destination, message, authenticated, first_hop };
    cx.with_link(interface, |link| link.nd.receive(&mut link.cx, &mut link.addresses, &received))
}

fn receive_mld(
    cx: &mut TransportContext<'_>,
    inbound: LocalPacket<'_>,
    kind: u8,
) -> Result<(), DropReason> {
    let LocalPacket { rx, packet, message, router_alert, .. } = inbound;
    // These are the checks of RFC 3810 §6.2.
    if !packet.source().is_unicast_link_local() || packet.hop_limit() != 1 || !router_alert {
        return Err(DropReason::BadMld);
    }
    if kind == kind::MLD_QUERY {
        let query = mld::Query::parse(message)?;
        cx.counters.event(Event::MldQueriesIn);
        cx.with_link(rx.interface, |link| link.mld.receive_query(&mut link.cx, query));
    } else {
        let group = mld::v1_group(message)?;
        cx.with_link(rx.interface, |link| link.mld.receive_v1_report(group));
    }
    Ok(())
}

fn receive_error(
    cx: &mut TransportContext<'_>,
    inbound: LocalPacket<'_>,
) -> Result<(), DropReason> {
    let (error, quoted) = Error::parse(inbound.message)?;
    let is_ours = match quoted.source() {
        Ipv6Addr::LOCALHOST => inbound.packet.source().is_loopback(),
        source => cx.ip.own_address(source, inbound.rx.interface).is_some(),
    };
    if !is_ours {
        return Err(DropReason::BadIcmpError);
    }
    let (protocol, at) = extension::upper_layer(quoted).unwrap_or((protocol::NONE, 0));
    let message = quoted.bytes().get(at..).unwrap_or_default();
    let icmp_error = ReceivedIcmpError { inbound, error, quoted, message };
    if error.kind == kind::PACKET_TOO_BIG {
        lower_path_mtu(cx, protocol, &icmp_error)?;
    }
    cx.counters.event(Event::IcmpErrorsIn);
    match protocol {
        protocol::TCP => tcp::receive_error(cx, &icmp_error),
        protocol::UDP => udp::receive_error(cx, &icmp_error),
        protocol::ICMP => echo::receive_error(cx, &icmp_error),
        _ => {}
    }
    Ok(())
}

/// Accepts a Packet Too Big if it is about traffic that the node has recently sent, and its MTU is
/// at least 1280 (RFC 8201 §4).
fn lower_path_mtu(
    cx: &mut TransportContext<'_>,
    protocol: u8,
    icmp_error: &ReceivedIcmpError<'_>,
) -> Result<(), DropReason> {
    let (source, destination) = (icmp_error.quoted.source(), icmp_error.quoted.destination());
    let ingress = icmp_error.inbound.rx.interface;
    let mtu = u16::try_from(icmp_error.error.parameter).unwrap_or(u16::MAX);
    let priority = match protocol {
        protocol::TCP => tcp::has_connection(cx, icmp_error).then_some(CachePriority::Socket),
        _ => priority_of(cx, source, destination, ingress),
    };
    let priority = priority.filter(|_| mtu >= ipv6::MIN_MTU).ok_or(DropReason::BadIcmpError)?;
    let key = RouteKey::reply(Some(source), destination, ingress);
    let route = output::resolve_route(cx, key, &mut Vec::new())?;
    cx.with_link(route.interface, |it| it.nd.path_mtus.lower(&it.cx, destination, mtu, priority));
    Ok(())
}
