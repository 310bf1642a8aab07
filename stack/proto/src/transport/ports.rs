//! The table of bound ports.

use std::{collections::BTreeMap, io, net::Ipv6Addr, ops::RangeInclusive, sync::Arc};

use parking_lot::RwLock;
use rand::Rng;

use super::{Endpoint, service::Service};
use crate::{config::InterfaceId, transport::Transport};

const EPHEMERAL: RangeInclusive<u16> = 32768..=u16::MAX;

/// Returns all ephemeral ports, in an order that other nodes cannot predict (RFC 6056).
pub(super) fn ephemeral(transport: &Transport) -> impl Iterator<Item = u16> {
    let [start, step]: [u16; 2] = transport.rng.lock().random();
    // The number of ports is a power of two, so an odd step visits each port exactly once.
    let port = move |turn: u16| start.wrapping_add(turn.wrapping_mul(step | 1)) | EPHEMERAL.start();
    EPHEMERAL.map(port).filter(|port| Service::at(&transport.services, *port).is_none())
}

type Bound<T> = Vec<(Endpoint, Arc<T>)>;

/// The bound ports of one protocol.
pub(super) struct Ports<T>(RwLock<BTreeMap<u16, Bound<T>>>);

impl<T> Default for Ports<T> {
    fn default() -> Self {
        Self(RwLock::default())
    }
}

impl<T> Ports<T> {
    /// Binds the socket that `make` returns to `wanted`. Port 0 selects an ephemeral port.
    pub fn bind(
        &self,
        transport: &Transport,
        wanted: Endpoint,
        make: impl FnOnce(Endpoint) -> T,
    ) -> io::Result<Arc<T>> {
        transport.check_running()?;
        let mut ports = self.0.write();
        let is_free = |port: &u16| {
            ports.get(port).into_iter().flatten().all(|(bound, _)| !bound.overlaps(&wanted))
        };
        let in_use = |problem| io::Error::new(io::ErrorKind::AddrInUse, problem);
        let port = match wanted.port {
            0 => ephemeral(transport)
                .find(is_free)
                .ok_or_else(|| in_use("no port is free".into()))?,
            port if is_free(&port) && Service::at(&transport.services, port).is_none() => port,
            port => return Err(in_use(format!("port {port} is in use"))),
        };
        let local = Endpoint { port, ..wanted };
        let socket = Arc::new(make(local));
        ports.entry(port).or_default().push((local, socket.clone()));
        Ok(socket)
    }

    pub fn unbind(&self, local: Endpoint) {
        let mut ports = self.0.write();
        let bound = ports.entry(local.port).or_default();
        bound.retain(|(other, _)| *other != local);
        if bound.is_empty() {
            ports.remove(&local.port);
        }
    }

    /// Returns the socket that receives packets for `address` and `port` on `interface`.
    pub fn find(&self, address: Ipv6Addr, port: u16, interface: InterfaceId) -> Option<Arc<T>> {
        let ports = self.0.read();
        let found = ports.get(&port)?.iter().find(|(bound, _)| bound.covers(address, interface));
        found.map(|(_, socket)| socket.clone())
    }

    pub fn all(&self) -> Vec<Arc<T>> {
        self.0.read().values().flatten().map(|(_, socket)| socket.clone()).collect()
    }
}
