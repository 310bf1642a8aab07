//! What an uplink does in addition to a host: it reports its routes for the RIB, and keeps looking
//! for a default router.
//!
//! Workers never change the RIB, whose lock is held for long while a large table is loaded. The
//! uplink only records its routes and signals the change, and the management thread installs them.
//! The lifetimes stay here, so an advertisement that only renews them changes nothing in the RIB.

use std::{collections::BTreeSet, net::Ipv6Addr, time::Duration};

use super::Learned;
use crate::{
    base::{time::Instant, timer_queue::Deadline},
    config::Preference,
    link::Context,
    nd::{NeighborDiscovery, unreachability_detection},
    wire::{Prefix, nd_option::DomainName},
};

/// The most reports of one uplink per second. This bounds the work that a flood of advertisements
/// causes for the management thread.
const UPLINK_REPORT_RATE: u32 = 10;

/// A route or an on-link prefix that an uplink has learned.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct UplinkRoute {
    pub prefix: Prefix,
    /// `None` for an on-link prefix.
    pub router: Option<Ipv6Addr>,
    pub preference: Preference,
}

/// The state of an uplink on which the rest of the node depends.
#[derive(Default, PartialEq)]
struct Report {
    routes: Vec<UplinkRoute>,
    dead_gateways: Vec<Ipv6Addr>,
    dns: Vec<Ipv6Addr>,
    search: Vec<DomainName>,
}

/// Detects the changes of one uplink.
#[derive(Default)]
pub(crate) struct UplinkMonitor {
    reported: Report,
    /// When the last report was made.
    reported_at: Option<Instant>,
    /// The routing generation at the last check.
    generation: u64,
    /// Whether a check waits because of [`UPLINK_REPORT_RATE`].
    postponed: bool,
    /// The gateways of the default routes through this uplink, of any origin.
    default_gateways: Vec<Ipv6Addr>,
}

impl UplinkMonitor {
    /// Returns the routes for the RIB. Of equal routes for one prefix, the better comes first.
    pub fn routes(&self) -> &[UplinkRoute] {
        &self.reported.routes
    }

    /// Sets the gateways that the RIB's default routes have on this uplink.
    pub fn set_default_gateways(&mut self, gateways: Vec<Ipv6Addr>) {
        self.postponed |= gateways != self.default_gateways;
        self.default_gateways = gateways;
    }

    fn next_report(&self) -> Instant {
        self.reported_at
            .map_or(Instant::START, |at| at + Duration::from_secs(1) / UPLINK_REPORT_RATE)
    }
}

impl Deadline for UplinkMonitor {
    fn deadline(&self) -> Instant {
        if self.postponed { self.next_report() } else { Instant::NEVER }
    }
}

/// Acts on the changes of an uplink. It runs before the interface's lock is released.
pub(crate) fn monitor_uplink(nd: &mut NeighborDiscovery, cx: &mut Context) {
    let NeighborDiscovery { uplink, learned, neighbors, rs_sender, .. } = nd;
    if !cx.is_uplink() {
        *uplink = UplinkMonitor::default();
        return;
    }
    let generation = cx.shared.generation();
    let paths_changed = std::mem::replace(&mut uplink.generation, generation) != generation;
    if !(std::mem::take(&mut learned.touched) || paths_changed || uplink.postponed) {
        return;
    }
    // Without a default route the hosts send nothing that would trigger a probe (RFC 7084 G-5), so
    // an uplink probes its dead gateways unprompted. A gateway stays in the Neighbor Cache for a
    // while after its last route has gone, and is left alone then.
    let failed = neighbors.failed_gateways();
    let is_needed = |address| {
        uplink.default_gateways.contains(&address)
            || learned.routers.iter().any(|router| router.gateway.address == address)
    };
    for &(gateway, is_due) in &failed {
        if is_due && cx.up && is_needed(gateway) {
            unreachability_detection::note_use(neighbors, cx, gateway);
        }
    }
    uplink.postponed = cx.now < uplink.next_report();
    if uplink.postponed {
        return;
    }
    let report = Report {
        routes: routes(learned, cx),
        dead_gateways: failed.into_iter().map(|(gateway, _)| gateway).collect(),
        dns: learned.options.dns.freshest_first().map(|it| it.key).collect(),
        search: learned.options.search.freshest_first().map(|it| it.key.clone()).collect(),
    };
    if report == uplink.reported {
        return;
    }
    let has_default = |it: &Report| it.routes.iter().any(|it| it.prefix == Prefix::DEFAULT);
    if has_default(&uplink.reported) && !has_default(&report) {
        rs_sender.restart(cx);
    }
    (uplink.reported, uplink.reported_at) = (report, Some(cx.now));
    cx.shared.interface_changed(cx.id);
}

/// Solicits routers at once if the uplink has no live default router. Call it when a DHCPv6 server
/// has confirmed a prefix: the provider is back, or may advertise only to customers with a lease.
pub(crate) fn solicit_without_default_router(nd: &mut NeighborDiscovery, cx: &mut Context) {
    let routers = &nd.learned.routers;
    let is_default = |address| routers.default_route_of(address, cx.now).is_some();
    let mut gateways = routers.iter().map(|router| &router.gateway);
    if cx.is_uplink() && !gateways.any(|it| is_default(it.address) && !it.adjacency().is_dead()) {
        nd.rs_sender.restart(cx);
    }
}

fn routes(learned: &Learned, cx: &Context) -> Vec<UplinkRoute> {
    // An on-link prefix of length 0 would hide every default router.
    let prefixes = learned.options.prefixes.keys().filter(|it| cx.up && it.length() > 0);
    let on_link = |&prefix| UplinkRoute { prefix, router: None, preference: Preference::High };
    let (mut current, mut stale) = (Vec::from_iter(prefixes.map(on_link)), Vec::new());
    for router in learned.routers.iter().filter(|router| !router.avoided) {
        // The RIB never falls back on a shorter prefix, as RFC 4191 §3.2 requires for a dead
        // router. So only its default route stays.
        let is_alive = !router.gateway.adjacency().is_dead();
        for entry in router.routes().filter(|it| is_alive || it.key == Prefix::DEFAULT) {
            let (prefix, router) = (entry.key, Some(router.gateway.address));
            let route = UplinkRoute { prefix, router, preference: entry.value };
            if entry.freshness.current { current.push(route) } else { stale.push(route) }
        }
    }
    // The uplink may be on another network now. A route that has not been advertised again must not
    // outrank one that has.
    let renewed: BTreeSet<_> = current.iter().map(|route| route.prefix).collect();
    for route in stale.iter_mut().filter(|route| renewed.contains(&route.prefix)) {
        route.preference = Preference::Low;
    }
    [current, stale].concat()
}
