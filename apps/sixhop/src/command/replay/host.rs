//! Simulates the selected host with the real engine, in virtual time. Its output is discarded.

use std::net::Ipv6Addr;
use std::sync::Arc;
use std::time::Duration;

use sixhop_proto::config::{
    HostConfig, IcmpConfig, InterfaceConfig, InterfaceId, NdConfig, StackConfig,
};
use sixhop_proto::counters::{DropReason, Origin};
use sixhop_proto::report::AddressOrigin;
use sixhop_proto::time::{Instant, Lifetime};
use sixhop_proto::wire::address::ALL_NODES;
use sixhop_proto::wire::icmp::kind;
use sixhop_proto::wire::ipv6::{Packet, protocol};
use sixhop_proto::wire::nd::{Body, Message};
use sixhop_proto::wire::nd_option::NdOption;
use sixhop_proto::wire::{InterfaceAddress, Prefix, ethernet};
use sixhop_proto::{
    DeviceSetup, Egress, Envelope, LinkState, LogRecord, Pipeline, RuntimeHooks, Setup, Stack,
};

use super::capture::Frame;
use super::message;
use super::report::{Fact, FrameLog, HostState};
use super::selection::{ReplayHost, mac_in, own_address};

const LINK: InterfaceId = InterfaceId(0);

/// The drop reasons that do not mean that a packet is invalid: it is for another node, or of no use
/// to a host.
const NOT_INVALID: &[DropReason] = {
    use DropReason::*;
    &[
        OtherStation,
        NotListening,
        NotForUs,
        NoRoute,
        NoListener,
        UnknownProtocol,
        UnknownIcmp,
        NdNotOurTarget,
        NdUnknownNeighbor,
    ]
};

/// The simulated host.
pub struct Host {
    identity: ReplayHost,
    stack: Arc<Stack>,
    pipeline: Pipeline,
    now: Instant,
    egress: NullEgress,
    warnings: crossbeam_channel::Receiver<String>,
    /// The pipeline's count for each reason after the last frame.
    drops: [u64; DropReason::ALL.len()],
}

impl Host {
    pub fn new(identity: ReplayHost) -> Self {
        let interface = InterfaceConfig {
            name: "capture".into(),
            link_local: identity.addresses.iter().copied().find(Ipv6Addr::is_unicast_link_local),
            // A capture cannot answer probes, so DAD and NUD are turned off.
            nd: NdConfig {
                dad_transmits: 0,
                delay_first_probe: Duration::MAX,
                ..NdConfig::default()
            },
            // The advertisement that made a neighbor on-link may precede the capture.
            host: HostConfig { assume_on_link: true, ..HostConfig::default() },
            ..InterfaceConfig::default()
        };
        let link = LinkState { up: true, mtu: identity.mtu, mac: identity.mac };
        let (log, warnings) = crossbeam_channel::unbounded();
        let setup = Setup {
            devices: vec![DeviceSetup { link, offloaded_checksums: true }],
            workers: 1,
            seed: [0; 32],
            hooks: Arc::new(WarningHooks(log)),
        };
        let icmp = IcmpConfig { error_rate: 0, ..IcmpConfig::default() };
        let config = StackConfig { interfaces: vec![interface], icmp, ..StackConfig::default() };
        let stack = Arc::new(Stack::new(config, setup, Instant::START));
        Self {
            identity,
            pipeline: stack.pipeline(0),
            stack,
            now: Instant::START,
            egress: NullEgress::default(),
            warnings,
            drops: [0; _],
        }
    }

    /// Runs the timers up to `time` after the first frame.
    pub fn advance(&mut self, time: Duration) {
        let end = Instant::START + time;
        while self.pipeline.deadline() <= end {
            self.now = self.now.max(self.pipeline.deadline());
            self.pipeline.poll(self.now, &mut self.egress);
        }
        self.now = end;
    }

    /// Passes an IPv6 frame to the host, and records the outcome in `log`.
    pub fn take(&mut self, frame: &Frame, log: &mut FrameLog) {
        self.advance(frame.time);
        let packet = match frame.ipv6() {
            Ok(packet) => packet,
            Err(reason) => return log.reject_ipv6(frame, reason),
        };
        let nd = match message::nd(packet).transpose() {
            Ok(nd) => nd,
            Err(reason) => return log.reject_ipv6(frame, reason),
        };
        let (from, to) = self.identity.mac_table.macs(frame, packet);
        if from == self.identity.mac {
            if let Some(nd) = nd {
                self.imitate(frame, packet, &nd);
            }
            return log.skip("sent_by_host");
        }
        self.adopt(frame, packet.destination());
        if message::is_data(packet) {
            return log.skip("data");
        }
        let body = nd.as_ref().map(|nd| nd.body);
        match nd {
            Some(Message { body: Body::NeighborSolicitation { target }, .. }) => {
                self.adopt(frame, target);
            }
            Some(Message { body: Body::RouterAdvertisement(_), options })
                if to == self.identity.mac || packet.destination() == ALL_NODES =>
            {
                self.leave_to_slaac(&options);
            }
            _ => {}
        }
        let too_big = message::error(packet).filter(|(error, quoted)| {
            error.kind == kind::PACKET_TOO_BIG && quoted.source() == packet.destination()
        });
        let too_big = too_big.map(|(_, quoted)| quoted).filter(|_| to == self.identity.mac);
        let mut bytes = match too_big {
            // The engine accepts Packet Too Big only for traffic that it has sent, and for TCP only
            // if it has the connection. The simulated host has no sockets, and a filtered capture
            // may lack the host's own packets, so the quoted packet has to serve as the evidence.
            Some(quoted) => {
                self.record_destination(quoted);
                ethernet::blank_frame(&message::without_quoted_protocol(packet))
            }
            None => ethernet::blank_frame(packet.bytes()),
        };
        ethernet::write_header(&mut bytes, to, from);
        self.pipeline.receive(self.now, LINK, &mut [bytes], &mut self.egress);
        match self.new_drop() {
            Some(reason) if NOT_INVALID.contains(&reason) => log.skip(reason.name()),
            Some(reason) => log.reject_ipv6(frame, reason),
            None => log.accept(frame, self.facts_after(body, too_big)),
        }
        self.warnings.try_iter().for_each(|warning| log.warn(frame, warning));
    }

    /// Repeats an ND message of the real host, so that the simulated host expects the replies.
    fn imitate(&mut self, frame: &Frame, packet: Packet<'_>, nd: &Message) {
        if let Some(address) = own_address(packet, nd) {
            self.adopt(frame, address);
        }
        if let Body::NeighborSolicitation { target } = nd.body
            && !packet.source().is_unspecified()
        {
            let (source, zone, protocol) = (None, Some(LINK), protocol::NONE);
            let envelope = Envelope { source, destination: target, zone, protocol };
            _ = self.pipeline.send(self.now, envelope, &mut [], &mut self.egress);
        }
    }

    /// Puts the destination of a packet that the real host sent into the Destination Cache.
    fn record_destination(&mut self, sent: Packet<'_>) {
        let (source, destination, zone) = (Some(sent.source()), sent.destination(), Some(LINK));
        let before = self.stack.explain_local(self.now, source, destination, zone);
        let envelope = Envelope { source, destination, zone, protocol: protocol::NONE };
        _ = self.pipeline.send(self.now, envelope, &mut [], &mut self.egress);
        // Sending has started address resolution, of which the capture shows nothing.
        if let (Some(next_hop), None) = (before.next_hop, before.neighbor) {
            self.stack.remove_neighbor(self.now, LINK, next_hop.address);
        }
        while self.new_drop().is_some() {}
    }

    /// Assigns one of the real host's addresses at its first use, unless SLAAC has already created
    /// it.
    fn adopt(&mut self, frame: &Frame, address: Ipv6Addr) {
        if self.identity.addresses.remove(&address)
            && !self.stack.addresses(self.now).iter().any(|own| own.address == address)
            && let Some(address) = InterfaceAddress::new(address, 128)
        {
            self.stack.add_address(self.now, LINK, address);
            self.advance(frame.time);
        }
    }

    /// Removes the adopted addresses that SLAAC is about to create again from `options`, with
    /// lifetimes.
    fn leave_to_slaac(&mut self, options: &[NdOption]) {
        let is_offered = |address| {
            options.iter().any(|option| {
                matches!(option, NdOption::Prefix(it) if it.autonomous
                    && Some(it.prefix) == Prefix::new(address, 64)
                    && it.valid >= it.preferred.max(Lifetime(1)))
            })
        };
        for own in self.stack.addresses(self.now) {
            let is_from_mac = mac_in(own.address) == Some(self.identity.mac);
            if own.origin == AddressOrigin::Static && is_from_mac && is_offered(own.address) {
                self.stack.remove_address(self.now, LINK, own.address);
            }
        }
    }

    /// Returns the current facts of the kind that an accepted message can change.
    fn facts_after(&self, body: Option<Body>, too_big: Option<Packet<'_>>) -> Vec<Fact> {
        match body {
            Some(Body::RouterAdvertisement(_)) => {
                Fact::advertised(&self.stack.learned(self.now)[0], &self.stack.addresses(self.now))
            }
            Some(Body::Redirect { target, destination }) => {
                vec![Fact::redirect(destination, target)]
            }
            _ => Vec::from_iter(too_big.and_then(|quoted| self.path_mtu(quoted.destination()))),
        }
    }

    fn path_mtu(&self, destination: Ipv6Addr) -> Option<Fact> {
        let mtu = self.stack.explain_local(self.now, None, destination, Some(LINK)).mtu?;
        (mtu.path < mtu.link).then(|| Fact::path_mtu(destination, mtu.path))
    }

    fn new_drop(&mut self) -> Option<DropReason> {
        let counters = self.pipeline.counters();
        let mut counts = DropReason::ALL.iter().zip(&mut self.drops);
        counts.find_map(|(&reason, seen)| {
            let count = counters.drops(reason);
            (std::mem::replace(seen, count) != count).then_some(reason)
        })
    }

    /// Returns the host's current state.
    pub fn state(&self) -> HostState {
        let learned = self.stack.learned(self.now).remove(0);
        let mut destinations = self.stack.destinations();
        destinations.retain(|it| it.redirected || it.mtu < learned.mtu);
        HostState {
            learned,
            addresses: self.stack.addresses(self.now),
            neighbors: self.stack.neighbors(self.now, LINK),
            destinations,
        }
    }
}

#[derive(Default)]
struct NullEgress(Vec<u8>);

impl Egress for NullEgress {
    fn frame(&mut self, _: InterfaceId, _: Origin, length: usize) -> Option<&mut [u8]> {
        self.0.resize(length, 0);
        Some(&mut self.0)
    }
}

struct WarningHooks(crossbeam_channel::Sender<String>);

impl RuntimeHooks for WarningHooks {
    fn wake(&self, _: usize) {}

    fn changed(&self) {}

    fn log(&self, notice: LogRecord) {
        if notice.warning {
            _ = self.0.send(notice.text);
        }
    }
}
