//! A memif interface as the management thread sees it. No call here waits for the peer.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use rustix::net;

use super::connection::{Connection, ThreadCount};
use super::endpoint::Endpoint;
use super::handshake::Rings;
use super::interrupt::Epoll;
use super::listener::Listener;
use super::message::{self, Channel};
use super::port::{MemifPort, PortState, Queues, Relay};
use super::{DisconnectReason, Settings};
use crate::base::error::Context;
use crate::port::ring::ring;
use crate::{
    Device, Error, LinkState, Mode, Options, Pool, Port, Statistics, TAGGED_HEADER, Waker,
};

const DEFAULT_MTU: u32 = 1500;
/// The minimum time between a client's attempts to connect.
const RETRY_INTERVAL: Duration = Duration::from_millis(200);
/// A client does not reconnect while this many of its earlier connections are still closing.
const MAX_CLIENT_THREADS: usize = 8;

/// A memif interface. [`Device::link`] must be called regularly: it accepts or starts connections,
/// enforces their time limits, and passes their rings to the workers.
pub struct Memif {
    endpoint: Arc<Endpoint>,
    role: Role,
    epoll: Epoll,
    /// The connection whose rings the workers have, and its number of receive queues.
    active: Option<(Arc<Connection>, usize)>,
    /// The state of each worker's port.
    ports: Vec<Arc<PortState>>,
    /// Each worker's relay, until its port is created.
    relays: Vec<Option<Relay>>,
}

enum Role {
    Server(Arc<Listener>),
    Client(Connector),
}

/// Connects a client, and reconnects it after each disconnection.
struct Connector {
    latest: Option<Arc<Connection>>,
    next_attempt: Instant,
    threads: ThreadCount,
}

impl Connector {
    fn poll(&mut self, endpoint: &Arc<Endpoint>) -> Result<(), DisconnectReason> {
        let is_connected = self.latest.as_ref().is_some_and(|it| !it.has_ended());
        if is_connected || Instant::now() < self.next_attempt {
            return Ok(());
        }
        self.next_attempt = Instant::now() + RETRY_INTERVAL;
        if self.threads.get() >= MAX_CLIENT_THREADS {
            return Err("too many connections are still closing: waiting to reconnect".into());
        }
        let connect = || {
            let socket = message::socket()?;
            net::connect(&socket, &endpoint.settings.socket.resolve()?)?;
            rustix::io::Result::Ok(Channel(socket))
        };
        let channel = connect().map_err(DisconnectReason::failed("reach the server yet"))?;
        let endpoint = endpoint.clone();
        self.latest =
            Some(Connection::start(channel, &self.threads, move |connection, channel| {
                if endpoint.claim(connection).is_ok() {
                    connection.serve(channel, &endpoint);
                }
            })?);
        Ok(())
    }
}

impl Memif {
    pub(super) fn new(
        options: &Options,
        settings: &Settings,
        listener: Option<Arc<Listener>>,
    ) -> Result<Self, Error> {
        let name = &options.name;
        let max_frame = options.mtu.unwrap_or(DEFAULT_MTU) as usize + TAGGED_HEADER;
        let set_up = || {
            let (endpoint, epoll) = (Endpoint::new(name, settings, max_frame)?, Epoll::new()?);
            epoll.add(&endpoint.event)?;
            listener.iter().try_for_each(|listener| epoll.add(listener))?;
            io::Result::Ok((Arc::new(endpoint), epoll))
        };
        let (endpoint, epoll) = set_up().context(name, "watch the socket")?;
        let relays = (1..options.workers).map(|_| ring()).collect::<Result<(Vec<_>, _), _>>();
        let (producers, consumers) = relays.map_err(Error::Memory)?;
        let relays =
            [Relay::From(consumers)].into_iter().chain(producers.into_iter().map(Relay::To));
        let role = match listener {
            Some(listener) if listener.add(&endpoint) => Role::Server(listener),
            Some(_) => {
                let holder = "another interface has its id";
                return Err(Error::Busy { device: name.clone(), holder });
            }
            None => {
                let (next_attempt, threads) = (Instant::now(), ThreadCount::default());
                Role::Client(Connector { latest: None, next_attempt, threads })
            }
        };
        let ports = (0..options.workers).map(|_| Arc::default()).collect();
        Ok(Self { endpoint, role, epoll, active: None, ports, relays: relays.map(Some).collect() })
    }

    /// Creates the port of `worker`, once, for a caller that polls it and never sleeps.
    pub fn polled_port(&mut self, worker: usize) -> Result<MemifPort, Error> {
        let Endpoint { name, max_frame, .. } = &*self.endpoint;
        let relay = self.relays.get_mut(worker).and_then(Option::take);
        let relay = relay.ok_or_else(|| Error::no_port(name, worker))?;
        MemifPort::new(self.ports[worker].clone(), relay, *max_frame).context(name, "create a port")
    }

    /// Takes the rings from the workers when a connection has ended, or passes them new ones.
    fn update_rings(&mut self) {
        if let Some((connection, _)) = &self.active {
            if !self.endpoint.is_owned_by(connection) {
                self.ports.iter().for_each(|port| port.replace_queues(None));
                self.active = None;
                // The next peer waits for the next call, so that the caller sees the link go down.
                self.endpoint.event.signal();
            }
        } else if let Some((connection, rings)) = self.endpoint.take_rings() {
            let queues = rings.receivers.len();
            match self.distribute(rings).map_err(DisconnectReason::failed("watch the rings")) {
                Ok(()) => self.active = Some((connection, queues)),
                Err(reason) => self.endpoint.disconnect(&connection, reason),
            }
        }
    }

    /// Worker `w` of `n` transmits on ring `w`, and receives on the rings that are `w` modulo `n`.
    fn distribute(&self, rings: Rings) -> io::Result<()> {
        let (mut transmitters, mut shares) = (rings.transmitters.into_iter(), Vec::new());
        for _ in &self.ports {
            let (transmitter, epoll) = (transmitters.next(), Epoll::new()?);
            shares.push(Queues { receivers: Vec::new(), transmitter, epoll });
        }
        for (receiver, worker) in rings.receivers.into_iter().zip((0..shares.len()).cycle()) {
            shares[worker].epoll.add_edge_triggered(&receiver.interrupt)?;
            shares[worker].receivers.push(receiver);
        }
        self.ports.iter().zip(shares).for_each(|(port, share)| port.replace_queues(Some(share)));
        Ok(())
    }
}

impl Device for Memif {
    fn name(&self) -> &str {
        &self.endpoint.name
    }

    fn mode(&self) -> Mode {
        Mode::copying("memif", self.active.as_ref().map_or(0, |(_, queues)| *queues))
    }

    fn link(&mut self) -> LinkState {
        self.endpoint.event.clear();
        self.endpoint.expire_handshake();
        self.update_rings();
        match &mut self.role {
            Role::Server(listener) => listener.accept(),
            Role::Client(connector) => {
                connector.poll(&self.endpoint).unwrap_or_else(|why| self.endpoint.log(why));
            }
        }
        let mtu = (self.endpoint.max_frame - TAGGED_HEADER) as u32;
        LinkState { present: true, up: self.active.is_some(), mtu, device_mtu: mtu, mac: None }
    }

    fn changes(&self) -> BorrowedFd<'_> {
        self.epoll.as_fd()
    }

    fn statistics(&mut self) -> Statistics {
        let sum = |counter: fn(&PortState) -> &AtomicU64| {
            self.ports.iter().map(|port| counter(port).load(Ordering::Relaxed)).sum()
        };
        Statistics {
            receive_dropped: sum(|port| &port.receive_dropped),
            transmit_dropped: sum(|port| &port.transmit_dropped),
        }
    }

    fn port(&mut self, worker: usize, _: &mut Pool, waker: &Waker) -> Result<Box<dyn Port>, Error> {
        if let Some(Some(Relay::From(others))) = self.relays.get(worker) {
            others.iter().for_each(|other| other.notify(waker));
        }
        let port = self.polled_port(worker)?;
        self.ports[worker].waker.get_or_init(|| waker.clone());
        Ok(Box::new(port))
    }
}

impl Drop for Memif {
    fn drop(&mut self) {
        self.endpoint.close();
        if let Role::Server(listener) = &self.role {
            listener.remove(self.endpoint.settings.id);
        }
    }
}
