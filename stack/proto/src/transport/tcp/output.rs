//! Handing a connection's segments to the IP layer, and counting what it has done.

use sixhop_tcp::{Header, Statistics, Transmit};

use super::tuple::Tuple;
use crate::{
    counters::{Counters, DropReason, Event},
    ip::{WorkerContext, filter, output},
    metadata::ResolvedRoute,
    route::flow_hash,
    wire::{
        checksum,
        ipv6::{self, Packet, protocol},
        tcp::GsoPacket,
    },
};

/// Returns a segment without data or checksum, for a reply that belongs to no connection.
pub(super) fn serialize(tuple: &Tuple, header: Header) -> Vec<u8> {
    let mut message = vec![0; header.length()];
    Transmit::from(header).write(tuple.ports(), &mut message);
    message
}

/// Sends `transmit`. A GSO packet is segmented by the device if it can do that, and otherwise here.
///
/// Without a route the packet is dropped, as it might be on the wire, and TCP's timers decide what
/// follows. It fails only if the filter does not pass the packet.
pub(super) fn send(
    cx: &mut WorkerContext<'_>,
    tuple: &Tuple,
    route: &Result<ResolvedRoute, DropReason>,
    transmit: &Transmit<'_>,
) -> Result<(), DropReason> {
    let (source, destination) = (tuple.local, tuple.remote);
    let (length, segment_size) = (ipv6::HEADER + transmit.length(), transmit.segment_size);
    let flow_key = cx.ip.flow_key;
    let write = |packet: &mut [u8]| {
        let hop_limit = route.map_or(0, |route| route.hop_limit);
        let header = ipv6::Header { source, destination, protocol: protocol::TCP, hop_limit };
        header.write(packet);
        ipv6::set_traffic_class(packet, transmit.ecn as u8);
        transmit.write(tuple.ports(), &mut packet[ipv6::HEADER..]);
        ipv6::set_flow_label(packet, flow_hash::label(flow_key, &header, &packet[ipv6::HEADER..]));
        checksum::begin(source, destination, &mut packet[ipv6::HEADER..]);
    };
    let is_filtered = route.is_ok_and(|route| filter::output::applies(cx, &route));
    if let Ok(route) = route
        && !is_filtered
        && let Some(packet) = output::gso(cx, route, length, segment_size)
    {
        write(packet);
        return Ok(());
    }
    let mut scratch = std::mem::take(&mut cx.state.gso);
    scratch.resize(scratch.len().max(length), 0);
    let packet = &mut scratch[..length];
    write(packet);
    let result = match route {
        Ok(route) if is_filtered => send_filtered(cx, route, packet, segment_size),
        _ => send_segments(cx, *route, packet, segment_size),
    };
    cx.state.gso = scratch;
    result
}

/// Sends a GSO packet if the filter passes it.
fn send_filtered(
    cx: &mut WorkerContext<'_>,
    route: &ResolvedRoute,
    packet: &mut [u8],
    segment_size: u16,
) -> Result<(), DropReason> {
    filter::output::to_link(cx, route.interface, packet, false)?;
    let Some(frame) = output::gso(cx, route, packet.len(), segment_size) else {
        return send_segments(cx, Ok(*route), packet, segment_size);
    };
    frame.copy_from_slice(packet);
    Ok(())
}

/// Segments a GSO packet and sends the segments. It fails if the filter of the loopback drops one.
fn send_segments(
    cx: &mut WorkerContext<'_>,
    route: Result<ResolvedRoute, DropReason>,
    packet: &[u8],
    segment_size: u16,
) -> Result<(), DropReason> {
    let gso = Packet::new(packet).and_then(|it| GsoPacket::new(it, segment_size));
    let mut result = Ok(());
    match route.and_then(|route| Ok((route, gso?))) {
        Ok((route, gso)) => (0..gso.count()).for_each(|number| {
            let sent = output::emit(cx, &route, gso.length(number), |it| gso.write(number, it));
            result = result.and(if route.loopback { sent } else { Ok(()) });
        }),
        Err(reason) => cx.drop_local(packet, reason),
    }
    result
}

/// Adds a connection's statistics to a worker's counters.
pub(super) fn count(counters: &Counters, statistics: Statistics) {
    if statistics == Statistics::default() {
        return;
    }
    for (event, count) in [
        (Event::TcpRetransmits, statistics.retransmitted_segments),
        (Event::TcpFastRecoveries, statistics.fast_recoveries),
        (Event::TcpTimeouts, statistics.timeouts),
        (Event::TcpLossProbes, statistics.loss_probes),
        (Event::TcpUndos, statistics.undos),
        (Event::TcpEcnReductions, statistics.ecn_reductions),
        (Event::TcpBlackHoles, statistics.black_holes),
        (Event::TcpChallengeAcks, statistics.challenge_acks),
        (Event::TcpPawsRejections, statistics.paws_rejections),
        (Event::TcpBuffersFull, statistics.buffers_full),
    ] {
        counters.events(event, count as usize);
    }
}
