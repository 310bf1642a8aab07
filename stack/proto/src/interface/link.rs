//! The protocol state of one interface, which its lock protects. This file passes each change in
//! one protocol on to the others.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::Ipv6Addr,
    sync::Arc,
};

use crate::{
    address::Addresses,
    base::{time::Instant, timer_queue::Deadline},
    config::{InterfaceConfig, Role},
    dhcp::{DhcpClient, DhcpServer},
    link::{Context, Inherited, PendingPacket, Variables},
    mld::MldHost,
    nd::{
        NeighborDiscovery,
        address_resolution::{self, Prompt},
        host::{self, Learned, RsSender},
        redirect::Redirects,
        router::Advertiser,
    },
    report::AddressOrigin,
    wire::{
        Mac,
        address::{self, ALL_NODES, ALL_ROUTERS, SOLICITED_NODES},
        ipv6,
    },
};

/// The shortest proxied prefix whose solicited-node groups are joined one by one.
const SHORTEST_JOINED_PREFIX: u8 = 120;

/// The state of a link, as its device reports it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct LinkState {
    /// Whether the link has carrier.
    pub up: bool,
    /// The MTU. Below 1280, IPv6 cannot run and the link is treated as down.
    pub mtu: u16,
    /// The interface's MAC address.
    pub mac: Mac,
}

/// The destination MAC addresses that an interface needs its device to accept.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ReceiveFilter {
    /// The interface's own MAC addresses.
    pub unicast: Vec<Mac>,
    /// The MAC addresses of its multicast groups.
    pub multicast: Vec<Mac>,
    /// Whether it needs all multicast, because its groups are too many to list.
    pub all_multicast: bool,
}

/// The addresses, Neighbor Discovery and MLD of one interface. The interface's lock protects it.
pub(crate) struct Link {
    pub cx: Context,
    pub addresses: Addresses,
    pub nd: NeighborDiscovery,
    pub mld: MldHost,
    pub dhcp: DhcpClient,
    pub dhcp_server: DhcpServer,
    /// The groups that sockets have joined, each with the number of those sockets.
    joined: BTreeMap<Ipv6Addr, usize>,
    /// Whether the device is able to carry IPv6.
    carrier: bool,
}

impl Link {
    /// Returns the state of an interface whose link is down.
    pub fn new(mut cx: Context, mut addresses: Addresses) -> Self {
        addresses.configure(&mut cx);
        let mut link = Self {
            nd: NeighborDiscovery::new(),
            cx,
            addresses,
            mld: MldHost::default(),
            dhcp: DhcpClient::default(),
            dhcp_server: DhcpServer::default(),
            joined: BTreeMap::new(),
            carrier: false,
        };
        link.reconcile();
        link
    }

    /// Applies a change of carrier, MTU or MAC address.
    pub fn set_state(&mut self, state: LinkState) {
        let carrier = state.up && state.mtu >= ipv6::MIN_MTU;
        let (mtu_before, cx) = (self.cx.device_mtu, &mut self.cx);
        let new_mac = std::mem::replace(&mut cx.mac, state.mac) != state.mac;
        cx.device_mtu = state.mtu;
        if state.up && !carrier && state.mtu != mtu_before {
            cx.warn(format_args!("the MTU is {}, and IPv6 needs 1280 or more", state.mtu));
        }
        if new_mac && (!cx.up || !carrier) {
            self.addresses.remake_link_local(cx);
        }
        let flapped = std::mem::replace(&mut self.carrier, carrier) != carrier;
        if flapped || (new_mac && self.is_disabled()) {
            self.cx.inform(format_args!("the link is {}", if carrier { "up" } else { "down" }));
            self.set_up(carrier);
        } else if new_mac {
            self.nd.na_sender.announce_all(&mut self.cx);
        }
        if state.mtu != mtu_before {
            self.nd.advertiser.restart_initial_advertisements(&mut self.cx);
        }
        self.reconcile();
    }

    /// Returns whether IPv6 is disabled because the link-local address is a duplicate (RFC 4862
    /// §5.4.5).
    pub fn is_disabled(&self) -> bool {
        self.carrier && !self.cx.up
    }

    fn set_up(&mut self, up: bool) {
        self.cx.up = up;
        self.nd.link_changed(&mut self.cx, &mut self.addresses);
        self.cx.publish_link_state();
        self.mld = MldHost::default();
        if up {
            self.addresses.start(&mut self.cx);
        } else {
            self.addresses.stop();
        }
    }

    /// Changes the link-local address to `address` as soon as DAD succeeds.
    pub fn set_link_local(&mut self, address: Ipv6Addr) {
        self.addresses.replace_link_local(&mut self.cx, address);
        if self.is_disabled() {
            self.set_up(true);
        }
    }

    /// Applies the node's role, unless the interface is configured to always be a host.
    pub fn set_role(&mut self, role: Role) {
        let role = self.cx.config.role_in(role);
        if std::mem::replace(&mut self.cx.role, role) == role {
            return;
        }
        self.nd.learned = Learned::default();
        self.nd.redirects = Redirects::default();
        self.cx.variables = Variables::new(&self.cx.config, role);
        self.nd.neighbors.release_gateways();
        self.addresses.sync_anycast(&mut self.cx);
        self.reconcile();
        // Neighbors learn the new Router flag immediately (RFC 4861 §6.2.5).
        self.nd.na_sender.announce_all(&mut self.cx);
    }

    /// Applies a new configuration. The Neighbor Cache and the unchanged addresses are kept.
    pub(super) fn reconfigure(&mut self, config: Arc<InterfaceConfig>, role: Role) {
        let old = std::mem::replace(&mut self.cx.config, config.clone());
        self.set_role(role);
        let cx = &mut self.cx;
        let timers = |it: &InterfaceConfig| {
            let advertised =
                it.advertise.as_ref().map(|it| (it.hop_limit, it.reachable_time, it.retrans_timer));
            (it.nd.hop_limit, it.nd.base_reachable_time, it.nd.retrans_timer, advertised)
        };
        if timers(&old) != timers(&config) {
            let link_mtu = cx.variables.link_mtu;
            cx.variables = Variables::new(&config, cx.role);
            cx.variables.link_mtu = link_mtu;
        }
        if !config.nd.redirects {
            self.nd.redirects = Redirects::default();
        }
        if old.host != config.host || old.address_mode != config.address_mode {
            // Routers are solicited again, so that their advertisements are processed under the new
            // settings.
            self.nd.rs_sender = RsSender::default();
        }
        if old.is_uplink() != config.is_uplink() {
            cx.variables = Variables::new(&config, cx.role);
            self.addresses.sync_anycast(cx);
        }
        if !(cx.learns_from_routers() && config.host.accept_advertisements) {
            self.nd.learned = Learned::default();
            self.nd.neighbors.release_gateways();
        }
        let has_new_link_local = self.addresses.reconfigure(cx, &old);
        if has_new_link_local && self.is_disabled() {
            self.set_up(true);
        }
        self.reconcile();
        if old.extra_macs != config.extra_macs || old.proxy != config.proxy {
            self.nd.na_sender.announce_all(&mut self.cx);
        }
    }

    /// Applies what the interface inherits from the uplinks.
    pub fn inherit(&mut self, inherited: Arc<Inherited>) {
        self.cx.inherited = inherited;
        self.addresses.sync_delegated(&mut self.cx);
        self.reconcile();
    }

    /// Sends the final Router Advertisement, takes the link down, and forgets the addresses and
    /// everything that was learned.
    pub fn retire(&mut self) {
        self.nd.advertiser.end_subnets();
        self.nd.advertiser.stop(&mut self.cx);
        self.cx.inherited = Arc::default();
        self.carrier = false;
        self.set_up(false);
        self.dhcp.stop(&mut self.cx, &mut self.addresses);
        self.addresses.clear();
        self.nd.learned = Learned::default();
        self.nd.neighbors.release_gateways();
    }

    /// Restarts a link that has [retired](Self::retire), as a new link with `mac`.
    pub fn resume(&mut self, mac: Mac) {
        self.cx.mac = mac;
        self.cx.variables = Variables::new(&self.cx.config, self.cx.role);
        self.nd.advertiser = Advertiser::new();
        self.dhcp = DhcpClient::default();
        self.addresses.clear();
        self.addresses.configure(&mut self.cx);
    }

    /// Joins `group` on behalf of one socket.
    pub fn join(&mut self, group: Ipv6Addr) {
        *self.joined.entry(group).or_default() += 1;
        self.reconcile();
    }

    /// Undoes one [`Self::join`].
    pub fn leave(&mut self, group: Ipv6Addr) {
        self.joined.entry(group).and_modify(|sockets| *sockets -= 1);
        self.joined.retain(|_, sockets| *sockets > 0);
        self.reconcile();
    }

    /// Runs the timers that are due.
    pub fn expire(&mut self) {
        let cx = &mut self.cx;
        self.dhcp.expire(cx, &mut self.addresses);
        self.addresses.expire(cx);
        self.nd.expire(cx, &mut self.addresses);
        self.mld.expire(cx);
        cx.release_log();
    }

    /// Completes the consequences of the last change. It runs every time before the lock is
    /// released.
    pub(super) fn settle(&mut self) {
        if self.addresses.has_changed() {
            self.reconcile();
        }
        let notice = std::mem::take(&mut self.nd.learned.dhcp_notice);
        self.dhcp.settle(&mut self.cx, &mut self.addresses, notice);
        let leases_changed = self.dhcp.take_changed();
        if leases_changed && !self.dhcp.prefixes().is_empty() {
            host::solicit_without_default_router(&mut self.nd, &mut self.cx);
        }
        if leases_changed || self.addresses.has_changed() {
            self.reconcile();
        }
        for router in self.nd.learned.routers.take_departed() {
            self.nd.redirects.forget_router(&self.cx, router);
            self.nd.neighbors.release_gateways();
        }
        host::monitor_uplink(&mut self.nd, &mut self.cx);
        for (source, neighbor, frame) in std::mem::take(&mut self.cx.unaddressed) {
            let waiting = |frame| PendingPacket {
                frame,
                worker: 0,
                ingress: None,
                is_from_link: true,
                trace: None,
            };
            match address_resolution::resolve(
                &mut self.nd.neighbors,
                &mut self.cx,
                neighbor,
                Prompt::NdMessage(source),
            ) {
                Ok(Some(mac)) => self.cx.send_frame(mac, frame),
                Ok(None) => self.nd.neighbors.enqueue(&mut self.cx, neighbor, waiting(frame)),
                Err(reason) => waiting(frame).count_dropped(&self.cx, neighbor, reason),
            }
        }
    }

    /// Updates everything that depends on the addresses, the role and the link state.
    fn reconcile(&mut self) {
        if self.cx.up && self.addresses.hardware_address_is_duplicate() {
            self.cx.warn(format_args!("IPv6 is off: another node seems to have the same MAC"));
            self.set_up(false);
        }
        let assigned = self.addresses.take_changes();
        let cx = &mut self.cx;
        let had_link_local = cx.link_local.is_some();
        cx.link_local = self.addresses.link_local();
        cx.source = cx.link_local.or_else(|| self.addresses.any_source());
        cx.publish_addresses(self.addresses.usable(), self.addresses.retained());
        cx.publish_link_state();
        if cx.up {
            let groups = self.groups(Addresses::joined);
            // Routers ignore MLD reports from `::`, so the groups are reported again once there is
            // a link-local address (RFC 3590 §4).
            let again = !had_link_local && self.cx.link_local.is_some();
            self.mld.set_groups(&mut self.cx, groups, again);
        }
        let cx = &mut self.cx;
        for address in assigned {
            self.nd.na_sender.announce_new(cx, address);
        }
        self.dhcp.interface_changed();
        self.nd.rs_sender.update(cx);
        self.nd.advertiser.update(cx, self.addresses.prefixes_of(AddressOrigin::Static));
        cx.shared.interface_changed(cx.id);
    }

    /// Returns the groups that are needed for the addresses that `which` selects, for the role and
    /// for sockets. The all-nodes group is left out.
    fn groups(&self, which: fn(&Addresses) -> Vec<Ipv6Addr>) -> BTreeSet<Ipv6Addr> {
        let listed = self.cx.config.proxy.iter().filter(|it| it.length() >= SHORTEST_JOINED_PREFIX);
        let proxied = listed.flat_map(|prefix| {
            let first = prefix.address().to_bits();
            (0..1 << (128 - prefix.length())).map(move |host| Ipv6Addr::from_bits(first + host))
        });
        let solicited = which(&self.addresses).into_iter().chain(proxied);
        let routers = self.cx.is_router().then_some(ALL_ROUTERS);
        let servers = DhcpServer::is_enabled(&self.cx).then_some(sixhop_dhcp::wire::ALL_SERVERS);
        let joined = self.joined.keys().copied().filter(|group| *group != ALL_NODES);
        solicited.map(address::solicited_node).chain(routers).chain(servers).chain(joined).collect()
    }

    fn proxies_many(&self) -> bool {
        self.cx.config.proxy.iter().any(|prefix| prefix.length() < SHORTEST_JOINED_PREFIX)
    }

    /// Returns whether packets for `group` are accepted. For a tentative address, that is so even
    /// before its group is reported (RFC 4862 §5.4.2).
    pub fn listens_to(&self, group: Ipv6Addr) -> bool {
        group == ALL_NODES
            || self.mld.is_member(group)
            || (SOLICITED_NODES.contains(group)
                && (self.proxies_many() || self.addresses.is_solicited_in(group)))
    }

    pub fn receive_filter(&self) -> ReceiveFilter {
        let groups = self.groups(Addresses::all).into_iter().chain([ALL_NODES]);
        ReceiveFilter {
            unicast: [&[self.cx.mac], &self.cx.config.extra_macs[..]].concat(),
            multicast: groups.map(Mac::of_group).collect(),
            all_multicast: self.proxies_many(),
        }
    }
}

impl Deadline for Link {
    fn deadline(&self) -> Instant {
        if !self.cx.outputs.is_empty() {
            return Instant::START;
        }
        let parts: [&dyn Deadline; _] = [&self.addresses, &self.nd, &self.mld, &self.dhcp];
        let logs = self.cx.log_limits.iter().map(|limit| limit.deadline());
        parts.iter().map(|part| part.deadline()).chain(logs).fold(Instant::NEVER, Instant::min)
    }
}
