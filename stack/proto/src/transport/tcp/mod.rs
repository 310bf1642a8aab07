//! TCP on smoltcp's state machine. Everything below TCP stays ours.
//!
//! Connections are found by hash in a table with a shard for each worker. Whichever worker gets a
//! segment handles it under the shard's lock, and may lock an interface meanwhile.

mod connection;
mod device;
mod table;

use std::net::Ipv6Addr;

use connection::Connection;
use smoltcp::{
    phy::ChecksumCapabilities,
    wire::{TcpControl, TcpPacket, TcpRepr, TcpSeqNumber},
};
pub(crate) use table::Connections;

use super::service::Service;
use crate::{
    config::InterfaceId,
    counters::{DropReason, Event},
    nd::next_hop::Query,
    pipeline::{Delivery, Lane, output},
    schedule::EXPIRIES_AT_ONCE,
    wire::{icmp::Refusal, ipv6::protocol},
};

/// What names a connection.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Tuple {
    remote_port: u16,
    local_port: u16,
    remote: Ipv6Addr,
    local: Ipv6Addr,
    zone: Option<InterfaceId>,
}

impl Tuple {
    fn query(&self) -> Query {
        Query { destination: self.remote, source: Some(self.local), zone: self.zone }
    }
}

pub(crate) fn receive(lane: &mut Lane<'_>, delivery: Delivery<'_>) -> Result<(), Refusal> {
    let Delivery { arrival, packet, message, .. } = delivery;
    let (remote, local) = (packet.source(), packet.destination());
    if remote.is_unspecified() {
        return Err(DropReason::BadSource.into());
    }
    if local.is_multicast() {
        return Err(DropReason::NoListener.into());
    }
    let checked = ChecksumCapabilities::ignored();
    let segment = TcpPacket::new_checked(message)
        .and_then(|segment| TcpRepr::parse(&segment, &remote.into(), &local.into(), &checked))
        .map_err(|_| DropReason::BadSegment)?;
    let zone = Query::answer(Some(local), remote, arrival.interface).zone;
    let tuple =
        Tuple { remote_port: segment.src_port, local_port: segment.dst_port, remote, local, zone };

    let connections = &lane.stack.connections;
    let mut shard = connections.shard_of(&tuple).lock();
    if !shard.contains(&tuple) {
        let opens = segment.control == TcpControl::Syn && segment.ack_number.is_none();
        let Some(service) = Service::at(&lane.stack.services, tuple.local_port).filter(|_| opens)
        else {
            reset(lane, tuple, &segment);
            return Err(DropReason::NoListener.into());
        };
        let mtu = output::way(lane, tuple.query())?.mtu;
        shard.make_room(lane)?;
        shard.insert(lane.now, tuple, Connection::accept(lane, tuple, service, mtu));
        lane.counters.event(Event::ConnectionsOpened);
    }
    if let Some(connection) = shard.get_mut(&tuple) {
        connection.receive(lane, packet, message);
    }
    if lane.state.touched.last() != Some(&tuple) {
        lane.state.touched.push(tuple);
    }
    Ok(())
}

/// Answers a segment that belongs to no connection (RFC 9293 §3.10.7.1).
fn reset(lane: &mut Lane<'_>, tuple: Tuple, segment: &TcpRepr<'_>) {
    if segment.control == TcpControl::Rst || !lane.state.reset_limit.take(lane.now) {
        return;
    }
    let reset = TcpRepr {
        src_port: tuple.local_port,
        dst_port: tuple.remote_port,
        control: TcpControl::Rst,
        seq_number: segment.ack_number.unwrap_or(TcpSeqNumber(0)),
        ack_number: segment
            .ack_number
            .is_none()
            .then(|| segment.seq_number + segment.segment_len()),
        window_len: 0,
        window_scale: None,
        max_seg_size: None,
        sack_permitted: false,
        sack_ranges: [None; 3],
        timestamp: None,
        payload: &[],
    };
    let mut message = vec![0; reset.buffer_len()];
    let (local, remote) = (tuple.local.into(), tuple.remote.into());
    reset.emit(
        &mut TcpPacket::new_unchecked(&mut message),
        &local,
        &remote,
        &ChecksumCapabilities::ignored(),
    );
    _ = output::send(lane, tuple.query(), protocol::TCP, &mut message);
}

/// Lets the connections of this batch answer: once each, however many segments they got.
pub(crate) fn flush(lane: &mut Lane<'_>) {
    let connections = &lane.stack.connections;
    while let Some(tuple) = lane.state.touched.pop() {
        connections.shard_of(&tuple).lock().run(lane, tuple);
    }
}

/// Runs the connections whose timers are due.
pub(crate) fn expire(lane: &mut Lane<'_>) {
    let (connections, now) = (&lane.stack.connections, lane.now);
    for shard in connections.shards().filter(|shard| shard.deadline() <= now) {
        let mut shard = shard.lock();
        let due: Vec<_> = (0..EXPIRIES_AT_ONCE).map_while(|_| shard.pop_due(now)).collect();
        due.into_iter().for_each(|tuple| shard.run(lane, tuple));
    }
}

/// Resets every connection.
pub(crate) fn abort_all(lane: &mut Lane<'_>) {
    let connections = &lane.stack.connections;
    for shard in connections.shards() {
        shard.lock().take_all().for_each(|connection| connection.abort(lane));
    }
}
