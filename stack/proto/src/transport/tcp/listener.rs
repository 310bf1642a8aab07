//! A program's listening socket.

use std::{
    collections::VecDeque,
    io,
    net::SocketAddrV6,
    sync::Arc,
    task::{Poll, Waker},
};

use parking_lot::Mutex;

use super::{Shared, Stream};
use crate::transport::{Endpoint, Transport, failure::invalid, waiters::Waiters};

/// The most connections that wait to be accepted. Further handshakes are not answered, and their
/// peers retransmit.
const MAX_WAITING: usize = 4096;

/// The connections that are open and have not been accepted.
pub(in crate::transport) struct Backlog {
    local: Endpoint,
    /// `None` once the listener has been dropped.
    waiting: Mutex<Option<VecDeque<Arc<Shared>>>>,
    acceptors: Waiters,
}

impl Backlog {
    pub(super) fn is_full(&self) -> bool {
        self.waiting.lock().as_ref().is_some_and(|waiting| waiting.len() >= MAX_WAITING)
    }

    /// Queues `connection`. Returns false if the listener has been dropped.
    pub(super) fn admit(&self, connection: &Arc<Shared>) -> bool {
        let admitted = self.waiting.lock().as_mut().map(|it| it.push_back(connection.clone()));
        self.wake();
        admitted.is_some()
    }

    pub fn wake(&self) {
        self.acceptors.wake();
    }
}

/// A TCP port on which a program accepts connections. Dropping it resets those not accepted.
pub struct Listener {
    transport: Arc<Transport>,
    backlog: Arc<Backlog>,
}

impl Listener {
    /// Listens on `local`. With port 0, the stack chooses a port.
    pub fn bind(transport: &Arc<Transport>, local: SocketAddrV6) -> io::Result<Self> {
        if local.ip().is_multicast() {
            return Err(invalid(format!(
                "{} is a multicast address, which TCP cannot use",
                local.ip()
            )));
        }
        let waiting = Mutex::new(Some(VecDeque::new()));
        let make = |local| Backlog { local, waiting, acceptors: Waiters::default() };
        let backlog =
            transport.listeners.bind(transport, Endpoint::local(transport, local)?, make)?;
        Ok(Self { transport: transport.clone(), backlog })
    }

    /// Returns the address and port on which it listens.
    pub fn local_address(&self) -> SocketAddrV6 {
        self.backlog.local.into()
    }

    /// Returns the connection that has waited longest.
    pub fn poll_accept(&self, waker: &Waker) -> Poll<io::Result<Stream>> {
        let mut waiting = self.backlog.waiting.lock();
        if let Some(shared) = waiting.as_mut().and_then(VecDeque::pop_front) {
            return Poll::Ready(Ok(Stream::new(self.transport.clone(), shared)));
        }
        let pending = self.backlog.acceptors.wait(waker);
        self.transport.check_running()?;
        pending
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.transport.listeners.unbind(self.backlog.local);
        let waiting = self.backlog.waiting.lock().take();
        for shared in waiting.into_iter().flatten() {
            Stream::new(self.transport.clone(), shared).abort();
        }
    }
}
