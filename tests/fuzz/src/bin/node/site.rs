//! The network under test, and its invariants.

use std::{collections::BTreeSet, net::Ipv6Addr, sync::Arc, time::Duration};

use sixhop_fuzz::{Fields, assert_printable, samples};
use sixhop_proto::{
    DatagramSocket, Listener, Stack, Stream,
    config::*,
    report::NeighborState,
    wire::{Mac, address},
};
use sixhop_tests::sim::{LinkId, Net, NodeId, SentFrame, ip, parse, secs, setup};

/// The limits are small, so that a short input fills every table.
const LIMITS: Limits = {
    Limits {
        neighbors: 8,
        unresolved_neighbors: 3,
        destinations: 4,
        reassemblies: 2,
        connections: 4,
        tracked_connections: 3,
        tcp_buffer_megabytes: 1,
        policer_rate: 100,
    }
};
const QUEUE_LENGTH: usize = 3;
const MOST_ROUTERS: usize = 16;
pub const CHARGEN: u16 = 19;
/// The echo, chargen and discard services, a program's own port, and a closed one.
pub const PORTS: [u16; 5] = [7, CHARGEN, 9, 80, 81];

pub struct Site {
    pub net: Net,
    pub links: [LinkId; 2],
    /// The router, at ::1 on both links, and the host, at ::2 on the first.
    nodes: [NodeId; 2],
    /// The port that the current step applies to, as an index into [`interfaces`].
    pub port: usize,
    pub node: NodeId,
    pub interface: u16,
    pub worker: usize,
    /// The frames that the nodes sent last, oldest first.
    pub seen: Vec<SentFrame>,
    /// Every gateway that a route has had. The neighbor limits do not apply to them.
    pub gateways: BTreeSet<Ipv6Addr>,
    pub streams: Vec<Stream>,
    /// The host's listening socket.
    pub listener: Listener,
    pub socket: DatagramSocket,
}

impl Site {
    pub fn new(mut fields: Fields) -> Self {
        let options = fields.u8();
        let [near, far, hosts] = interfaces(options);
        let services = Services { echo: Some(7), chargen: Some(CHARGEN), discard: Some(9) };
        let limited = |config| StackConfig { services, limits: LIMITS, ..config };

        let mut net = Net::new(1);
        let links = [net.link(), net.link()];
        let router = net.add(limited(setup::router([near, far])), &links);
        let host = net.add(limited(setup::host([hosts])), &links[..1]);
        let routes = vec![
            setup::route("fd09::/16", 1, &["fe80::7", "fe80::8"]),
            setup::route("fd08::/16", 0, &["fe80::7"]),
        ];
        net.stack(router).add_routes(net.now(), routes).unwrap();
        let listener = Listener::bind(net.stack(host).transport(), parse("[::]:80")).unwrap();
        let socket = DatagramSocket::udp(net.stack(host).transport(), parse("[::]:80")).unwrap();
        let mut site = Self {
            net,
            links,
            nodes: [router, host],
            port: 0,
            node: router,
            interface: 0,
            worker: 0,
            seen: Vec::new(),
            gateways: BTreeSet::new(),
            streams: Vec::new(),
            listener,
            socket,
        };
        // If no time passes, the steps begin while the addresses are tentative.
        site.run(secs(if options < 0x80 { 4 } else { 0 }));
        site
    }

    pub fn turn_to(&mut self, port: u8) {
        let [router, host] = self.nodes;
        self.port = usize::from(port % 3);
        (self.node, self.interface) = [(router, 0), (router, 1), (host, 0)][self.port];
        self.worker = usize::from(port / 3 % 2);
    }

    pub fn stack(&self) -> Arc<Stack> {
        self.net.stack(self.node).clone()
    }

    pub fn run(&mut self, time: Duration) {
        for seen in self.net.watch(time).iter() {
            let (source, destination) = (seen.source(), seen.destination());
            assert!(!source.is_multicast() && !address::is_internal(source), "{seen:?}");
            assert!(
                !destination.is_unspecified() && !address::is_internal(destination),
                "{seen:?}"
            );
            assert!(seen.packet().hop_limit() > 0, "{seen:?}");
            self.seen.push(seen.clone());
        }
        self.seen.drain(..self.seen.len().saturating_sub(32));
    }

    pub fn check_bounds(&self) {
        let (stack, now) = (self.stack(), self.net.now());
        assert!(stack.sizes().connections <= LIMITS.connections);
        assert!(stack.conntrack_summary().count <= LIMITS.tracked_connections);
        for interface in [0, self.interface] {
            let mut neighbors = stack.neighbors(now, InterfaceId(interface.into()));
            assert!(neighbors.len() <= LIMITS.neighbors + self.gateways.len() + MOST_ROUTERS);
            // Any link-local neighbor may be an advertised router.
            neighbors.retain(|it| {
                !it.address.is_unicast_link_local() && !self.gateways.contains(&it.address)
            });
            let unresolved = neighbors.iter().filter(|it| it.state == NeighborState::Incomplete);
            assert!(neighbors.len() <= LIMITS.neighbors, "{neighbors:?}");
            assert!(unresolved.count() <= LIMITS.unresolved_neighbors, "{neighbors:?}");
            assert!(neighbors.iter().all(|it| it.queued <= QUEUE_LENGTH), "{neighbors:?}");
        }
        for it in stack.learned(now) {
            assert!(it.routes.len() <= MOST_ROUTERS * 129 && it.prefixes.len() <= 64, "{it:?}");
            assert!(it.dns.len() <= 16 && it.search.len() <= 16 && it.nat64.len() <= 8, "{it:?}");
            let (id, _) = stack.interfaces().find(|(_, name)| *name == it.interface).unwrap();
            assert!(it.mtu >= stack.summary(id).link.mtu.min(1280), "{it:?}");
        }
    }

    /// Shuts the nodes down, and returns whether they accepted any frame.
    pub fn finish(mut self) -> bool {
        for node in self.nodes {
            // Each worker's cache, and each interface's redirects and path MTUs.
            assert!(self.net.stack(node).destinations().len() <= 6 * LIMITS.destinations);
            assert_printable(&self.net.log(node));
            while self.net.with_worker(node, 0, |it, now, out| it.shut_down(now, out)) {}
        }
        self.nodes.iter().all(|node| self.net.stack(*node).counters().delivered > 0)
    }
}

/// Returns the router's two interfaces and the host's one. Each bit of `options` changes one
/// or two settings.
pub fn interfaces(options: u8) -> [InterfaceConfig; 3] {
    let has = |bit: u8| options >> bit & 1 == 1;
    let interface = |addresses| {
        let mut it = setup::interface(addresses);
        (it.nd.queue_length, it.nd.optimistic_dad) = (QUEUE_LENGTH, has(0));
        (it.host.temporary_addresses, it.host.assume_on_link) = (has(1), has(2));
        it.host.temporary_preferred_lifetime = secs(600);
        it.address_mode = if has(3) { AddressMode::StablePrivacy } else { AddressMode::Eui64 };
        let keys = vec![samples::key()];
        it.authentication = has(4).then_some(AuthenticationConfig { keys, required: false });
        it
    };
    let advertise = AdvertiseConfig {
        dns: Vec::from_iter(has(0).then(|| ip("fd00:1::53"))),
        prefix: has(1).then(|| vec![AdvertisedPrefix::new(parse("fd00:3::/64"))]),
        dhcp_server: has(0),
        ..AdvertiseConfig::default()
    };
    let mut near = interface("fe80::1 fd00:1::1/64");
    (near.advertise, near.anycast) = (Some(advertise), vec![ip("fd00:1::53")]);
    (near.proxy, near.extra_macs) = (vec![parse("fd00:1::99/128")], vec![Mac([2; 6])]);
    let mut far = interface("fe80::1 fd00:2::1/64");
    // This preset turns connection tracking on.
    far.inbound = if has(2) { Inbound::Established } else { Inbound::All };
    match (has(5), has(6)) {
        (false, false) => {}
        (false, true) if has(3) => far.uplink = Some(UplinkConfig::default()),
        (false, true) => far.role = Some(Role::Host),
        (true, false) => far.link_type = LinkType::PointToPoint,
        (true, true) => (far.link_type, far.peers) = (LinkType::NonMulticast, vec![Mac([6; 6])]),
    }
    [near, far, interface("fe80::2 fd00:1::2/64")]
}

/// Returns an address that has a role in the network, or else one of many other on-link and
/// off-link addresses.
pub fn some_address(fields: &mut Fields) -> Ipv6Addr {
    const KNOWN: [&str; 16] = [
        "fe80::1",
        "fe80::2",
        "fd00:1::1",
        "fd00:1::2",
        "fd00:2::1",
        "fd00:1::",
        "fd00:1::53",
        "fd00:1::99",
        "fd00:1::7",
        "fd09::9",
        "fe80::7",
        "fd00:1::ff:fe00:201",
        "ff02::1",
        "ff05::3",
        "::",
        "::1",
    ];
    let number = fields.u8();
    let prefix = [0xfe80_0000, 0xfd00_0001, 0xfd00_0002, 0xfd08_0000][usize::from(number % 4)];
    let numbered = Ipv6Addr::from_bits(prefix << 96 | u128::from(number / 4).saturating_sub(3));
    KNOWN.get(usize::from(number)).map_or(numbered, |text| ip(text))
}
