//! One node among scripted peers.

use std::{
    ops::{Deref, DerefMut},
    time::Duration,
};

use sixhop_proto::{Stack, report, route::Route, time::Instant};

use crate::prelude::*;

pub const ETH0: InterfaceId = InterfaceId(0);
pub const ETH1: InterfaceId = InterfaceId(1);
/// Long enough for Duplicate Address Detection and the reports that go with it.
pub const START_UP: Duration = secs(5);

/// A network with one real node. The test plays its neighbors with scripted [`Peer`]s.
pub struct SingleNode {
    net: Net,
    pub id: NodeId,
    pub links: Vec<LinkId>,
}

impl SingleNode {
    /// A node at the moment when it starts.
    pub fn starting(config: StackConfig) -> Self {
        let mut net = Net::new(1);
        let links: Vec<_> = config.interfaces.iter().map(|_| net.link()).collect();
        Self { id: net.add(config, &links), net, links }
    }

    /// A node whose addresses are assigned.
    pub fn new(config: StackConfig) -> Self {
        let mut node = Self::starting(config);
        node.watch(START_UP);
        node
    }

    /// A router between fd00:1::/64 and fd00:2::/64, as ::1 in both and as fe80::1.
    pub fn router() -> Self {
        Self::new(two_links())
    }

    /// A host whose only address is fe80::1.
    pub fn host() -> Self {
        Self::new(host([interface("fe80::1")]))
    }

    pub fn peer(&self, address: &str) -> Peer {
        self.peer_on(0, address)
    }

    pub fn peer_on(&self, interface: u16, address: &str) -> Peer {
        Peer::new(address, self.mac(self.id, interface))
    }

    /// Returns a peer that is a static neighbor of the node, so that packets to it need no
    /// resolution.
    pub fn known_peer(&mut self, interface: u16, address: &str) -> Peer {
        let peer = self.peer_on(interface, address);
        assert!(self.change(|stack, now| stack.add_neighbor(
            now,
            InterfaceId(interface.into()),
            peer.address,
            peer.mac
        )));
        peer
    }

    pub fn change<R>(&mut self, change: impl FnOnce(&Stack, Instant) -> R) -> R {
        change(self.stack(self.id), self.now())
    }

    pub fn add_routes(&mut self, routes: impl Into<Vec<Route>>) {
        self.change(|stack, now| stack.add_routes(now, routes.into())).unwrap();
    }

    /// Passes the node a frame on its first interface, and returns what was sent immediately.
    pub fn receive(&mut self, frame: Vec<u8>) -> Traffic {
        self.receive_on(0, frame)
    }

    pub fn receive_on(&mut self, interface: u16, frame: Vec<u8>) -> Traffic {
        self.net.feed(self.id, interface, frame)
    }

    /// Passes the node a frame that it must drop for `reason`, and returns what was sent in
    /// response.
    #[track_caller]
    pub fn assert_drops(&mut self, frame: Vec<u8>, reason: &str) -> Traffic {
        let before = self.counter(reason);
        let traffic = self.receive(frame);
        assert_eq!(
            self.counter(reason),
            before + 1,
            "{reason}: {:?}",
            self.stack(self.id).counters().dropped
        );
        traffic
    }

    /// Makes the node send an Echo Request, and returns what was sent immediately.
    pub fn send_to(&mut self, destination: &str) -> Traffic {
        self.send(None, destination, 8)
    }

    pub fn send(&mut self, source: Option<Ipv6Addr>, destination: &str, size: usize) -> Traffic {
        self.watch(Duration::ZERO);
        _ = self.net.ping_from(self.id, source, ip(destination), size);
        self.watch(Duration::ZERO)
    }

    /// Returns the MAC address to which the node sends for `destination`, if it sends immediately.
    pub fn first_hop(&mut self, destination: &str) -> Option<Mac> {
        self.send_to(destination).of(ECHO_REQUEST).first().map(SentFrame::to_mac)
    }

    pub fn counter(&self, name: &str) -> u64 {
        self.count(self.id, name)
    }

    pub fn entry(&self, address: Ipv6Addr) -> Option<report::Neighbor> {
        self.neighbor(self.id, address)
    }

    pub fn state_of(&self, address: Ipv6Addr) -> Option<NeighborState> {
        self.entry(address).map(|entry| entry.state)
    }

    /// Returns the node's addresses of one origin.
    pub fn own(&self, origin: AddressOrigin) -> Vec<report::Address> {
        self.addresses(self.id, origin)
    }

    /// Returns what the node has learned from Router Advertisements.
    pub fn host_state(&self) -> report::Learned {
        self.learned(self.id)
    }

    pub fn logged(&self) -> String {
        self.log(self.id)
    }

    pub fn change_link(
        &mut self,
        interface: u16,
        change: impl FnOnce(&mut sixhop_proto::LinkState),
    ) {
        self.net.set_link(self.id, interface, change);
    }

    pub fn feed_to(&mut self, worker: usize, interface: u16, frames: Vec<Vec<u8>>) {
        self.net.feed_worker(self.id, worker, interface, frames);
    }
}

pub fn two_links() -> StackConfig {
    router([interface("fe80::1 fd00:1::1/64"), interface("fe80::1 fd00:2::1/64")])
}

/// Returns `config` after applying `change`.
pub fn with<T>(mut config: T, change: impl FnOnce(&mut T)) -> T {
    change(&mut config);
    config
}

impl Deref for SingleNode {
    type Target = Net;

    fn deref(&self) -> &Net {
        &self.net
    }
}

impl DerefMut for SingleNode {
    fn deref_mut(&mut self) -> &mut Net {
        &mut self.net
    }
}
