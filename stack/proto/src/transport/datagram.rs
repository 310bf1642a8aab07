//! Datagram sockets, for UDP and for ICMPv6 echo.

use std::{
    collections::{BTreeSet, VecDeque},
    io::{self, ErrorKind},
    net::{Ipv6Addr, SocketAddrV6},
    sync::Arc,
    task::{Poll, Waker},
};

use parking_lot::Mutex;

use super::{
    Endpoint, Failure, Ports, Transport, echo,
    endpoint::{self, socket_address},
    failure::invalid,
    jobs::{self, Job},
    waiters::Waiters,
};
use crate::{
    base::time::Instant,
    config::InterfaceId,
    counters::DropReason,
    ip::{filter, loopback, output},
    metadata::{LocalPacket, ResolvedRoute, RouteKey},
    transport::TransportContext,
    wire::{
        address, icmp,
        ipv6::{self, protocol},
        udp,
    },
};

/// The size of a socket's receive queue and of its send queue, in bytes.
const MAX_RECEIVED: usize = 2 << 20;
const MAX_UNSENT: usize = 256 << 10;
/// The memory that a queued message is assumed to take in addition to its bytes.
const OVERHEAD: usize = 128;
const MAX_GROUPS: usize = 256;
/// The UDP header and the echo header have the same length.
const MAX_PAYLOAD: usize = ipv6::MAX_PAYLOAD - udp::HEADER;

/// A message that a socket has received.
#[derive(Debug)]
pub struct Received {
    /// Its sender. For an echo socket, the port is the echo's sequence number.
    pub sender: SocketAddrV6,
    /// The hop limit with which it arrived.
    pub hop_limit: u8,
    /// When it arrived.
    pub at: Instant,
    /// For an echo socket, the ICMPv6 error that arrived instead of a reply.
    pub error: Option<icmp::Error>,
    /// The data after the UDP or echo header.
    pub payload: Vec<u8>,
}

impl Received {
    pub(super) fn new(now: Instant, inbound: LocalPacket<'_>, port: u16, payload: &[u8]) -> Self {
        let LocalPacket { rx, packet, .. } = inbound;
        let sender = socket_address(packet.source(), port, Some(rx.interface));
        let hop_limit = packet.hop_limit();
        Self { sender, hop_limit, at: now, error: None, payload: payload.to_vec() }
    }
}

/// The part of a socket that is shared with the workers.
pub(super) struct Shared {
    protocol: u8,
    local: Endpoint,
    state: Mutex<State>,
    readers: Waiters,
    writers: Waiters,
}

#[derive(Default)]
struct State {
    peer: Option<Endpoint>,
    /// The source address, if it differs from the bound address.
    source: Option<Endpoint>,
    hop_limit: Option<u8>,
    groups: BTreeSet<(InterfaceId, Ipv6Addr)>,
    received: VecDeque<Received>,
    received_bytes: usize,
    unsent_bytes: usize,
    /// A pending error, which the next send or receive returns.
    failure: Option<Failure>,
}

impl State {
    fn has_peer(&self, address: Ipv6Addr, port: u16, interface: InterfaceId) -> Option<bool> {
        self.peer.map(|peer| peer.port == port && peer.covers(address, interface))
    }
}

impl Shared {
    pub fn deliver(&self, interface: InterfaceId, message: Received) -> Result<(), DropReason> {
        let mut state = self.state.lock();
        if state.has_peer(*message.sender.ip(), message.sender.port(), interface) == Some(false) {
            return Err(DropReason::NoListener);
        }
        if state.received_bytes >= MAX_RECEIVED {
            return Err(DropReason::SocketFull);
        }
        state.received_bytes += message.payload.len() + OVERHEAD;
        state.received.push_back(message);
        drop(state);
        self.readers.wake();
        Ok(())
    }

    /// Records that a datagram to `address` and `port` failed. Only a socket that is connected to
    /// that peer reports it.
    pub fn fail(&self, address: Ipv6Addr, port: u16, interface: InterfaceId, failure: Failure) {
        let mut state = self.state.lock();
        if state.has_peer(address, port, interface) == Some(true) {
            state.failure = Some(failure);
            drop(state);
            self.readers.wake();
        }
    }

    pub fn wake(&self) {
        self.readers.wake();
        self.writers.wake();
    }

    fn ports<'a>(&self, transport: &'a Transport) -> &'a Ports<Self> {
        if self.protocol == protocol::UDP { &transport.udp } else { &transport.echo }
    }

    fn key(&self, state: &State, to: Endpoint) -> RouteKey {
        let from = state.source.unwrap_or(self.local);
        let has_source = !(from.address.is_unspecified() || from.address.is_multicast());
        RouteKey { zone: to.zone.or(from.zone), ..to.key(has_source.then_some(from.address)) }
    }
}

/// A message that a socket has queued for a worker to send.
pub(super) struct Outgoing {
    socket: Arc<Shared>,
    key: RouteKey,
    hop_limit: Option<u8>,
    message: Vec<u8>,
}

impl Outgoing {
    pub fn send(self, cx: &mut TransportContext<'_>) {
        let Self { socket, key, hop_limit, mut message } = self;
        let (destination, protocol) = (key.destination, socket.protocol);
        // A datagram that can no longer be routed is counted as an output drop.
        if let Ok(route) = output::route_or_drop(cx, key, protocol, &message) {
            let route = ResolvedRoute { hop_limit: hop_limit.unwrap_or(route.hop_limit), ..route };
            let sent = output::send_by(cx, &route, destination, protocol, &mut message);
            if destination.is_multicast()
                && !matches!(sent, Err(DropReason::FilterDrop | DropReason::FilterReject))
                && cx.ip.interface(route.interface).read().listens_to(destination)
            {
                _ = output::send_by(cx, &loopback::of(route), destination, protocol, &mut message);
            }
        }
        let mut state = socket.state.lock();
        state.unsent_bytes -= message.len() + OVERHEAD;
        if state.unsent_bytes <= MAX_UNSENT / 2 {
            drop(state);
            socket.writers.wake();
        }
    }
}

/// A program's UDP or echo socket.
pub struct DatagramSocket {
    transport: Arc<Transport>,
    shared: Arc<Shared>,
}

impl DatagramSocket {
    /// Opens a UDP socket that is bound to `local`.
    pub fn udp(transport: &Arc<Transport>, local: SocketAddrV6) -> io::Result<Self> {
        Self::bind(transport, &transport.udp, protocol::UDP, Endpoint::local(transport, local)?)
    }

    /// Opens a socket for Echo Requests. The port of each destination is used as the sequence
    /// number.
    pub fn echo(transport: &Arc<Transport>) -> io::Result<Self> {
        Self::bind(transport, &transport.echo, protocol::ICMP, Endpoint::ANY)
    }

    fn bind(
        transport: &Arc<Transport>,
        ports: &Ports<Shared>,
        protocol: u8,
        wanted: Endpoint,
    ) -> io::Result<Self> {
        let (state, readers, writers) = Default::default();
        let make = |local| Shared { protocol, local, state, readers, writers };
        Ok(Self { shared: ports.bind(transport, wanted, make)?, transport: transport.clone() })
    }

    /// Returns the transport layer to which the socket belongs.
    pub fn transport(&self) -> &Transport {
        &self.transport
    }

    /// Returns the worker that sends for this socket. It never changes, so datagrams keep their
    /// order.
    fn worker(&self) -> usize {
        usize::from(self.shared.local.port) % self.transport.ip.workers.len()
    }

    /// Returns the bound port, and the source address if that is fixed.
    pub fn local_address(&self) -> SocketAddrV6 {
        let source = self.shared.state.lock().source;
        Endpoint { port: self.shared.local.port, ..source.unwrap_or(self.shared.local) }.into()
    }

    /// Returns the peer to which the socket is connected.
    pub fn peer_address(&self) -> io::Result<SocketAddrV6> {
        let unconnected = || io::Error::new(ErrorKind::NotConnected, "the socket is not connected");
        self.shared.state.lock().peer.map(Into::into).ok_or_else(unconnected)
    }

    /// Accepts datagrams only from `peer` from now on, and fixes the source address for that peer.
    pub fn connect(&self, peer: SocketAddrV6) -> io::Result<()> {
        let peer = Endpoint::remote(&self.transport, peer)?;
        let route = super::route(&self.transport, self.shared.key(&State::default(), peer))?;
        let zone = address::needs_zone(route.source).then_some(route.interface);
        let mut state = self.shared.state.lock();
        state.source = Some(Endpoint { address: route.source, port: 0, zone });
        (state.peer, state.failure) = (Some(peer), None);
        Ok(())
    }

    /// Sets the source address to one of the node's addresses. `::` leaves it to source address
    /// selection.
    pub fn set_source(&self, source: SocketAddrV6) -> io::Result<()> {
        if source.ip().is_multicast() {
            return Err(invalid(format!("{} is a group, and cannot be a source", source.ip())));
        }
        self.shared.state.lock().source = Some(Endpoint::local(&self.transport, source)?);
        Ok(())
    }

    /// Sets the hop limit of all datagrams, including multicast ones.
    pub fn set_hop_limit(&self, hop_limit: u8) -> io::Result<()> {
        if hop_limit == 0 {
            return Err(invalid("a hop limit is from 1 to 255"));
        }
        self.shared.state.lock().hop_limit = Some(hop_limit);
        Ok(())
    }

    fn membership(&self, group: Ipv6Addr, scope_id: u32) -> io::Result<(InterfaceId, Ipv6Addr)> {
        if !group.is_multicast() || address::is_internal(group) {
            return Err(invalid(format!("{group} is not a multicast group of a link or wider")));
        }
        // A group of any scope is joined on one link, so its zone is resolved like that of a
        // link-local group.
        let zone = endpoint::zone(&self.transport, address::ALL_NODES, scope_id).ok().flatten();
        let unnamed = || invalid(format!("give the zone of the interface on which {group} is"));
        Ok((zone.ok_or_else(unnamed)?, group))
    }

    /// Joins `group` on an interface, until the socket leaves it or is dropped.
    pub fn join(&self, now: Instant, group: Ipv6Addr, scope_id: u32) -> io::Result<()> {
        let membership @ (interface, _) = self.membership(group, scope_id)?;
        let groups = &mut self.shared.state.lock().groups;
        if groups.len() == MAX_GROUPS {
            let problem = format!("a socket can be in {MAX_GROUPS} groups at most");
            return Err(io::Error::new(ErrorKind::QuotaExceeded, problem));
        }
        if !groups.insert(membership) {
            return Err(io::Error::new(ErrorKind::AddrInUse, format!("already in {group}")));
        }
        self.transport.ip.change(now, interface, |link| link.join(group));
        Ok(())
    }

    /// Undoes [`Self::join`].
    pub fn leave(&self, now: Instant, group: Ipv6Addr, scope_id: u32) -> io::Result<()> {
        let membership @ (interface, _) = self.membership(group, scope_id)?;
        if !self.shared.state.lock().groups.remove(&membership) {
            return Err(io::Error::new(ErrorKind::AddrNotAvailable, format!("not in {group}")));
        }
        self.transport.ip.change(now, interface, |link| link.leave(group));
        Ok(())
    }

    /// Queues one message. It fails if the filter is going to drop the message.
    pub fn poll_send(
        &self,
        now: Instant,
        waker: &Waker,
        to: SocketAddrV6,
        payload: &[u8],
    ) -> Poll<io::Result<()>> {
        let (transport, shared) = (&*self.transport, &self.shared);
        let to = Endpoint::remote(transport, to)?;
        if payload.len() > MAX_PAYLOAD {
            let problem =
                format!("{} bytes are more than the {MAX_PAYLOAD} that fit", payload.len());
            return Poll::Ready(Err(invalid(problem)));
        }
        if to.port == 0 && shared.protocol == protocol::UDP {
            return Poll::Ready(Err(invalid("nothing can be sent to port 0")));
        }
        let mut state = shared.state.lock();
        transport.check_running()?;
        state.failure.take().map_or(Ok(()), Err)?;
        if state.unsent_bytes >= MAX_UNSENT {
            return self.wait(&shared.writers, waker);
        }
        let (key, hop_limit) = (shared.key(&state, to), state.hop_limit);
        // Workers take this lock, so it is released before routing, which may wait while a route
        // file loads.
        drop(state);
        let route = super::route(transport, key)?;
        let (source_port, destination_port) = (shared.local.port, to.port);
        let message = match shared.protocol {
            protocol::UDP => udp::Datagram { source_port, destination_port, payload }.emit(),
            _ => echo::request(source_port, destination_port, payload),
        };
        let is_filtered = filter::output::would_drop(&transport.ip, now, &route, || {
            let (source, destination, protocol) = (route.source, key.destination, shared.protocol);
            let hop_limit = hop_limit.unwrap_or(route.hop_limit);
            ipv6::Header { source, destination, protocol, hop_limit }.packet(&message)
        });
        // A message that the rules will drop is queued too, so that they count, log and answer it.
        shared.state.lock().unsent_bytes += message.len() + OVERHEAD;
        let outgoing = Outgoing { socket: shared.clone(), key, hop_limit, message };
        jobs::post(transport, self.worker(), Job::Send(outgoing));
        Poll::Ready(if is_filtered { Err(Failure::Filtered.into()) } else { Ok(()) })
    }

    /// Removes and returns the oldest message.
    pub fn poll_receive(&self, waker: &Waker) -> Poll<io::Result<Received>> {
        let mut state = self.shared.state.lock();
        let Some(message) = state.received.pop_front() else {
            state.failure.take().map_or(Ok(()), Err)?;
            return self.wait(&self.shared.readers, waker);
        };
        state.received_bytes -= message.payload.len() + OVERHEAD;
        Poll::Ready(Ok(message))
    }

    /// Copies the oldest message to `buffer` without removing it. Returns the number of bytes that
    /// were copied, and the sender.
    pub fn poll_peek(
        &self,
        waker: &Waker,
        mut buffer: &mut [u8],
    ) -> Poll<io::Result<(usize, SocketAddrV6)>> {
        let mut state = self.shared.state.lock();
        let Some(message) = state.received.front() else {
            state.failure.take().map_or(Ok(()), Err)?;
            return self.wait(&self.shared.readers, waker);
        };
        Poll::Ready(Ok((io::Write::write(&mut buffer, &message.payload)?, message.sender)))
    }

    fn wait<T>(&self, waiters: &Waiters, waker: &Waker) -> Poll<io::Result<T>> {
        let pending = waiters.wait(waker);
        self.transport.check_running()?;
        pending
    }
}

impl Drop for DatagramSocket {
    fn drop(&mut self) {
        self.shared.ports(&self.transport).unbind(self.shared.local);
        for (interface, group) in std::mem::take(&mut self.shared.state.lock().groups) {
            jobs::post(&self.transport, self.worker(), Job::Leave(interface, group));
        }
    }
}
