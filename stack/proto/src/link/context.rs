//! The context that all protocols of one interface share: its variables, the time, and its output
//! queue.

use std::{fmt, net::Ipv6Addr, sync::Arc, time::Duration};

use rand::{Rng, rngs::StdRng};

use super::{FastPathState, LogRecord, PendingPacket, SharedState, Variables};
use crate::{
    base::{
        hash::{GOLDEN, mix},
        log_limit::LogLimit,
        time::Instant,
    },
    config::{InterfaceConfig, InterfaceId, Limits, Role},
    counters::{Counters, Event},
    wire::{
        Mac, authentication, checksum, ethernet, extension, icmp,
        ipv6::{self, Header, Packet, protocol},
        nd::{self, Body, Message},
        udp::Datagram,
    },
};

/// Work that a worker does for an interface after the lock has been released.
#[derive(Debug)]
pub(crate) enum Output {
    /// Transmit this locally originated frame.
    Frame(Vec<u8>),
    /// Send this ICMPv6 error about a packet that was dropped from a resolution queue.
    Undelivered(PendingPacket, icmp::Error),
}

/// What an interface's protocols need while they hold its lock, and the queue of their output.
pub(crate) struct Context {
    pub id: InterfaceId,
    pub config: Arc<InterfaceConfig>,
    pub limits: Limits,
    pub shared: Arc<SharedState>,
    pub fast_path: Arc<FastPathState>,
    pub counters: Counters,
    pub now: Instant,
    pub rng: StdRng,
    pub role: Role,
    pub mac: Mac,
    /// Whether IPv6 runs on the link now.
    pub up: bool,
    /// The MTU of the device. An advertised MTU can lower the link's MTU below this, but not raise
    /// it.
    pub device_mtu: u16,
    pub variables: Variables,
    pub inherited: Arc<super::Inherited>,
    /// The link-local address, once it is assigned.
    pub link_local: Option<Ipv6Addr>,
    /// The source address for solicitations: the link-local address, or else any assigned address.
    pub source: Option<Ipv6Addr>,
    pub outputs: Vec<Output>,
    /// ND messages that still need their destination's MAC address, each with its source and
    /// destination.
    pub unaddressed: Vec<(Ipv6Addr, Ipv6Addr, Vec<u8>)>,
    /// The last sequence number of an Authentication Header.
    pub sequence: u32,
    /// One limit for informational lines and one for warnings, so that the former cannot crowd out
    /// the latter.
    pub log_limits: [LogLimit; 2],
}

impl Context {
    pub fn is_router(&self) -> bool {
        self.role == Role::Router
    }

    /// Returns whether the interface is an uplink. In a node that is a host, no interface is.
    pub fn is_uplink(&self) -> bool {
        self.is_router() && self.config.is_uplink()
    }

    /// Returns whether the interface has the host's part in Router Discovery (RFC 7084 W-1, W-3).
    pub fn learns_from_routers(&self) -> bool {
        !self.is_router() || self.config.is_uplink()
    }

    /// Returns LinkMTU (RFC 4861 §6.3.2): the device's MTU, or the advertised one if that is lower.
    pub fn mtu(&self) -> u16 {
        let advertised = match self.learns_from_routers() {
            true => self.variables.link_mtu,
            false => self.config.advertise.as_ref().and_then(|it| it.mtu),
        };
        advertised.filter(|mtu| *mtu != 0).map_or(self.device_mtu, |mtu| mtu.min(self.device_mtu))
    }

    /// Publishes the MAC address, the MTU, the role and the link state to the workers.
    pub fn publish_link_state(&self) {
        let mtu = if self.up { self.mtu() } else { 0 };
        self.fast_path.set_mac_and_mtu(self.mac, mtu, !self.is_router());
        self.fast_path.set_can_resolve(self.up && self.source.is_some());
        self.shared.link_states.set(self.id, self.fast_path.mac_and_mtu(), !self.is_router());
        self.shared.paths_changed();
    }

    /// Publishes the addresses that are `usable` on this link, and those that are `retained` for
    /// the node's other links. Both lists must be sorted.
    pub fn publish_addresses(
        &self,
        usable: Vec<super::AssignedAddress>,
        retained: Vec<super::AssignedAddress>,
    ) {
        let old = self.fast_path.addresses_and_retained();
        self.fast_path.set_addresses(usable, retained);
        self.shared.addresses.update(self.id, &old, &self.fast_path.addresses_and_retained());
    }

    /// Returns which of the interface's MAC addresses `peer` is told to use.
    pub fn mac_for(&self, peer: Ipv6Addr) -> Mac {
        let extra = &self.config.extra_macs;
        if extra.is_empty() || peer.is_multicast() {
            return self.mac;
        }
        // Only the interface identifier is hashed, so that a node gets the same answer at all its
        // addresses.
        let hash = mix(peer.to_bits() as u64, GOLDEN) >> 32;
        extra.get(hash as usize % (extra.len() + 1)).copied().unwrap_or(self.mac)
    }

    pub fn owns_mac(&self, mac: Mac) -> bool {
        mac == self.mac || self.config.extra_macs.contains(&mac)
    }

    /// Returns a random time between now and `longest` from now.
    pub fn within(&mut self, longest: Duration) -> Instant {
        self.now + self.rng.random_range(Duration::ZERO..=longest)
    }

    pub fn count(&self, event: Event) {
        self.counters.event(event);
    }

    pub fn inform(&mut self, text: fmt::Arguments<'_>) {
        self.log(false, text);
    }

    pub fn warn(&mut self, text: fmt::Arguments<'_>) {
        self.log(true, text);
    }

    fn log(&mut self, warning: bool, text: fmt::Arguments<'_>) {
        match self.log_limits[usize::from(warning)].offer(self.now, text) {
            Some(text) => self.shared.hooks.log(LogRecord { interface: self.id, warning, text }),
            None => self.count(Event::LogsLimited),
        }
    }

    /// Logs the messages that the rate limits have suppressed, once the limits allow it.
    pub fn release_log(&mut self) {
        for (limit, warning) in self.log_limits.iter_mut().zip([false, true]) {
            if let Some(text) = limit.release(self.now) {
                self.shared.hooks.log(LogRecord { interface: self.id, warning, text });
            }
        }
    }

    /// Returns the longest ND message that fits in `mtu`.
    pub fn room_for_nd(&self, mtu: u16) -> usize {
        let signed = self.config.authentication.is_some();
        usize::from(mtu) - ipv6::HEADER - if signed { authentication::LENGTH } else { 0 }
    }

    /// Sends an ND message, resolving its destination first if that is needed.
    pub fn send_nd(&mut self, source: Ipv6Addr, destination: Ipv6Addr, message: &Message) {
        let frame = self.nd_frame(source, destination, message);
        if destination.is_multicast() {
            self.send_frame(Mac::of_group(destination), frame);
        } else {
            self.unaddressed.push((source, destination, frame));
        }
    }

    /// Sends an ND message to `mac`, without consulting the Neighbor Cache.
    pub fn send_nd_to(&mut self, mac: Mac, source: Ipv6Addr, to: Ipv6Addr, message: &Message) {
        let frame = self.nd_frame(source, to, message);
        self.send_frame(mac, frame);
    }

    fn nd_frame(&mut self, source: Ipv6Addr, destination: Ipv6Addr, message: &Message) -> Vec<u8> {
        self.count(match message.body {
            Body::RouterSolicitation => Event::RouterSolicitationsOut,
            Body::RouterAdvertisement(_) => Event::RouterAdvertisementsOut,
            Body::NeighborSolicitation { .. } => Event::NeighborSolicitationsOut,
            Body::NeighborAdvertisement(_) => Event::NeighborAdvertisementsOut,
            Body::Redirect { .. } => Event::RedirectsOut,
        });
        let mut message = message.emit();
        checksum::fill(source, destination, protocol::ICMP, &mut message);
        let header =
            Header { source, destination, protocol: protocol::ICMP, hop_limit: nd::HOP_LIMIT };
        let key = self.config.authentication.as_ref().and_then(|it| it.keys.first());
        ethernet::blank_frame(&match key {
            Some(key) => {
                self.sequence = self.sequence.wrapping_add(1);
                authentication::sign(key, self.sequence, header, &message)
            }
            None => header.packet(&message),
        })
    }

    /// Sends an MLD message, from `::` until there is a link-local address (RFC 3810 §5.2.13).
    pub fn send_mld(&mut self, destination: Ipv6Addr, mut message: Vec<u8>) {
        self.count(Event::MldReportsOut);
        let source = self.link_local.unwrap_or(Ipv6Addr::UNSPECIFIED);
        checksum::fill(source, destination, protocol::ICMP, &mut message);
        let header = Header { source, destination, protocol: protocol::HOP_BY_HOP, hop_limit: 1 };
        let packet = header.packet(&[&extension::MLD_ROUTER_ALERT[..], &message].concat());
        self.send_frame(Mac::of_group(destination), ethernet::blank_frame(&packet));
    }

    /// Sends a UDP datagram between two addresses and ports on this link. It must fit the MTU.
    pub fn send_udp(&mut self, from: (Ipv6Addr, u16), to: (Ipv6Addr, u16), payload: &[u8]) {
        let ((source, source_port), (destination, destination_port)) = (from, to);
        let mut message = Datagram { source_port, destination_port, payload }.emit();
        checksum::fill(source, destination, protocol::UDP, &mut message);
        let hop_limit = if destination.is_multicast() { 1 } else { self.variables.hop_limit };
        let header = Header { source, destination, protocol: protocol::UDP, hop_limit };
        let frame = ethernet::blank_frame(&header.packet(&message));
        if destination.is_multicast() {
            self.send_frame(Mac::of_group(destination), frame);
        } else {
            self.unaddressed.push((source, destination, frame));
        }
    }

    /// Writes the Ethernet header of `frame`, and sends it.
    pub fn send_frame(&mut self, destination: Mac, mut frame: Vec<u8>) {
        if self.up {
            // A switch learns the port of an extra MAC address only from frames with that source.
            let peer = Packet::new(&frame[ethernet::HEADER..]).map(Packet::destination);
            let source = peer.map_or(self.mac, |peer| self.mac_for(peer));
            ethernet::write_header(&mut frame, destination, source);
            self.outputs.push(Output::Frame(frame));
        }
    }
}
