//! An edge router that numbers its inside links from a delegated prefix, with real hosts behind it.
//!
//! ```text
//!                                   ┌─ eth1, subnet 1 ── host
//! provider ── eth0 ── edge router ──┤
//!                                   └─ eth2, subnet 2 ── guest
//! ```

mod advertisements;
mod renumbering;
mod restarts;
mod subnets;
mod two_uplinks;

use std::{
    ops::{Deref, DerefMut},
    time::Duration,
};

use sixhop_proto::{
    Downtime, SavedState, report,
    route::RouteSelector,
    time::Instant,
    wire::{Prefix, nd_option::PrefixInformation},
};

use crate::prelude::*;

const WAN: u16 = 0;
const LAN: u16 = 1;
/// The first delegated prefix and its subnet on the LAN, and the same after a renumbering.
const OLD: &str = "2001:db8:0:100::/56";
const OLD_LAN: &str = "2001:db8:0:101::/64";
const NEW: &str = "2001:db8:0:200::/56";
const NEW_LAN: &str = "2001:db8:0:201::/64";
/// An address of the provider's router.
const FAR: &str = "2001:db8:ffff::1";
const HOUR: u64 = 3600;

fn uplink() -> InterfaceConfig {
    InterfaceConfig {
        uplink: Some(UplinkConfig::default()),
        dhcp: Some(DhcpConfig { prefix_length: Some(56), ..DhcpConfig::default() }),
        ..interface("fe80::1")
    }
}

fn inside(subnet: u32) -> InterfaceConfig {
    let delegated = vec![Delegated { from: "eth0".into(), subnet }];
    InterfaceConfig { delegated, ..advertising("fe80::1") }
}

fn edge_config() -> StackConfig {
    router([uplink(), inside(1), inside(2)])
}

/// Adds a provider's router, which routes everything in 2001:db8::/48 to its customer.
fn add_gateway(net: &mut Net, link: LinkId, customer: InterfaceConfig) -> NodeId {
    let config = StackConfig { addresses: vec![ip(FAR)], ..router([customer]) };
    let gateway = net.add(config, &[link]);
    net.stack(gateway)
        .add_routes(net.now(), vec![route("2001:db8::/48", 0, &["fe80::1"])])
        .unwrap();
    gateway
}

struct Home {
    net: Net,
    provider: ProviderId,
    gateway: NodeId,
    edge: NodeId,
    host: NodeId,
    guest: NodeId,
    /// The state file, and when it was written.
    saved: (String, Instant),
}

impl Home {
    /// Returns a network in which the hosts have their addresses.
    fn new() -> Self {
        Self::with(edge_config(), Provider::delegating(OLD))
    }

    fn with(config: StackConfig, provider: Provider) -> Self {
        let mut net = Net::new(1);
        let links = [(); 3].map(|()| net.link());
        let mut home = Self {
            provider: net.add_provider(links[0], provider),
            gateway: add_gateway(&mut net, links[0], advertising("fe80::a")),
            edge: net.add(config, &links),
            host: net.add(host([interface("")]), &links[1..2]),
            guest: net.add(host([interface("")]), &links[2..]),
            saved: Default::default(),
            net,
        };
        home.watch(secs(60));
        home
    }

    fn provider(&mut self) -> &mut Provider {
        self.net.provider(self.provider)
    }

    /// Makes the provider delegate `prefixes`, and the router ask for them. Returns the
    /// advertisements of the next second.
    fn renumber(&mut self, prefixes: &str) -> Traffic {
        self.provider().renumber(prefixes);
        self.stack(self.edge).renew_dhcp(self.now(), InterfaceId(WAN.into()));
        self.advertisements(secs(1))
    }

    fn reload(&mut self, interface: u16, config: InterfaceConfig) {
        let config = InterfaceConfig { name: format!("eth{interface}"), ..config };
        self.stack(self.edge).reconfigure(self.now(), InterfaceId(interface.into()), config);
        self.stack(self.edge).reconcile_interfaces(self.now());
    }

    /// Changes what the provider's router advertises, and lets the hosts hear the result.
    fn change_gateway(&mut self, change: fn(&mut AdvertiseConfig)) {
        let config = with_advertising(advertising("fe80::a"), change);
        let config = InterfaceConfig { name: "eth0".into(), ..config };
        self.stack(self.gateway).reconfigure(self.now(), InterfaceId(0), config);
        self.run(secs(5));
    }

    /// Stops the router without a word to the hosts, as SIGKILL does.
    fn kill(&mut self) {
        if let Some((_, state)) = self.stack(self.edge).take_state(self.now()) {
            self.saved = (serde_json::to_string(&state).unwrap(), self.now());
        }
        self.net.pause(self.edge);
    }

    /// Starts the router again, on a machine whose clock is right.
    fn start(&mut self, config: StackConfig) {
        let time = self.now() - self.saved.1;
        self.start_after(config, Downtime { at_least: time, estimate: Some(time) });
    }

    fn start_after(&mut self, config: StackConfig, downtime: Downtime) {
        self.watch(Duration::ZERO);
        self.net.restart(self.edge, config);
        let state: SavedState = serde_json::from_str(&self.saved.0).unwrap();
        self.stack(self.edge).restore(self.now(), state, self.saved.1, downtime);
    }

    /// Advances the clock, and returns the router's advertisements on the LAN.
    fn advertisements(&mut self, time: Duration) -> Traffic {
        let all = self.watch(time).by(self.edge).of(ROUTER_ADVERTISEMENT);
        all.such_that(|it| it.interface == LAN)
    }

    /// Returns the next periodic advertisement on the LAN.
    fn advertisement(&mut self) -> SentFrame {
        self.watch(Duration::ZERO);
        self.advertisements(secs(600))[0].clone()
    }

    /// Returns the state of the host's address in `prefix`.
    fn host_address(&self, prefix: &str) -> Option<AddressState> {
        address_in(self, self.host, prefix).map(|it| it.state)
    }

    fn host_has_default_route(&self) -> bool {
        self.learned(self.host).routes.iter().any(|it| it.prefix == Prefix::DEFAULT)
    }

    fn host_reaches_the_provider(&mut self) -> bool {
        self.net.ping(self.host, ip(FAR))
    }

    fn route(&self, prefix: &str) -> Option<report::Route> {
        let selector = RouteSelector { prefix: Some(parse(prefix)), ..RouteSelector::default() };
        self.stack(self.edge).routes(self.now(), &selector, None, 1).pop()
    }

    /// Returns what the router reports for each subnet of its first prefix.
    fn subnets(&self) -> Vec<report::DhcpSubnet> {
        self.stack(self.edge).dhcp_clients(self.now()).remove(0).prefixes.remove(0).subnets
    }
}

impl Deref for Home {
    type Target = Net;

    fn deref(&self) -> &Net {
        &self.net
    }
}

impl DerefMut for Home {
    fn deref_mut(&mut self) -> &mut Net {
        &mut self.net
    }
}

fn address_in(net: &Net, node: NodeId, prefix: &str) -> Option<report::Address> {
    let (all, prefix) = (net.stack(node).addresses(net.now()), parse::<Prefix>(prefix));
    all.into_iter().find(|it| it.origin != AddressOrigin::Anycast && prefix.contains(it.address))
}

fn information(advertisement: &SentFrame, prefix: &str) -> Option<PrefixInformation> {
    advertisement.nd().options.into_iter().find_map(|option| match option {
        NdOption::Prefix(it) if it.prefix == parse(prefix) => Some(it),
        _ => None,
    })
}

/// Returns the preferred and the valid lifetime with which `prefix` is advertised.
fn lifetimes(advertisement: &SentFrame, prefix: &str) -> Option<(u32, u32)> {
    information(advertisement, prefix).map(|it| (it.preferred.0, it.valid.0))
}

fn route_lifetime(advertisement: &SentFrame, wanted: &str) -> Option<u32> {
    advertisement.nd().options.into_iter().find_map(|option| match option {
        NdOption::Route { prefix, lifetime, .. } if prefix == parse(wanted) => Some(lifetime.0),
        _ => None,
    })
}

fn router_lifetime(advertisement: &SentFrame) -> u32 {
    advertisement.router_advertisement().router_lifetime.0
}

fn with_advertising(
    mut config: InterfaceConfig,
    change: fn(&mut AdvertiseConfig),
) -> InterfaceConfig {
    change(config.advertise.as_mut().unwrap());
    config
}

fn with_address(config: InterfaceConfig, address: &str) -> InterfaceConfig {
    InterfaceConfig { addresses: vec![parse(address)], ..config }
}

/// Returns a provider that delegates the first prefix with these lifetimes.
fn leasing_for(preferred: u32, valid: u32) -> Provider {
    let mut provider = Provider::delegating(OLD);
    (provider.preferred, provider.valid) = (preferred, valid);
    provider
}
