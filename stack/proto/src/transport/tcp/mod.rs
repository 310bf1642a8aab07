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
    base::timer_queue::EXPIRIES_AT_ONCE,
    config::InterfaceId,
    counters::{DropReason, Event},
    ip::output,
    metadata::{LocalPacket, ReceivedIcmpError, RouteKey},
    transport::Transport,
    transport::TransportContext,
    wire::{
        icmp::Reject,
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
        let zone = RouteKey::reply(Some(local), remote, interface).zone;
        Self { remote_port, local_port, remote, local, zone }
    }

    fn key(&self) -> RouteKey {
        RouteKey { destination: self.remote, source: Some(self.local), zone: self.zone }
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

pub(crate) fn receive(
    cx: &mut TransportContext<'_>,
    inbound: LocalPacket<'_>,
) -> Result<(), Reject> {
    let LocalPacket { rx, packet, message, .. } = inbound;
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
    let tuple = Tuple::new((local, segment.dst_port), (remote, segment.src_port), rx.interface);

    let opens = segment.control == TcpControl::Syn && segment.ack_number.is_none();
    let shared = match cx.transport.connections.get(&tuple) {
        Some(known) if !(opens && gives_way(cx, &known, &segment)) => known,
        _ => match open(cx, inbound, tuple, &segment)? {
            Some(new) => new,
            None => return Ok(()),
        },
    };
    let mut slot = shared.lock();
    slot.worker = cx.state.worker;
    let backlog = slot.connection.receive(cx, inbound, &segment);
    drop(slot);
    if let Ok(Some(backlog)) = &backlog {
        // At once: a later SYN of this batch could still evict it.
        cx.transport.connections.note_open(&tuple);
        if !backlog.admit(&shared) {
            shared.lock().connection.abort(Failure::Aborted);
        }
    }
    if !cx.touched.last().is_some_and(|last| Arc::ptr_eq(last, &shared)) {
        cx.touched.push(shared);
    }
    Ok(backlog.map(drop)?)
}

/// Makes the connection that `segment` is to be given to, unless that is answered with a cookie.
fn open(
    cx: &mut TransportContext<'_>,
    inbound: LocalPacket<'_>,
    tuple: Tuple,
    segment: &TcpRepr<'_>,
) -> Result<Option<Arc<Shared>>, DropReason> {
    let (now, connections) = (cx.now, &cx.transport.connections);
    let opens = segment.control == TcpControl::Syn && segment.ack_number.is_none();
    let expected = !opens && connections.expects_cookies(now, &tuple);
    let redeemed = expected.then(|| connections.cookies.redeem(now, &tuple, segment)).flatten();
    let wanted = opens || redeemed.is_some();
    let Some(owner) = wanted.then(|| owner(cx, tuple, inbound.rx.interface)).flatten() else {
        reset(cx, tuple, segment);
        return Err(DropReason::NoListener);
    };
    let owner = owner?;
    if opens && connections.needs_cookie(now, &tuple) {
        let route = output::reply_route(cx, tuple.key())?;
        let mut answer = tuple.emit(&connections.cookies.answer(now, &tuple, segment, route.mtu));
        cx.counters.event(Event::SynCookiesOut);
        _ = output::send_by(cx, &route, tuple.remote, protocol::TCP, &mut answer);
        return Ok(None);
    }
    let shared = accept(cx, tuple, owner)?;
    if let Some((cookie, syn)) = redeemed {
        let packet = tuple.arriving().packet(&tuple.emit(&syn));
        let packet = Packet::new(&packet)?;
        let inbound = LocalPacket { packet, message: packet.payload(), ..inbound };
        shared.lock().connection.machine.catch_up(cx, inbound, &syn, cookie);
        cx.counters.event(Event::SynCookiesIn);
    }
    Ok(Some(shared))
}

/// Ends a connection in TIME-WAIT if `syn` begins its successor (RFC 9293 §3.6.1).
fn gives_way(cx: &mut TransportContext<'_>, old: &Arc<Shared>, syn: &TcpRepr<'_>) -> bool {
    let is_superseded = |old: &Connection| match old.standing() {
        Standing::TimeWait => syn.seq_number > old.machine.flow.expected,
        standing => standing == Standing::Over,
    };
    let superseded = is_superseded(&old.lock().connection);
    if superseded {
        old.run(cx, |slot| slot.connection.end(Failure::Aborted));
    }
    superseded
}

/// Who would have a new connection, if anybody listens.
fn owner(
    cx: &TransportContext<'_>,
    tuple: Tuple,
    ingress: InterfaceId,
) -> Option<Result<Owner, DropReason>> {
    if let Some(service) = Service::at(&cx.transport.services, tuple.local_port) {
        return Some(Ok(Owner::Service(service)));
    }
    let backlog = cx.transport.listeners.find(tuple.local, tuple.local_port, ingress)?;
    let owner = Owner::Listener(Arc::downgrade(&backlog));
    Some(if backlog.is_full() { Err(DropReason::BacklogFull) } else { Ok(owner) })
}

/// Makes a connection that waits for the SYN that is about to be given to it.
fn accept(
    cx: &mut TransportContext<'_>,
    tuple: Tuple,
    owner: Owner,
) -> Result<Arc<Shared>, DropReason> {
    output::route(cx, tuple.key())?;
    let machine = Machine::new(tuple, cx.state.rng.random(), false, &cx.transport.buffers);
    let connection = Connection::new(machine.map_err(|_| DropReason::ConnectionsFull)?, owner);
    let shared = Shared::new(tuple, connection, cx.state.worker);
    let inserted = cx.transport.connections.insert(&shared, Some(cx.now));
    if inserted.map_err(|_| DropReason::ConnectionsFull)? {
        cx.counters.event(Event::ConnectionsEvicted);
    }
    cx.counters.event(Event::ConnectionsOpened);
    Ok(shared)
}

/// Answers a segment that belongs to no connection (RFC 9293 §3.10.7.1).
fn reset(cx: &mut TransportContext<'_>, tuple: Tuple, segment: &TcpRepr<'_>) {
    if segment.control == TcpControl::Rst || !cx.may_send_reset() {
        return;
    }
    let end = || segment.seq_number + segment.segment_len();
    let reset = TcpRepr {
        ack_number: segment.ack_number.is_none().then(end),
        ..tuple.segment(TcpControl::Rst, segment.ack_number.unwrap_or(TcpSeqNumber(0)))
    };
    _ = output::reply(cx, tuple.key(), protocol::TCP, &mut tuple.emit(&reset));
}

/// Tells a connection of an ICMPv6 error. If that has lowered its path's MTU, running it is enough.
pub(crate) fn receive_error(cx: &mut TransportContext<'_>, icmp_error: &ReceivedIcmpError<'_>) {
    let Some((local, remote)) = icmp_error.ends() else { return };
    let Some(sequence) = icmp_error.message[tcp::SEQUENCE..].first_chunk() else { return };
    let tuple = Tuple::new(local, remote, icmp_error.inbound.rx.interface);
    let Some(shared) = cx.transport.connections.get(&tuple) else { return };
    shared.run(cx, |slot| {
        if let Some(failure) = Failure::of_icmp(icmp_error.error) {
            let sequence = TcpSeqNumber(i32::from_be_bytes(*sequence));
            slot.connection.warn(slot.connection.machine.offset.inward(sequence), failure);
        }
    });
}

/// Whether an error quotes a segment of a connection that exists.
pub(crate) fn has_connection(
    cx: &TransportContext<'_>,
    icmp_error: &ReceivedIcmpError<'_>,
) -> bool {
    let interface = icmp_error.inbound.rx.interface;
    icmp_error
        .ends()
        .is_some_and(|(ours, theirs)| is_connected(cx.transport, ours, theirs, interface))
}

/// Whether there is a connection between these ends, as a packet from `interface` would mean them.
pub(super) fn is_connected(
    transport: &Transport,
    local: (Ipv6Addr, u16),
    remote: (Ipv6Addr, u16),
    interface: InterfaceId,
) -> bool {
    transport.connections.get(&Tuple::new(local, remote, interface)).is_some()
}

/// Lets the connections of this batch answer: once each, however many segments they got.
pub(crate) fn flush(cx: &mut TransportContext<'_>) {
    let mut touched = std::mem::take(cx.touched);
    for shared in touched.drain(..) {
        match cx.has_sent_enough() {
            true => shared.submit(cx.transport, shared.lock()),
            false => shared.run(cx, |_| {}),
        }
    }
    *cx.touched = touched;
}

/// Runs the connections whose timers are due.
pub(crate) fn expire(cx: &mut TransportContext<'_>) {
    for _ in 0..EXPIRIES_AT_ONCE {
        let Some(shared) = cx.transport.connections.pop_due(cx.now) else { break };
        shared.run_timer(cx);
        if cx.has_sent_enough() {
            break;
        }
    }
}

/// Stops the sockets, and resets a share of the connections. Says whether any are left.
pub(crate) fn abort_some(cx: &mut TransportContext<'_>) -> bool {
    let transport = &cx.transport;
    transport.stop();
    cx.touched.extend(transport.connections.take_all());
    for _ in 0..RESETS_AT_ONCE {
        let Some(shared) = cx.touched.pop() else { return false };
        shared.run(cx, |slot| slot.connection.abort(Failure::Stopped));
        shared.end(Failure::Stopped);
    }
    true
}
