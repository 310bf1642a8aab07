//! Standby routes take over when a link or a gateway fails, and yield when it recovers.

use sixhop_proto::{
    Envelope, report,
    route::{Path, Route, Target},
};

use crate::prelude::*;

const FAR: &str = "fd09::1";
const ETH2: InterfaceId = InterfaceId(2);

fn with_metric(metric: u32, route: Route) -> Route {
    Route { metric: Some(metric), ..route }
}

/// A router with a host on eth0, and a provider on each of eth1 and eth2. Both providers are real
/// nodes with the address fe80::9.
struct Site {
    net: Net,
    router: NodeId,
    providers: [NodeId; 2],
    host: Peer,
}

impl Site {
    fn new(routes: impl Into<Vec<Route>>) -> Self {
        let mut net = Net::new(1);
        let links = [(); 3].map(|()| net.link());
        let interfaces = ["fe80::1 fd00:1::1/64", "fe80::1", "fe80::1"].map(interface);
        let id = net.add(router(interfaces), &links);
        let providers = [1, 2].map(|at| net.add(host([interface("fe80::9")]), &[links[at]]));
        let host = Peer::new("fd00:1::7", net.mac(id, 0));
        assert!(net.stack(id).add_neighbor(net.now(), ETH0, host.address, host.mac));
        net.stack(id).add_routes(net.now(), routes.into()).unwrap();
        net.watch(START_UP);
        Self { net, router: id, providers, host }
    }

    fn with_two_defaults() -> Self {
        let default = |interface| route("::/0", interface, &["fe80::9"]);
        Self::new([with_metric(200, default(2)), with_metric(100, default(1))])
    }

    /// Sends `frame` from the host, and returns the interface through which it leaves within 100 ms.
    fn egress_of(&mut self, frame: Vec<u8>) -> Option<u16> {
        self.net.feed_worker(self.router, 0, 0, vec![frame]);
        let sent = self.net.watch(secs(1) / 10).by(self.router);
        sent.such_that(|it| it.destination() == ip(FAR)).last().map(|it| it.interface)
    }

    fn egress(&mut self) -> Option<u16> {
        self.egress_of(self.host.echo(ip(FAR), &[]))
    }

    /// Sends ten packets a second, and returns their egress interfaces without repetitions.
    fn egresses_for(&mut self, seconds: usize) -> Vec<Option<u16>> {
        let mut egresses: Vec<_> = (0..10 * seconds).map(|_| self.egress()).collect();
        egresses.dedup();
        egresses
    }

    fn own_egress(&mut self) -> u16 {
        self.net.ping_from(self.router, None, ip(FAR), 8).unwrap();
        self.net.watch(secs(1) / 10).by(self.router).of(ECHO_REQUEST).one().interface
    }

    fn set_carrier(&mut self, interface: u16, up: bool) {
        self.net.set_link(self.router, interface, |link| link.up = up);
    }

    fn set_silent(&mut self, provider: usize, silent: bool) {
        let (node, link) =
            (self.providers[provider], self.net.link_of(self.providers[provider], 0));
        self.net.faults(link).mute = Vec::from_iter(silent.then_some(node));
    }

    fn route(&self) -> report::Route {
        self.net.stack(self.router).route_to(self.net.now(), ip(FAR)).unwrap()
    }
}

#[test]
fn the_standby_route_takes_the_next_packet_after_a_carrier_loss() {
    let mut site = Site::with_two_defaults();
    assert_eq!(site.egresses_for(1), [Some(1)]);
    site.set_carrier(1, false);
    assert_eq!(site.egresses_for(1), [Some(2)]);
}

#[test]
fn traffic_returns_with_the_carrier_without_losing_a_packet() {
    let mut site = Site::with_two_defaults();
    site.set_carrier(1, false);
    site.egress();
    site.set_carrier(1, true);
    assert_eq!(site.egresses_for(5), [Some(2), Some(1)]);
}

#[test]
fn the_standby_route_takes_over_from_a_silent_gateway() {
    let mut site = Site::with_two_defaults();
    site.egress();
    site.set_silent(0, true);
    assert_eq!(site.egresses_for(54), [Some(1), Some(2)]);
}

#[test]
fn traffic_returns_to_a_gateway_that_answers_again() {
    let mut site = Site::with_two_defaults();
    site.set_silent(0, true);
    assert_eq!(site.egresses_for(10).last(), Some(&Some(2)));
    site.set_silent(0, false);
    assert_eq!(site.egresses_for(4), [Some(2), Some(1)]);
}

#[test]
fn packets_in_the_slow_path_probe_a_dead_gateway_too() {
    let mut site = Site::with_two_defaults();
    site.set_silent(0, true);
    site.egresses_for(10);
    site.set_silent(0, false);
    // The fast path does not look up a packet whose hop limit is about to run out.
    for _ in 0..40 {
        site.egress_of(site.host.raw(ip(FAR), 253, 1, &[]));
    }
    assert_eq!(site.route().metric, Some(100));
}

#[test]
fn the_nodes_own_packets_fail_over_too() {
    let mut site = Site::with_two_defaults();
    assert_eq!(site.own_egress(), 1);
    site.set_carrier(1, false);
    assert_eq!(site.own_egress(), 2);
    site.set_carrier(1, true);
    site.net.watch(START_UP);
    assert_eq!(site.own_egress(), 1);
}

#[test]
fn a_packet_that_is_bound_to_the_standby_link_takes_the_standby_route() {
    let mut site = Site::with_two_defaults();
    let (destination, protocol) = (ip(FAR), protocol::ICMP);
    let envelope = Envelope { source: None, destination, zone: Some(ETH2), protocol };
    let mut message = [ECHO_REQUEST, 0, 0, 0, 0, 0, 0, 0];
    let sent = site
        .net
        .with_worker(site.router, 0, |it, now, out| it.send(now, envelope, &mut message, out));
    assert_eq!(sent, Ok(()));
    assert_eq!(site.net.watch(secs(1)).by(site.router).of(ECHO_REQUEST).one().interface, 2);
}

#[test]
fn of_two_dead_routes_the_one_with_carrier_is_tried() {
    let mut site = Site::with_two_defaults();
    site.set_carrier(1, false);
    site.set_silent(1, true);
    assert_eq!(site.egresses_for(15).last(), Some(&None));
    site.set_silent(1, false);
    assert_eq!(site.egresses_for(2).last(), Some(&Some(2)));
}

#[test]
fn a_prefix_without_a_live_route_does_not_leak_through_the_default_route() {
    let mut site = Site::new([route("fd09::/16", 1, &["fe80::9"]), route("::/0", 2, &["fe80::9"])]);
    site.set_carrier(1, false);
    let answer = site.net.feed(site.router, 0, site.host.echo(ip(FAR), &[])).one();
    assert_eq!(answer.error(), Error::ADDRESS_UNREACHABLE);
}

#[test]
fn a_route_that_drops_packets_can_stand_by() {
    let last_resort = with_metric(u32::MAX, Route::new(parse("::/0"), Target::Prohibit));
    let mut site = Site::new([last_resort, route("::/0", 1, &["fe80::9"])]);
    assert_eq!(site.egress(), Some(1));
    site.set_carrier(1, false);
    let answer = site.net.feed(site.router, 0, site.host.echo(ip(FAR), &[])).one();
    assert_eq!(answer.error(), Error::PROHIBITED);
}

#[test]
fn an_ecmp_route_is_alive_while_one_of_its_paths_is() {
    let paths = [ETH1, ETH2].map(|id| Path::via(id, ip("fe80::9")));
    let ecmp = with_metric(1, Route::new(parse("::/0"), Target::Via(paths.into())));
    let mut site = Site::new([ecmp, with_metric(2, Route::new(parse("::/0"), Target::Blackhole))]);
    for (down, up) in [(1, 2), (2, 1)] {
        site.set_carrier(up, true);
        site.net.watch(START_UP);
        site.set_carrier(down, false);
        assert_eq!(site.egress(), Some(up));
    }
    site.set_carrier(1, false);
    assert_eq!(site.route().kind, report::RouteKind::Blackhole);
}

#[test]
fn a_static_route_stands_in_for_a_connected_one() {
    let mut site = Site::new([route("fd09::/64", 2, &["fe80::9"])]);
    let (stack, now) = (site.net.stack(site.router), site.net.now());
    assert!(stack.add_address(now, ETH1, parse("fd09::2/64")));
    assert_eq!(site.route().origin, report::RouteOrigin::Connected);
    site.set_carrier(1, false);
    assert_eq!(site.egress(), Some(2));
}

#[test]
fn the_report_has_the_active_route_with_the_others_beside_it() {
    let mut site = Site::with_two_defaults();
    let summary = |it: &report::Route| (it.metric.unwrap(), it.active, it.paths[0].alive);
    let both = |it: report::Route| [summary(&it), summary(&it.standby[0])];
    assert_eq!(both(site.route()), [(100, true, true), (200, false, true)]);
    site.set_carrier(1, false);
    assert_eq!(both(site.route()), [(200, true, true), (100, false, false)]);
}

#[test]
fn explain_gives_the_reason_for_the_active_route() {
    let mut site = Site::with_two_defaults();
    let reasons = |site: &Site| {
        let it = site.net.stack(site.router).explain_local(site.net.now(), None, ip(FAR), None);
        let other = &it.other_routes[0];
        (it.next_hop.unwrap().why.name, other.metric.unwrap(), other.lost_to.name.clone())
    };
    assert_eq!(reasons(&site), ("gateway".into(), 200, "metric".into()));
    site.set_carrier(1, false);
    assert_eq!(reasons(&site), ("standby".into(), 100, "alive".into()));
}
