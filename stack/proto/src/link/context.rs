//! What all the protocols of one interface share: its variables, the time, and the way out.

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
    },
};

/// What a link leaves for a worker to do once the lock is released.
#[derive(Debug)]
pub(crate) enum Output {
    /// Send this frame of the node's own.
    Frame(Vec<u8>),
    /// Tell this packet's sender why it was dropped.
    Undelivered(PendingPacket, icmp::Error),
}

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
    /// The MTU of the device, which a router's advertisement can lower but not raise.
    pub device_mtu: u16,
    pub variables: Variables,
    /// The link-local address, once it is assigned.
    pub link_local: Option<Ipv6Addr>,
    /// A source for Neighbor Solicitations: the link-local address, or else any assigned one.
    pub source: Option<Ipv6Addr>,
    pub outputs: Vec<Output>,
    /// Frames that still need their neighbour's MAC, with that neighbour.
    pub unaddressed: Vec<(Ipv6Addr, Ipv6Addr, Vec<u8>)>,
    /// The last sequence number of an Authentication Header.
    pub sequence: u32,
    /// For news, and then for warnings, which a flood of news must not crowd out.
    pub log_limits: [LogLimit; 2],
}

impl Context {
    pub fn is_router(&self) -> bool {
        self.role == Role::Router
    }

    /// LinkMTU (RFC 4861 §6.3.2): the device's, or less on a link whose MTU is advertised.
    pub fn mtu(&self) -> u16 {
        let advertised = match self.role {
            Role::Host => self.variables.link_mtu,
            Role::Router => self.config.advertise.as_ref().and_then(|it| it.mtu),
        };
        advertised.filter(|mtu| *mtu != 0).map_or(self.device_mtu, |mtu| mtu.min(self.device_mtu))
    }

    /// Shows workers the MAC, the MTU, the role and whether the link is up.
    pub fn publish_link_state(&self) {
        let mtu = if self.up { self.mtu() } else { 0 };
        self.fast_path.set_mac_and_mtu(self.mac, mtu, !self.is_router());
        self.shared.link_states.set(self.id, self.fast_path.mac_and_mtu(), !self.is_router());
        self.shared.paths_changed();
    }

    /// Publishes the addresses that are in use, which must be sorted.
    pub fn publish_addresses(&self, addresses: Vec<super::AssignedAddress>) {
        self.shared.addresses.update(self.id, &self.fast_path.addresses(), &addresses);
        self.fast_path.set_addresses(addresses);
    }

    /// The MAC that `peer` is told to use for this interface.
    pub fn mac_for(&self, peer: Ipv6Addr) -> Mac {
        let extra = &self.config.extra_macs;
        if extra.is_empty() || peer.is_multicast() {
            return self.mac;
        }
        // By the interface identifier, so that a node gets one answer at all of its addresses.
        let hash = mix(peer.to_bits() as u64, GOLDEN) >> 32;
        extra.get(hash as usize % (extra.len() + 1)).copied().unwrap_or(self.mac)
    }

    pub fn owns_mac(&self, mac: Mac) -> bool {
        mac == self.mac || self.config.extra_macs.contains(&mac)
    }

    /// A random moment between now and `longest` from now.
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

    /// Logs what the rate limits have held back, once they allow it.
    pub fn release_log(&mut self) {
        for (limit, warning) in self.log_limits.iter_mut().zip([false, true]) {
            if let Some(text) = limit.release(self.now) {
                self.shared.hooks.log(LogRecord { interface: self.id, warning, text });
            }
        }
    }

    /// How long an ND message can be and still fit `mtu`.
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

    /// Sends an ND message to `mac`, whatever the Neighbor Cache says.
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

    /// Writes the Ethernet header of `frame`, and sends it.
    pub fn send_frame(&mut self, destination: Mac, mut frame: Vec<u8>) {
        if self.up {
            // Switches learn where an extra MAC is only from frames that come from it.
            let peer = Packet::new(&frame[ethernet::HEADER..]).map(Packet::destination);
            let source = peer.map_or(self.mac, |peer| self.mac_for(peer));
            ethernet::write_header(&mut frame, destination, source);
            self.outputs.push(Output::Frame(frame));
        }
    }
}
