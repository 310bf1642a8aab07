//! Handing a connection's segments to the IP layer, and counting what it has done.

use sixhop_tcp::{Header, Statistics, Transmit};

use super::tuple::Tuple;
use crate::{
    counters::{Counters, DropReason, Event},
    ip::{WorkerContext, output},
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
/// follows.
pub(super) fn send(
    cx: &mut WorkerContext<'_>,
    tuple: &Tuple,
    route: &Result<ResolvedRoute, DropReason>,
    transmit: &Transmit<'_>,
) {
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
    if let Ok(route) = route
        && let Some(packet) = output::gso(cx, route, length, segment_size)
    {
        return write(packet);
    }
    let mut scratch = std::mem::take(&mut cx.state.gso);
    scratch.resize(scratch.len().max(length), 0);
    write(&mut scratch[..length]);
    let gso = Packet::new(&scratch[..length]).and_then(|it| GsoPacket::new(it, segment_size));
    match route.and_then(|route| Ok((route, gso?))) {
        Ok((route, gso)) => (0..gso.count()).for_each(|number| {
            _ = output::emit(cx, &route, gso.length(number), |it| gso.write(number, it));
        }),
        Err(reason) => cx.drop_local(&scratch[..length], reason),
    }
    cx.state.gso = scratch;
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
