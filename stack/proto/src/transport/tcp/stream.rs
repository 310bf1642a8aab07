//! A program's end of a connection.

use std::{
    io::{self, ErrorKind, IoSlice},
    net::{Shutdown, SocketAddrV6},
    sync::Arc,
    task::{Poll, Waker},
    time::Duration,
};

use rand::Rng;
use smoltcp::socket::tcp::RecvError;

use super::{Connection, Machine, Owner, Shared, Tuple, table::Refused};
use crate::{
    transport::Transport,
    transport::{self, Endpoint, Failure, endpoint::socket_address, failure::invalid, ports},
    wire::address,
};

/// The most that one call copies, since a worker may be waiting for the connection meanwhile.
const MAX_COPY: usize = 256 << 10;
const KEEP_ALIVE: std::ops::RangeInclusive<Duration> =
    Duration::from_millis(100)..=Duration::from_secs(86_400);

/// A TCP connection. When it is dropped, what was written is still delivered.
pub struct Stream {
    transport: Arc<Transport>,
    shared: Arc<Shared>,
}

impl Stream {
    pub(super) fn new(transport: Arc<Transport>, shared: Arc<Shared>) -> Self {
        Self { transport, shared }
    }

    /// Starts to open a connection: see [`Self::poll_connected`].
    pub fn connect(transport: &Arc<Transport>, peer: SocketAddrV6) -> io::Result<Self> {
        Self::connect_from(transport, Endpoint::ANY.into(), peer)
    }

    /// The same from `local`, in which `::` and port 0 leave the choice to the stack.
    pub fn connect_from(
        transport: &Arc<Transport>,
        local: SocketAddrV6,
        peer: SocketAddrV6,
    ) -> io::Result<Self> {
        let local = Endpoint::local(transport, local)?;
        if local.address.is_multicast() {
            return Err(invalid(format!("{} is a group, and cannot be a source", local.address)));
        }
        let mut peer = Endpoint::remote(transport, peer)?;
        if peer.address.is_multicast() || peer.port == 0 {
            return Err(invalid("a connection needs a unicast address, and a port other than 0"));
        }
        peer.zone.take_if(|_| !address::needs_zone(peer.address));
        let source = Some(local.address).filter(|address| !address.is_unspecified());
        let route = transport::route(transport, peer.key(source))?;
        let connections = &transport.connections;
        // With the peer's port, a connection to the node itself would be its own other end.
        let mut any_port = ports::ephemeral(transport).filter(|port| *port != peer.port);
        let is_own_end = (route.source, local.port) == (peer.address, peer.port);
        let mut chosen_port = Some(local.port).filter(|_| !is_own_end).into_iter();
        let ports: &mut dyn Iterator<Item = u16> =
            if local.port == 0 { &mut any_port } else { &mut chosen_port };
        for port in ports {
            let tuple =
                Tuple::new((route.source, port), (peer.address, peer.port), route.interface);
            if connections.get(&tuple).is_some() {
                continue;
            }
            let seed = transport.rng.lock().random();
            let machine = Machine::new(tuple, seed, true, &transport.buffers)?;
            let connection = Connection::new(machine, Owner::Program);
            let shared = Shared::new(tuple, connection, connections.place_of(&tuple));
            match connections.insert(&shared, None) {
                Ok(_) => {
                    shared.submit(transport, shared.lock());
                    return Ok(Self::new(transport.clone(), shared));
                }
                Err(Refused::Exists) => {}
                Err(Refused::Full) => {
                    transport.check_running()?;
                    return Err(Failure::Full.into());
                }
            }
        }
        Err(match local.port {
            0 => io::Error::new(ErrorKind::AddrNotAvailable, "no port is free"),
            port => io::Error::new(ErrorKind::AddrInUse, format!("port {port} is in use")),
        })
    }

    /// Our end.
    pub fn local_address(&self) -> SocketAddrV6 {
        let Tuple { local, local_port, zone, .. } = self.shared.tuple;
        socket_address(local, local_port, zone)
    }

    /// The other end.
    pub fn peer_address(&self) -> SocketAddrV6 {
        let Tuple { remote, remote_port, zone, .. } = self.shared.tuple;
        socket_address(remote, remote_port, zone)
    }

    /// Ready when the handshake is over.
    pub fn poll_connected(&self, waker: &Waker) -> Poll<io::Result<()>> {
        let connection = &self.shared.lock().connection;
        match connection.failure {
            // It did open, and what the peer sent before the reset can be read.
            Some(Failure::Reset) => Poll::Ready(Ok(())),
            Some(failure) => Poll::Ready(Err(failure.into())),
            None if connection.machine.is_opening() => self.shared.writers.wait(waker),
            None => Poll::Ready(Ok(())),
        }
    }

    /// Gives up to `limit` bytes to `read`, in parts, and says how many. Zero is the end of the
    /// stream. What arrived before a failure comes before it.
    pub fn poll_read(
        &self,
        waker: &Waker,
        limit: usize,
        mut read: impl FnMut(&[u8]),
    ) -> Poll<io::Result<usize>> {
        let mut slot = self.shared.lock();
        let (connection, limit) = (&mut slot.connection, limit.min(MAX_COPY));
        if limit == 0 || (connection.read_closed && connection.failure.is_none()) {
            return Poll::Ready(Ok(0));
        }
        let mut taken = 0;
        // The buffer is a ring, so its content can be in two parts.
        for _ in 0..2 {
            let result = connection.machine.socket_mut().recv(|data| {
                let part = &data[..data.len().min(limit - taken)];
                read(part);
                taken += part.len();
                (part.len(), ())
            });
            if taken == 0 && result == Err(RecvError::Finished) {
                return Poll::Ready(Ok(0));
            }
        }
        if taken == 0 {
            connection.failure.map_or(Ok(()), Err)?;
            return self.shared.readers.wait(waker);
        }
        connection.touched = true;
        if connection.holds_pages || connection.machine.is_due() {
            self.shared.submit(&self.transport, slot);
        }
        Poll::Ready(Ok(taken))
    }

    /// Like [`Self::poll_read`], but copies the data to `buffer` and leaves it in the stream.
    pub fn poll_peek(&self, waker: &Waker, buffer: &mut [u8]) -> Poll<io::Result<usize>> {
        let mut slot = self.shared.lock();
        let connection = &mut slot.connection;
        if buffer.is_empty() || (connection.read_closed && connection.failure.is_none()) {
            return Poll::Ready(Ok(0));
        }
        // Only `peek` reports the end of the stream, and only `peek_slice` wraps around the ring.
        let socket = connection.machine.socket_mut();
        match socket.peek(0).map(drop).and_then(|()| socket.peek_slice(buffer)) {
            Ok(length @ 1..) => Poll::Ready(Ok(length)),
            Err(RecvError::Finished) => Poll::Ready(Ok(0)),
            _ => {
                connection.failure.map_or(Ok(()), Err)?;
                self.shared.readers.wait(waker)
            }
        }
    }

    /// Queues as much of `parts` as there is room for.
    pub fn poll_write(&self, waker: &Waker, parts: &[IoSlice<'_>]) -> Poll<io::Result<usize>> {
        let mut slot = self.shared.lock();
        let connection = &mut slot.connection;
        let closed = connection.write_closed.then_some(Failure::WriteClosed);
        connection.failure.or(closed).map_or(Ok(()), Err)?;
        connection.machine.settle_memory();
        let room = connection.machine.send_room().min(MAX_COPY);
        let (socket, mut queued) = (connection.machine.socket_mut(), 0);
        for part in parts {
            queued += socket.send_slice(&part[..part.len().min(room - queued)]).unwrap_or(0);
        }
        if queued == 0 && parts.iter().any(|part| !part.is_empty()) {
            return self.shared.writers.wait(waker);
        }
        connection.touched = true;
        connection.machine.settle_memory();
        self.shared.submit(&self.transport, slot);
        Poll::Ready(Ok(queued))
    }

    fn change(&self, change: impl FnOnce(&mut Connection)) {
        let mut slot = self.shared.lock();
        change(&mut slot.connection);
        self.shared.submit(&self.transport, slot);
        self.shared.readers.wake();
        self.shared.writers.wake();
    }

    /// Sends a FIN after the data, or throws away what arrives, or both.
    pub fn shutdown(&self, how: Shutdown) -> io::Result<()> {
        let mut failure = None;
        self.change(|connection| {
            failure = connection.failure;
            connection.read_closed |= how != Shutdown::Write;
            connection.write_closed |= how != Shutdown::Read;
        });
        Ok(failure.map_or(Ok(()), Err)?)
    }

    /// Fails if the connection has.
    pub fn check(&self) -> io::Result<()> {
        Ok(self.shared.lock().connection.failure.map_or(Ok(()), Err)?)
    }

    /// Closes both directions: see [`Self::poll_closed`].
    pub fn close(&self) {
        self.change(Connection::close);
    }

    /// Ready when the peer has acknowledged all data and the FIN, or never will.
    pub fn poll_closed(&self, waker: &Waker) -> Poll<io::Result<()>> {
        let connection = &self.shared.lock().connection;
        match (connection.machine.socket().send_queue(), connection.failure) {
            _ if !connection.is_done_sending() => self.shared.writers.wait(waker),
            (0, _) | (_, None) => Poll::Ready(Ok(())),
            (lost, Some(failure)) => {
                let problem = format!("{lost} bytes were not acknowledged: {failure}");
                Poll::Ready(Err(io::Error::new(io::Error::from(failure).kind(), problem)))
            }
        }
    }

    /// Resets the connection.
    pub fn abort(&self) {
        self.change(|connection| connection.abort(Failure::Aborted));
    }

    /// Whether small writes are sent without waiting for earlier ones to be acknowledged.
    pub fn nodelay(&self) -> bool {
        self.shared.lock().connection.machine.nodelay
    }

    /// Sets [`Self::nodelay`].
    pub fn set_nodelay(&self, nodelay: bool) {
        self.change(|connection| connection.machine.nodelay = nodelay);
    }

    /// Probes the peer after each `interval` of silence.
    pub fn set_keep_alive(&self, interval: Option<Duration>) -> io::Result<()> {
        if interval.is_some_and(|interval| !KEEP_ALIVE.contains(&interval)) {
            return Err(invalid("a keep-alive interval is from 100 ms to a day"));
        }
        self.change(|connection| connection.set_keep_alive(interval));
        Ok(())
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.close();
    }
}
