//! TCP on smoltcp's state machine. Everything below TCP stays ours.
//!
//! Connections are found by hash in a table with a shard for each worker. Whichever worker gets a
//! segment handles it under the connection's own lock, and may lock an interface meanwhile.

mod budget;
mod connection;
mod cookie;
mod device;
mod flow;
mod listener;
mod machine;
mod memory;
mod recovery;
mod shared;
mod stream;
mod table;

use std::{net::Ipv6Addr, sync::Arc};

pub(super) use budget::Budget;
use connection::{Connection, Owner};
pub(super) use listener::Backlog;
pub use listener::Listener;
use machine::Machine;
use rand::Rng;
pub(crate) use shared::Shared;
use smoltcp::{
    phy::ChecksumCapabilities,
    wire::{TcpControl, TcpPacket, TcpRepr, TcpSeqNumber},
};
pub use stream::Stream;
pub(crate) use table::Connections;
use table::Standing;

use super::{Failure, service::Service};
use crate::{
    Stack,
    config::InterfaceId,
    counters::{DropReason, Event},
    icmp::Complaint,
    nd::next_hop::Query,
    pipeline::{Delivery, Lane, output},
    schedule::EXPIRIES_AT_ONCE,
    wire::{
        icmp::Refusal,
        ipv6::{Packet, protocol},
        tcp,
    },
};

/// Few enough for every port to take them.
const RESETS_AT_ONCE: usize = 256;

/// What names a connection.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Tuple {
    remote_port: u16,
    local_port: u16,
    remote: Ipv6Addr,
    local: Ipv6Addr,
    zone: Option<InterfaceId>,
}

impl Tuple {
    fn new(
        (local, local_port): (Ipv6Addr, u16),
        (remote, remote_port): (Ipv6Addr, u16),
        interface: InterfaceId,
    ) -> Self {
        let zone = Query::answer(Some(local), remote, interface).zone;
        Self { remote_port, local_port, remote, local, zone }
    }

    fn query(&self) -> Query {
        Query { destination: self.remote, source: Some(self.local), zone: self.zone }
    }

    /// An empty segment to the peer, without options.
    fn segment(&self, control: TcpControl, seq_number: TcpSeqNumber) -> TcpRepr<'static> {
        TcpRepr {
            src_port: self.local_port,
            dst_port: self.remote_port,
            control,
            seq_number,
            ack_number: None,
            window_len: 0,
            window_scale: None,
            max_seg_size: None,
            sack_permitted: false,
            sack_ranges: [None; 3],
            timestamp: None,
            payload: &[],
        }
    }

    /// The bytes of `segment`, without its checksum.
    fn emit(&self, segment: &TcpRepr<'_>) -> Vec<u8> {
        let mut message = vec![0; segment.buffer_len()];
        let (local, remote) = (self.local.into(), self.remote.into());
        let packet = &mut TcpPacket::new_unchecked(&mut message);
        segment.emit(packet, &local, &remote, &ChecksumCapabilities::ignored());
        message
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
    let tuple =
        Tuple::new((local, segment.dst_port), (remote, segment.src_port), arrival.interface);

    let opens = segment.control == TcpControl::Syn && segment.ack_number.is_none();
    let shared = match lane.stack.transport.connections.get(&tuple) {
        Some(known) if !(opens && gives_way(lane, &known, &segment)) => known,
        _ => match open(lane, delivery, tuple, &segment)? {
            Some(new) => new,
            None => return Ok(()),
        },
    };
    let mut slot = shared.lock();
    slot.worker = lane.state.worker;
    let backlog = slot.connection.receive(lane, delivery, &segment);
    drop(slot);
    if let Ok(Some(backlog)) = &backlog {
        // At once: a later SYN of this batch could still evict it.
        lane.stack.transport.connections.note_open(&tuple);
        if !backlog.admit(&shared) {
            shared.lock().connection.abort(Failure::Aborted);
        }
    }
    if !lane.state.touched.last().is_some_and(|last| Arc::ptr_eq(last, &shared)) {
        lane.state.touched.push(shared);
    }
    Ok(backlog.map(drop)?)
}

/// Makes the connection that `segment` is to be given to, unless that is answered with a cookie.
fn open(
    lane: &mut Lane<'_>,
    delivery: Delivery<'_>,
    tuple: Tuple,
    segment: &TcpRepr<'_>,
) -> Result<Option<Arc<Shared>>, DropReason> {
    let (now, connections) = (lane.now, &lane.stack.transport.connections);
    let opens = segment.control == TcpControl::Syn && segment.ack_number.is_none();
    let expected = !opens && connections.expects_cookies(now, &tuple);
    let redeemed = expected.then(|| connections.cookies.redeem(now, &tuple, segment)).flatten();
    let wanted = opens || redeemed.is_some();
    let Some(owner) = wanted.then(|| owner(lane, tuple, delivery.arrival.interface)).flatten()
    else {
        reset(lane, tuple, segment);
        return Err(DropReason::NoListener);
    };
    let owner = owner?;
    if opens && connections.needs_cookie(now, &tuple) {
        let way = output::way_back(lane, tuple.query())?;
        let mut answer = tuple.emit(&connections.cookies.answer(now, &tuple, segment, way.mtu));
        lane.counters.event(Event::SynCookiesOut);
        _ = output::send_by(lane, &way, tuple.remote, protocol::TCP, &mut answer);
        return Ok(None);
    }
    let shared = accept(lane, tuple, owner)?;
    if let Some((cookie, syn)) = redeemed {
        let packet = tuple.arriving().packet(&tuple.emit(&syn));
        let packet = Packet::new(&packet)?;
        let delivery = Delivery { packet, message: packet.payload(), ..delivery };
        shared.lock().connection.machine.catch_up(lane, delivery, &syn, cookie);
        lane.counters.event(Event::SynCookiesIn);
    }
    Ok(Some(shared))
}

/// Ends a connection in TIME-WAIT if `syn` begins its successor (RFC 9293 §3.6.1).
fn gives_way(lane: &mut Lane<'_>, old: &Arc<Shared>, syn: &TcpRepr<'_>) -> bool {
    let is_superseded = |old: &Connection| match old.standing() {
        Standing::TimeWait => syn.seq_number > old.machine.flow.expected,
        standing => standing == Standing::Over,
    };
    let superseded = is_superseded(&old.lock().connection);
    if superseded {
        old.run(lane, |slot| slot.connection.end(Failure::Aborted));
    }
    superseded
}

/// Who would have a new connection, if anybody listens.
fn owner(lane: &Lane<'_>, tuple: Tuple, ingress: InterfaceId) -> Option<Result<Owner, DropReason>> {
    if let Some(service) = Service::at(&lane.stack.services, tuple.local_port) {
        return Some(Ok(Owner::Service(service)));
    }
    let backlog = lane.stack.transport.listeners.find(tuple.local, tuple.local_port, ingress)?;
    let owner = Owner::Listener(Arc::downgrade(&backlog));
    Some(if backlog.is_full() { Err(DropReason::BacklogFull) } else { Ok(owner) })
}

/// Makes a connection that waits for the SYN that is about to be given to it.
fn accept(lane: &mut Lane<'_>, tuple: Tuple, owner: Owner) -> Result<Arc<Shared>, DropReason> {
    output::way(lane, tuple.query())?;
    let machine =
        Machine::new(tuple, lane.state.rng.random(), false, &lane.stack.transport.buffers);
    let connection = Connection::new(machine.map_err(|_| DropReason::ConnectionsFull)?, owner);
    let shared = Shared::new(tuple, connection, lane.state.worker);
    let inserted = lane.stack.transport.connections.insert(&shared, Some(lane.now));
    if inserted.map_err(|_| DropReason::ConnectionsFull)? {
        lane.counters.event(Event::ConnectionsEvicted);
    }
    lane.counters.event(Event::ConnectionsOpened);
    Ok(shared)
}

/// Answers a segment that belongs to no connection (RFC 9293 §3.10.7.1).
fn reset(lane: &mut Lane<'_>, tuple: Tuple, segment: &TcpRepr<'_>) {
    if segment.control == TcpControl::Rst || !lane.state.reset_limit.take(lane.now) {
        return;
    }
    let end = || segment.seq_number + segment.segment_len();
    let reset = TcpRepr {
        ack_number: segment.ack_number.is_none().then(end),
        ..tuple.segment(TcpControl::Rst, segment.ack_number.unwrap_or(TcpSeqNumber(0)))
    };
    _ = output::answer(lane, tuple.query(), protocol::TCP, &mut tuple.emit(&reset));
}

/// Tells a connection of an ICMPv6 error. If that has lowered its path's MTU, running it is enough.
pub(crate) fn receive_error(lane: &mut Lane<'_>, complaint: &Complaint<'_>) {
    let Some((local, remote)) = complaint.ends() else { return };
    let Some(sequence) = complaint.message[tcp::SEQUENCE..].first_chunk() else { return };
    let tuple = Tuple::new(local, remote, complaint.delivery.arrival.interface);
    let Some(shared) = lane.stack.transport.connections.get(&tuple) else { return };
    shared.run(lane, |slot| {
        if let Some(failure) = Failure::of_icmp(complaint.error) {
            let sequence = TcpSeqNumber(i32::from_be_bytes(*sequence));
            slot.connection.warn(slot.connection.machine.offset.inward(sequence), failure);
        }
    });
}

/// Whether an error quotes a segment of a connection that exists.
pub(crate) fn has_connection(lane: &Lane<'_>, complaint: &Complaint<'_>) -> bool {
    let interface = complaint.delivery.arrival.interface;
    complaint.ends().is_some_and(|(ours, theirs)| is_connected(lane.stack, ours, theirs, interface))
}

/// Whether there is a connection between these ends, as a packet from `interface` would mean them.
pub(super) fn is_connected(
    stack: &Stack,
    local: (Ipv6Addr, u16),
    remote: (Ipv6Addr, u16),
    interface: InterfaceId,
) -> bool {
    stack.transport.connections.get(&Tuple::new(local, remote, interface)).is_some()
}

/// Lets the connections of this batch answer: once each, however many segments they got.
pub(crate) fn flush(lane: &mut Lane<'_>) {
    let mut touched = std::mem::take(&mut lane.state.touched);
    for shared in touched.drain(..) {
        match lane.has_sent_enough() {
            true => shared.submit(lane.stack, shared.lock()),
            false => shared.run(lane, |_| {}),
        }
    }
    lane.state.touched = touched;
}

/// Runs the connections whose timers are due.
pub(crate) fn expire(lane: &mut Lane<'_>) {
    for _ in 0..EXPIRIES_AT_ONCE {
        let Some(shared) = lane.stack.transport.connections.pop_due(lane.now) else { break };
        shared.run_timer(lane);
        if lane.has_sent_enough() {
            break;
        }
    }
}

/// Stops the sockets, and resets a share of the connections. Says whether any are left.
pub(crate) fn abort_some(lane: &mut Lane<'_>) -> bool {
    let transport = &lane.stack.transport;
    transport.stop();
    lane.state.touched.extend(transport.connections.take_all());
    for _ in 0..RESETS_AT_ONCE {
        let Some(shared) = lane.state.touched.pop() else { return false };
        shared.run(lane, |slot| slot.connection.abort(Failure::Stopped));
        shared.end(Failure::Stopped);
    }
    true
}
