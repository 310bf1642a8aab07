//! The node's own TCP, UDP and ICMPv6 echo: sockets for programs, the built-in services, and kernel
//! interfaces.
//!
//! A socket's methods run on its program's thread and never block. A method that has to wait stores
//! a [`Waker`](std::task::Waker), and one that has something to send queues a job for a worker.

mod context;
mod datagram;
pub(crate) mod echo;
mod endpoint;
mod failure;
pub(crate) mod jobs;
pub(crate) mod kernel_interface;
mod ports;
mod service;
pub(crate) mod tcp;
pub(crate) mod udp;
mod waiters;

use std::{
    io,
    net::{Ipv6Addr, SocketAddrV6},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

pub(crate) use context::TransportContext;
pub use datagram::{DatagramSocket, Received};
use endpoint::Endpoint;
pub use endpoint::scope_id;
use failure::Failure;
use jobs::Jobs;
pub use kernel_interface::KernelInterface;
use parking_lot::Mutex;
use ports::Ports;
use rand::{SeedableRng, rngs::StdRng};
pub use tcp::{Listener, Stream};

use crate::{
    config::{InterfaceId, Services},
    ip::{IpState, destination_cache::DestinationCache, loopback, next_hop_determination},
    metadata::{CachePriority, ResolvedRoute, RouteKey},
};

/// The state of the transport layer, which programs and workers share.
pub struct Transport {
    pub(crate) ip: Arc<IpState>,
    services: Services,
    pub(crate) connections: tcp::Connections,
    /// One job queue for each worker.
    pub(crate) jobs: Box<[Jobs]>,
    listeners: Ports<tcp::Backlog>,
    udp: Ports<datagram::Shared>,
    /// The echo sockets, by their identifiers.
    echo: Ports<datagram::Shared>,
    kernel_interfaces: kernel_interface::KernelInterfaces,
    /// The Destination Cache for calls on the programs' threads.
    destinations: Mutex<DestinationCache>,
    rng: Mutex<StdRng>,
    stopped: AtomicBool,
}

impl Transport {
    pub(crate) fn new(ip: Arc<IpState>, services: Services, seed: [u8; 32]) -> Self {
        let (workers, limits) = (ip.workers.len(), ip.limits);
        let mut rng = StdRng::from_seed(seed);
        Self {
            connections: tcp::Connections::new(workers, &limits, &mut rng),
            jobs: (0..workers).map(|_| Jobs::default()).collect(),
            listeners: Ports::default(),
            udp: Ports::default(),
            echo: Ports::default(),
            kernel_interfaces: kernel_interface::KernelInterfaces::default(),
            destinations: Mutex::new(DestinationCache::new(&mut rng)),
            rng: Mutex::new(rng),
            stopped: AtomicBool::new(false),
            services,
            ip,
        }
    }

    /// Fails if the node has stopped. Call it after storing a waker, so that a stop is either seen
    /// here or wakes that waker.
    fn check_running(&self) -> Result<(), Failure> {
        if self.stopped.load(Ordering::SeqCst) { Err(Failure::Stopped) } else { Ok(()) }
    }

    fn stop(&self) {
        self.stopped.store(true, Ordering::SeqCst);
        self.listeners.all().iter().for_each(|backlog| backlog.wake());
        self.udp.all().into_iter().chain(self.echo.all()).for_each(|socket| socket.wake());
    }
}

/// Runs next-hop determination on a program's thread.
fn route(transport: &Transport, key: RouteKey) -> Result<ResolvedRoute, Failure> {
    let (cache, generation) = (&transport.destinations, transport.ip.shared.generation());
    if let Some(route) = cache.lock().get(&key, generation, CachePriority::Socket) {
        return Ok(route);
    }
    let route = loopback::route(&transport.ip, key).unwrap_or_else(|| {
        let routes = transport.ip.routes.lock();
        let configured = routes.lookup_one(key.destination);
        next_hop_determination::determine(&transport.ip, key, configured, &mut Vec::new())
    })?;
    cache.lock().insert(
        transport.ip.limits.destinations,
        key,
        (generation, route),
        CachePriority::Socket,
    );
    Ok(route)
}

impl Transport {
    /// Returns the id and the name of each interface, by which zones are resolved.
    pub fn interfaces(&self) -> impl Iterator<Item = (InterfaceId, String)> {
        self.ip.interfaces.iter().map(|interface| (interface.id(), interface.name()))
    }

    /// Returns the id of the interface that has this name.
    pub fn interface_id(&self, name: &str) -> Option<InterfaceId> {
        self.ip.interfaces.id_of(name)
    }

    /// Returns the source address that a packet to `destination` would get.
    pub fn source_for(&self, destination: SocketAddrV6) -> io::Result<Ipv6Addr> {
        Ok(route(self, Endpoint::remote(self, destination)?.key(None))?.source)
    }

    /// Returns whether queued datagrams or closed connections still have data to deliver.
    pub fn is_delivering(&self) -> bool {
        let Transport { connections, jobs, .. } = self;
        jobs.iter().any(Jobs::has_datagrams) || connections.all().any(|it| it.is_delivering())
    }

    /// Fails every socket and wakes its waiters. Call it when no worker is left to do so.
    pub fn close_sockets(&self) {
        self.stop();
        self.connections.take_all().for_each(|it| it.end(Failure::Stopped));
    }
}
