//! Finding or creating the connection for an arriving segment or ICMPv6 error.

use std::{net::Ipv6Addr, sync::Arc};

use sixhop_tcp::{Connection, Cookie, Ecn, Header, Segment};

use super::{
    Shared,
    output::serialize,
    socket::{Owner, Socket},
    table::TableState,
    tcp_time,
    tuple::Tuple,
};
use crate::{
    config::InterfaceId,
    counters::{DropReason, Event},
    ip::output,
    metadata::{LocalPacket, ReceivedIcmpError},
    transport::{Failure, Transport, TransportContext, service::Service},
    wire::{icmp::Reject, ipv6::protocol, tcp},
};

/// Processes a segment. Unless it needs an immediate answer, [`super::flush`] sends the answer.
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
    let ecn = Ecn::from_traffic_class(packet.traffic_class());
    let segment = Segment::parse(message, ecn).map_err(|_| DropReason::BadSegment)?;
    let (remote_port, local_port) = segment.ports;
    let tuple = Tuple::new((local, local_port), (remote, remote_port), rx.interface);

    let shared = match cx.transport.connections.get(&tuple) {
        Some(known) if !supersedes(cx, &segment.header, &known) => known,
        _ => match open(cx, tuple, rx.interface, &segment)? {
            Some(new) => new,
            None => return Ok(()),
        },
    };
    let mut slot = shared.lock();
    slot.worker = cx.state.worker;
    let backlog = slot.socket.receive(cx, &tuple, &segment);
    drop(slot);
    if let Ok(Some(backlog)) = &backlog {
        // This cannot wait for the flush: a later SYN of this batch could evict the connection.
        cx.transport.connections.note_open(&tuple);
        if !backlog.admit(&shared) {
            shared.lock().socket.abort(Failure::Aborted);
        }
    }
    if !cx.touched.last().is_some_and(|last| Arc::ptr_eq(last, &shared)) {
        cx.touched.push(shared);
    }
    Ok(backlog.map(drop)?)
}

/// Ends the `old` connection if it is in TIME-WAIT and `header` is the SYN of its successor
/// (RFC 9293 §3.6.1). Returns whether it did.
fn supersedes(cx: &mut TransportContext<'_>, header: &Header, old: &Arc<Shared>) -> bool {
    let is_superseded = |old: &Socket| match old.table_state() {
        TableState::TimeWait => old.connection.is_superseded_by(header),
        state => state == TableState::Closed,
    };
    let superseded = header.is_connection_request() && is_superseded(&old.lock().socket);
    if superseded {
        old.run(cx, |slot| slot.socket.end(Failure::Aborted));
    }
    superseded
}

/// Handles a segment that has no connection (RFC 9293 §3.10.7.1 and §3.10.7.2). Returns the new
/// connection, or `None` if a SYN cookie was sent instead.
fn open(
    cx: &mut TransportContext<'_>,
    tuple: Tuple,
    ingress: InterfaceId,
    segment: &Segment<'_>,
) -> Result<Option<Arc<Shared>>, DropReason> {
    let (now, header, connections) = (cx.now, &segment.header, &cx.transport.connections);
    let (is_request, setup) = (header.is_connection_request(), connections.setup(&tuple));
    let may_be_cookie = !is_request && connections.expects_cookies(now, &tuple);
    let cookie =
        may_be_cookie.then(|| Cookie::verify(tcp_time(now), &setup.secret, header)).flatten();
    let opens = is_request || cookie.is_some();
    let Some(owner) = opens.then(|| owner(cx, tuple, ingress)).flatten() else {
        if let Some(reset) = segment.reset().filter(|_| cx.may_send_reset()) {
            _ = output::reply(cx, tuple.route_key(), protocol::TCP, &mut serialize(&tuple, reset));
        }
        return Err(DropReason::NoListener);
    };
    let owner = owner?;
    if is_request && connections.needs_cookie(now, &tuple) {
        let route = output::reply_route(cx, tuple.route_key())?;
        let answer = Cookie::answer(tcp_time(now), &setup.secret, header, route.mtu);
        cx.counters.event(Event::SynCookiesOut);
        _ = output::send_by(
            cx,
            &route,
            tuple.remote,
            protocol::TCP,
            &mut serialize(&tuple, answer),
        );
        return Ok(None);
    }

    let mut connection = match cookie {
        Some(cookie) => Connection::from_cookie(setup, cookie),
        None => Connection::accept(setup, tcp_time(now), header),
    };
    connection.set_path_mtu(output::route(cx, tuple.route_key())?.mtu);
    let shared = Shared::new(tuple, Socket::new(connection, owner), cx.state.worker);
    if connections.insert(&shared, Some(now)).map_err(|_| DropReason::ConnectionsFull)? {
        cx.counters.event(Event::ConnectionsEvicted);
    }
    cx.counters.event(Event::ConnectionsOpened);
    cx.counters.events(Event::SynCookiesIn, cookie.is_some().into());
    Ok(Some(shared))
}

/// Returns the owner that a new connection would have, or `None` if nothing listens on its port.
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

/// Passes an ICMPv6 error to the connection that it quotes. For Packet Too Big it is enough to run
/// the connection, which then finds the lower MTU in its route.
pub(crate) fn receive_error(cx: &mut TransportContext<'_>, icmp_error: &ReceivedIcmpError<'_>) {
    let Some((local, remote)) = icmp_error.ends() else { return };
    let Some(sequence) = icmp_error.message[tcp::SEQUENCE..].first_chunk() else { return };
    let tuple = Tuple::new(local, remote, icmp_error.inbound.rx.interface);
    let Some(shared) = cx.transport.connections.get(&tuple) else { return };
    shared.run(cx, |slot| {
        if let Some(failure) = Failure::of_icmp(icmp_error.error) {
            slot.socket.receive_error(u32::from_be_bytes(*sequence), failure);
        }
    });
}

/// Whether an ICMPv6 error quotes a segment of a connection that exists.
pub(crate) fn has_connection(
    cx: &TransportContext<'_>,
    icmp_error: &ReceivedIcmpError<'_>,
) -> bool {
    let interface = icmp_error.inbound.rx.interface;
    icmp_error
        .ends()
        .is_some_and(|(local, remote)| is_connected(cx.transport, local, remote, interface))
}

/// Whether a packet between these endpoints that arrives on `interface` belongs to a connection.
pub(in crate::transport) fn is_connected(
    transport: &Transport,
    local: (Ipv6Addr, u16),
    remote: (Ipv6Addr, u16),
    interface: InterfaceId,
) -> bool {
    transport.connections.get(&Tuple::new(local, remote, interface)).is_some()
}
