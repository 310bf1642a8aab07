//! One connection: a smoltcp socket with an interface to itself, and the service behind it.
//!
//! smoltcp scans an interface's sockets for each segment and has one MTU for them all. Alone on
//! its interface, a socket costs the others nothing and has its own path MTU.

use std::time::Duration;

use rand::Rng;
use smoltcp::{
    iface::{Config, Interface, PollResult, SocketHandle, SocketSet},
    socket::tcp::{CongestionControl, Socket, SocketBuffer, State},
    wire::{HardwareAddress, IpCidr},
};

use super::{Tuple, device::Device};
use crate::{
    pipeline::{Lane, output},
    time::Instant,
    transport::service::Service,
    wire::ipv6::{Header, Packet, protocol},
};

const BUFFER: usize = 256 * 1024;
/// A peer that says nothing for this long, keep-alives notwithstanding, is given up.
const TIMEOUT: Duration = Duration::from_secs(120);
const KEEP_ALIVE: Duration = Duration::from_secs(30);
/// The most segments that one connection sends before the worker turns to other work.
const SEGMENTS_AT_ONCE: usize = 64;
/// The least time between two reachability confirmations, each of which takes a lock.
const HINT_INTERVAL: Duration = Duration::from_millis(250);

pub(super) struct Connection {
    tuple: Tuple,
    interface: Interface,
    mtu: u16,
    sockets: SocketSet<'static>,
    handle: SocketHandle,
    service: Service,
    next_hint: Instant,
    /// The latest time that smoltcp has been told. Workers' clocks can arrive out of order.
    now: Instant,
}

impl Connection {
    /// A connection that waits for the SYN that is about to be given to it.
    pub fn accept(lane: &mut Lane<'_>, tuple: Tuple, service: Service, mtu: u16) -> Self {
        let buffer = || SocketBuffer::new(vec![0; BUFFER]);
        let mut socket = Socket::new(buffer(), buffer());
        socket.set_congestion_control(CongestionControl::Cubic);
        socket.set_nagle_enabled(false);
        socket.set_timeout(Some(TIMEOUT.into()));
        socket.set_keep_alive(Some(KEEP_ALIVE.into()));
        // It fails only for port 0, which no service has. The socket would then stay closed.
        _ = socket.listen(tuple.local_port);
        let mut sockets = SocketSet::new(Vec::with_capacity(1));
        let handle = sockets.add(socket);
        let now = lane.now;
        let way = output::way(lane, tuple.query());
        let interface = new_interface(&mut Device { lane, tuple, way, mtu, arrived: None });
        Self { tuple, interface, mtu, sockets, handle, service, next_hint: now, now }
    }

    fn socket(&mut self) -> &mut Socket<'static> {
        self.sockets.get_mut(self.handle)
    }

    pub fn is_half_open(&self) -> bool {
        self.sockets.get::<Socket<'_>>(self.handle).state() == State::SynReceived
    }

    /// Finds the way afresh, and follows its MTU.
    fn device<'a, 'lane>(&mut self, lane: &'a mut Lane<'lane>) -> Device<'a, 'lane> {
        self.now = self.now.max(lane.now);
        let way = output::way(lane, self.tuple.query());
        let mtu = way.map_or(self.mtu, |way| way.mtu);
        let mut device = Device { lane, tuple: self.tuple, way, mtu, arrived: None };
        if std::mem::replace(&mut self.mtu, mtu) != mtu {
            self.interface = new_interface(&mut device);
        }
        device
    }

    /// Takes the `segment` that `packet` carries.
    pub fn receive(&mut self, lane: &mut Lane<'_>, packet: Packet<'_>, segment: &[u8]) {
        let stripped;
        let bytes = if packet.next_header() == protocol::TCP {
            packet.bytes()
        } else {
            let (source, destination) = (packet.source(), packet.destination());
            stripped = Header { source, destination, protocol: protocol::TCP, hop_limit: 1 }
                .packet(segment);
            &stripped
        };
        let before = self.progress();
        let mut device = Device { arrived: Some(bytes), ..self.device(lane) };
        self.interface.poll_ingress_single(smol_time(self.now), &mut device, &mut self.sockets);
        // New data or a new acknowledgement shows that our packets arrive (RFC 4861 §7.3.1).
        if let Ok(way) = device.way
            && self.next_hint <= self.now
            && self.socket().may_send()
            && self.progress() != before
        {
            self.next_hint = self.now + HINT_INTERVAL;
            lane.with_link(way.interface, |link| {
                link.neighbors.confirm(&mut link.cx, way.next_hop)
            });
        }
    }

    fn progress(&mut self) -> (bool, usize, usize) {
        let socket = self.socket();
        (socket.may_send(), socket.send_queue(), socket.recv_queue())
    }

    /// Runs the service and sends what there is to send. Says when to run again, or `None` if the
    /// connection is over.
    pub fn run(&mut self, lane: &mut Lane<'_>) -> Option<Instant> {
        let mut device = self.device(lane);
        let now = smol_time(self.now);
        serve(&mut self.service, self.sockets.get_mut(self.handle));
        for _ in 0..SEGMENTS_AT_ONCE {
            if self.interface.poll_egress(now, &mut device, &mut self.sockets) == PollResult::None {
                break;
            }
        }
        if matches!(self.socket().state(), State::Closed | State::Listen) {
            return None;
        }
        let delay = self.interface.poll_delay(now, &self.sockets);
        Some(delay.map_or(Instant::NEVER, |delay| self.now + Duration::from(delay)))
    }

    pub fn abort(mut self, lane: &mut Lane<'_>) {
        self.socket().abort();
        self.run(lane);
    }
}

fn smol_time(now: Instant) -> smoltcp::time::Instant {
    smoltcp::time::Instant::from_micros((now.as_nanos() / 1000) as i64)
}

fn new_interface(device: &mut Device<'_, '_>) -> Interface {
    let mut config = Config::new(HardwareAddress::Ip);
    config.random_seed = device.lane.state.rng.random();
    let (now, local) = (smol_time(device.lane.now), device.tuple.local);
    let mut interface = Interface::new(config, device, now);
    interface.update_ip_addrs(|addresses| _ = addresses.push(IpCidr::new(local.into(), 0)));
    interface
}

/// Moves data as the service would. Buffers are rings, so each direction may take two turns.
fn serve(service: &mut Service, socket: &mut Socket<'_>) {
    let mut chunk = [0; 16 * 1024];
    match service {
        Service::Echo => {
            while socket.can_recv() && socket.can_send() {
                let room = chunk.len().min(socket.send_capacity() - socket.send_queue());
                let length = socket.recv_slice(&mut chunk[..room]).unwrap_or(0);
                _ = socket.send_slice(&chunk[..length]);
            }
        }
        Service::Discard => {}
        Service::Chargen(chargen) => {
            while socket.can_send() {
                _ = socket.send(|buffer| (buffer.len(), chargen.fill(buffer)));
            }
        }
    }
    while *service != Service::Echo && socket.can_recv() {
        _ = socket.recv(|data| (data.len(), ()));
    }
    // Chargen goes on for a client that has only stopped sending.
    let finished = socket.state() == State::CloseWait && !socket.can_recv();
    if finished && !matches!(service, Service::Chargen(_)) {
        socket.close();
    }
}
