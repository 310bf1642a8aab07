//! The node's own TCP, UDP and echoes: the built-in services, and sockets for programs.
//!
//! A socket's methods run on its program's thread and never block. One that has to wait keeps a
//! [`Waker`](std::task::Waker), and one that has something to send leaves a job for a worker.

mod datagram;
pub(crate) mod echo;
mod endpoint;
mod failure;
pub(crate) mod jobs;
pub(crate) mod mirror;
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

pub use datagram::{DatagramSocket, Received};
use endpoint::Endpoint;
pub use endpoint::scope_id;
use failure::Failure;
use jobs::Jobs;
pub use mirror::KernelInterface;
use parking_lot::Mutex;
use ports::Ports;
use rand::{SeedableRng, rngs::StdRng};
pub use tcp::{Listener, Stream};

use crate::{
    Stack,
    config::Limits,
    nd::{
        destination::{DestinationCache, Interest},
        next_hop::{self, Query, Way},
    },
    pipeline::loopback,
    route::Hop,
};

/// What programs and workers share of the transport layer.
pub(crate) struct Transport {
    pub connections: tcp::Connections,
    buffers: Arc<tcp::Budget>,
    /// For each worker.
    pub jobs: Box<[Jobs]>,
    listeners: Ports<tcp::Backlog>,
    udp: Ports<datagram::Shared>,
    /// By the identifier of their echoes.
    echo: Ports<datagram::Shared>,
    mirrors: mirror::Mirrors,
    /// The Destination Cache and the randomness of the programs' threads.
    destinations: Mutex<DestinationCache>,
    rng: Mutex<StdRng>,
    stopped: AtomicBool,
}

impl Transport {
    pub fn new(workers: usize, limits: &Limits, seed: [u8; 32]) -> Self {
        Self {
            connections: tcp::Connections::new(workers, limits.connections),
            buffers: tcp::Budget::new(limits.tcp_buffer_megabytes),
            jobs: (0..workers).map(|_| Jobs::default()).collect(),
            listeners: Ports::default(),
            udp: Ports::default(),
            echo: Ports::default(),
            mirrors: mirror::Mirrors::default(),
            destinations: Mutex::default(),
            rng: Mutex::new(StdRng::from_seed(seed)),
            stopped: AtomicBool::new(false),
        }
    }

    /// Ask after leaving a waker, so that a stop is either seen or wakes it.
    fn check_running(&self) -> Result<(), Failure> {
        if self.stopped.load(Ordering::SeqCst) { Err(Failure::Stopped) } else { Ok(()) }
    }

    fn stop(&self) {
        self.stopped.store(true, Ordering::SeqCst);
        self.listeners.all().iter().for_each(|backlog| backlog.wake());
        self.udp.all().into_iter().chain(self.echo.all()).for_each(|socket| socket.wake());
    }
}

/// Next-hop determination on a program's thread.
fn way(stack: &Stack, query: Query) -> Result<Way, Failure> {
    let (cache, generation) = (&stack.transport.destinations, stack.signals.generation());
    if let Some(way) = cache.lock().get(&query, generation, Interest::Lasting) {
        return Ok(way);
    }
    let way = loopback::way(stack, query).unwrap_or_else(|| {
        let routes = stack.routes.lock();
        let found = routes.longest_match(query.destination);
        let configured = found.map_or((0, &Hop::NoRoute), |(prefix, hop)| (prefix.length(), hop));
        next_hop::determine(stack, query, configured, &mut Vec::new())
    })?;
    cache.lock().insert(stack.limits.destinations, query, (generation, way), Interest::Lasting);
    Ok(way)
}

impl Stack {
    /// The address that a packet to `destination` would come from.
    pub fn source_for(&self, destination: SocketAddrV6) -> io::Result<Ipv6Addr> {
        Ok(way(self, Endpoint::remote(self, destination)?.query(None))?.source)
    }

    /// Whether something that a program has sent and left to itself is still on its way.
    pub fn is_delivering(&self) -> bool {
        let Transport { connections, jobs, .. } = &self.transport;
        jobs.iter().any(Jobs::has_datagrams) || connections.all().any(|it| it.is_delivering())
    }

    /// Fails every socket and wakes whoever waits on one. For when no worker is left to do so.
    pub fn close_sockets(&self) {
        self.transport.stop();
        self.transport.connections.take_all().for_each(|it| it.end(Failure::Stopped));
    }
}
