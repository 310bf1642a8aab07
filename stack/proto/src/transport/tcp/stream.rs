//! A program's end of a connection.

use std::{
    io::{self, ErrorKind, IoSlice, Write},
    net::{Shutdown, SocketAddrV6},
    sync::Arc,
    task::{Poll, Waker, ready},
    time::Duration,
};

use sixhop_tcp::Connection;

use super::{
    Shared,
    socket::{Owner, Socket},
    table::Refused,
    tuple::Tuple,
};
use crate::{
    transport::{
        self, Endpoint, Failure, Transport, endpoint::socket_address, failure::invalid, ports,
    },
    wire::address,
};

/// The most that one call copies, because a worker may be waiting for the connection's lock.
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

    /// Like [`Self::connect`], from `local`. With `::` or port 0, the stack chooses.
    pub fn connect_from(
        transport: &Arc<Transport>,
        local: SocketAddrV6,
        peer: SocketAddrV6,
    ) -> io::Result<Self> {
        let local = Endpoint::local(transport, local)?;
        if local.address.is_multicast() {
            return Err(invalid(format!(
                "{} is a multicast address, and cannot be a source",
                local.address
            )));
        }
        let mut peer = Endpoint::remote(transport, peer)?;
        if peer.address.is_multicast() || peer.port == 0 {
            return Err(invalid("a connection needs a unicast address, and a port other than 0"));
        }
        peer.zone.take_if(|_| !address::needs_zone(peer.address));
        let source = Some(local.address).filter(|address| !address.is_unspecified());
        let route = transport::route(transport, peer.key(source))?;
        let connections = &transport.connections;
        // With the peer's port, a connection to the node itself would connect to itself.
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
            let socket =
                Socket::new(Connection::connect(connections.setup(&tuple), false), Owner::Program);
            let shared = Shared::new(tuple, socket, connections.shard_of(&tuple));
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

    /// Returns the local address and port.
    pub fn local_address(&self) -> SocketAddrV6 {
        let Tuple { local, local_port, zone, .. } = self.shared.tuple;
        socket_address(local, local_port, zone)
    }

    /// Returns the peer's address and port.
    pub fn peer_address(&self) -> SocketAddrV6 {
        let Tuple { remote, remote_port, zone, .. } = self.shared.tuple;
        socket_address(remote, remote_port, zone)
    }

    /// Is ready when the handshake has completed or failed.
    pub fn poll_connected(&self, waker: &Waker) -> Poll<io::Result<()>> {
        let socket = &self.shared.lock().socket;
        match socket.failure {
            // The connection did open, and what the peer sent before the reset can be read.
            Some(Failure::Reset) => Poll::Ready(Ok(())),
            Some(failure) => Poll::Ready(Err(failure.into())),
            None if socket.connection.is_opening() => self.shared.writers.wait(waker),
            None => Poll::Ready(Ok(())),
        }
    }

    /// Passes up to `limit` unread bytes to `read`, in one or two parts, and consumes none.
    fn poll_unread(
        &self,
        socket: &Socket,
        waker: &Waker,
        limit: usize,
        mut read: impl FnMut(&[u8]),
    ) -> Poll<io::Result<usize>> {
        if limit == 0 || (socket.read_closed && socket.failure.is_none()) {
            return Poll::Ready(Ok(0));
        }
        let count = socket.connection.unread_len().min(limit).min(MAX_COPY);
        if count == 0 && !socket.connection.has_peer_finished() {
            socket.failure.map_or(Ok(()), Err)?;
            return self.shared.readers.wait(waker);
        }
        let [first, second] = socket.connection.unread();
        read(&first[..first.len().min(count)]);
        read(&second[..count.saturating_sub(first.len())]);
        Poll::Ready(Ok(count))
    }

    /// Passes up to `limit` bytes to `read`, in parts, and returns their number. Zero means the end
    /// of the stream. Data that arrived before a failure is returned before the failure.
    pub fn poll_read(
        &self,
        waker: &Waker,
        limit: usize,
        read: impl FnMut(&[u8]),
    ) -> Poll<io::Result<usize>> {
        let mut slot = self.shared.lock();
        let socket = &mut slot.socket;
        let count = ready!(self.poll_unread(socket, waker, limit, read))?;
        if count > 0 {
            socket.connection.consume(count);
            socket.was_used = true;
            if socket.holds_memory || socket.connection.needs_window_update() {
                self.shared.submit(&self.transport, slot);
            }
        }
        Poll::Ready(Ok(count))
    }

    /// Like [`Self::poll_read`], but copies the data to `buffer` and leaves it in the stream.
    pub fn poll_peek(&self, waker: &Waker, mut buffer: &mut [u8]) -> Poll<io::Result<usize>> {
        let limit = buffer.len();
        self.poll_unread(&self.shared.lock().socket, waker, limit, |part| _ = buffer.write(part))
    }

    /// Queues as much of `parts` as there is room for, and returns the number of bytes queued.
    pub fn poll_write(&self, waker: &Waker, parts: &[IoSlice<'_>]) -> Poll<io::Result<usize>> {
        let mut slot = self.shared.lock();
        let socket = &mut slot.socket;
        let closed = socket.write_closed.then_some(Failure::WriteClosed);
        socket.failure.or(closed).map_or(Ok(()), Err)?;
        let mut queued = 0;
        for part in parts {
            let count = socket.connection.write(&part[..part.len().min(MAX_COPY - queued)]);
            queued += count;
            if count < part.len() {
                break;
            }
        }
        if queued == 0 && parts.iter().any(|part| !part.is_empty()) {
            return self.shared.writers.wait(waker);
        }
        socket.was_used = true;
        self.shared.submit(&self.transport, slot);
        Poll::Ready(Ok(queued))
    }

    /// Applies `change`, has the connection run, and wakes all waiters.
    fn change(&self, change: impl FnOnce(&mut Socket)) {
        let mut slot = self.shared.lock();
        change(&mut slot.socket);
        self.shared.submit(&self.transport, slot);
        self.shared.readers.wake();
        self.shared.writers.wake();
    }

    /// Sends a FIN after the data, or discards arriving data, or both.
    pub fn shutdown(&self, how: Shutdown) -> io::Result<()> {
        let mut failure = None;
        self.change(|socket| {
            failure = socket.failure;
            socket.read_closed |= how != Shutdown::Write;
            socket.write_closed |= how != Shutdown::Read;
        });
        Ok(failure.map_or(Ok(()), Err)?)
    }

    /// Returns the connection's failure, if it has failed.
    pub fn check(&self) -> io::Result<()> {
        Ok(self.shared.lock().socket.failure.map_or(Ok(()), Err)?)
    }

    /// Is ready when the connection has failed.
    pub fn poll_failed(&self, waker: &Waker) -> Poll<io::Error> {
        match self.shared.lock().socket.failure {
            Some(failure) => Poll::Ready(failure.into()),
            None => self.shared.writers.wait(waker),
        }
    }

    /// Closes both directions: see [`Self::poll_closed`].
    pub fn close(&self) {
        self.change(Socket::close);
    }

    /// Is ready when the peer has acknowledged all data and the FIN, or never will.
    pub fn poll_closed(&self, waker: &Waker) -> Poll<io::Result<()>> {
        let socket = &self.shared.lock().socket;
        match (socket.connection.unacknowledged_len(), socket.failure) {
            _ if !socket.is_done_sending() => self.shared.writers.wait(waker),
            (0, _) | (_, None) => Poll::Ready(Ok(())),
            (lost, Some(failure)) => {
                let problem = format!("{lost} bytes were not acknowledged: {failure}");
                Poll::Ready(Err(io::Error::new(io::Error::from(failure).kind(), problem)))
            }
        }
    }

    /// Resets the connection.
    pub fn abort(&self) {
        self.change(|socket| socket.abort(Failure::Aborted));
    }

    /// Whether small writes are sent without waiting for earlier ones to be acknowledged.
    pub fn nodelay(&self) -> bool {
        self.shared.lock().socket.connection.nodelay()
    }

    /// Sets [`Self::nodelay`].
    pub fn set_nodelay(&self, nodelay: bool) {
        self.change(|socket| socket.connection.set_nodelay(nodelay));
    }

    /// Probes the peer after each `interval` of silence.
    pub fn set_keep_alive(&self, interval: Option<Duration>) -> io::Result<()> {
        if interval.is_some_and(|interval| !KEEP_ALIVE.contains(&interval)) {
            return Err(invalid("a keep-alive interval is from 100 ms to a day"));
        }
        self.change(|socket| socket.set_keep_alive(interval));
        Ok(())
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.close();
    }
}
