//! What an uplink learns from Router Advertisements, and how that joins the RIB.

use sixhop_proto::{
    report::RouteOrigin,
    route::{Route, TableError},
};

use super::*;

#[test]
fn an_uplink_solicits_from_its_link_local_address_after_dad() {
    let mut node = SingleNode::starting(edge_config());
    let traffic = node.watch(secs(4)).such_that(|it| it.interface == FIRST);
    let solicitation = traffic.of(ROUTER_SOLICITATION)[0].clone();
    assert_eq!(solicitation.source(), ip("fe80::1"));
    assert!(solicitation.at >= traffic.soliciting(ip("fe80::1")).one().at + secs(1));
}

#[test]
fn an_uplink_does_not_answer_a_router_solicitation() {
    let mut edge = Edge::connected(edge_config());
    let neighbor = edge.peer_on(FIRST, "fe80::77");
    edge.receive_on(FIRST, neighbor.nd(ALL_ROUTERS, Body::RouterSolicitation, &[]));
    assert_eq!(edge.counter("router_solicitations_in"), 1);
    assert!(edge.watch(secs(700)).of(ROUTER_ADVERTISEMENT).is_empty());
}

#[test]
fn a_learned_default_route_is_used_by_the_fast_path() {
    let mut edge = Edge::new();
    assert_eq!(edge.egress(HOST, FAR), None);
    edge.advertise(FIRST, 1800, &[]);
    let sent = edge.forward_from(LAN, HOST, FAR).of(ECHO_REQUEST).one();
    assert_eq!((sent.interface, sent.to_mac()), (FIRST, edge.provider(FIRST).mac));
    assert!(edge.takes_fast_path(HOST, FAR));
}

#[test]
fn an_uplink_forwards_to_the_inside() {
    let mut edge = Edge::connected(edge_config());
    edge.known_peer(LAN, HOST);
    assert_eq!(edge.forward_from(FIRST, FAR, HOST).of(ECHO_REQUEST).one().interface, LAN);
}

#[test]
fn a_learned_route_is_listed_with_its_remaining_lifetime() {
    let mut edge = Edge::new();
    edge.advertise(FIRST, 100, &[]);
    edge.run(secs(60));
    edge.advertise(FIRST, 500, &[]);
    let route = edge.route("::/0").unwrap();
    assert_eq!((route.origin, route.metric), (RouteOrigin::Advertised, Some(1024)));
    assert!(matches!(route.expires_seconds, Some(499..=500)), "{route:?}");
}

#[test]
fn a_learned_route_ends_with_its_lifetime() {
    let mut edge = Edge::new();
    edge.advertise(FIRST, 1800, &[route_option("2001:db8:f000::/36", Preference::Medium, 30)]);
    edge.run(secs(29));
    assert!(edge.route("2001:db8:f000::/36").is_some());
    edge.run(secs(1));
    assert!(edge.route("2001:db8:f000::/36").is_none());
}

#[test]
fn an_uplink_configures_an_address_that_the_node_uses() {
    let mut edge = Edge::new();
    edge.advertise(FIRST, 1800, &[prefix_option("2001:db8:a::/64", "LA", 900, 600)]);
    edge.run(START_UP);
    let own = edge.own(AddressOrigin::Slaac)[0].address;
    assert_eq!(edge.send_to(FAR).of(ECHO_REQUEST).one().source(), own);
    let reply = edge.forward_from(FIRST, FAR, &own.to_string()).of(ECHO_REPLY).one();
    assert_eq!(reply.interface, FIRST);
}

#[test]
fn only_a_prefix_with_the_l_flag_is_on_link() {
    let mut edge = Edge::new();
    let prefixes = [("2001:db8:a::/64", "L"), ("2001:db8:b::/64", "A")];
    edge.advertise(FIRST, 1800, &prefixes.map(|(it, flags)| prefix_option(it, flags, 900, 600)));
    let neighbor = "2001:db8:a::9";
    assert_eq!(
        edge.forward_from(LAN, HOST, neighbor).soliciting(ip(neighbor)).one().interface,
        FIRST
    );
    let sent = edge.forward_from(LAN, HOST, "2001:db8:b::9").of(ECHO_REQUEST).one();
    assert_eq!(sent.to_mac(), edge.provider(FIRST).mac);
}

#[test]
fn the_advertised_mtu_limits_forwarded_packets() {
    let mut edge = Edge::new();
    edge.advertise(FIRST, 1800, &[NdOption::Mtu(1492)]);
    let host = edge.known_peer(LAN, HOST);
    assert_eq!(edge.receive(host.echo(ip(FAR), &[0; 1444])).of(ECHO_REQUEST).len(), 1);
    let error = edge.receive(host.echo(ip(FAR), &[0; 1445])).errors().one().error();
    assert_eq!(error, Error::too_big(1492));
}

#[test]
fn an_uplink_reports_its_name_servers() {
    let mut edge = Edge::new();
    let servers = vec![ip("2001:db8:a::53")];
    edge.advertise(FIRST, 1800, &[NdOption::DnsServers { servers, lifetime: Lifetime(60) }]);
    assert_eq!(edge.host_state().dns[0].value, ip("2001:db8:a::53"));
}

#[test]
fn an_uplink_ignores_redirects() {
    let mut edge = Edge::connected(edge_config());
    edge.send_to(FAR);
    let redirect = Body::Redirect { target: ip("fe80::bad"), destination: ip(FAR) };
    let frame = edge.provider(FIRST).nd(ip("fe80::1"), redirect, &[]);
    edge.receive_on(FIRST, frame);
    assert_eq!(edge.counter("nd_ignored"), 1);
    assert_eq!(edge.first_hop(FAR), Some(edge.provider(FIRST).mac));
}

#[test]
fn an_inside_interface_learns_nothing() {
    let mut edge = Edge::new();
    edge.advertise(LAN, 1800, &[]);
    assert_eq!(edge.route("::/0"), None);
}

#[test]
fn learned_routes_rank_by_metric_among_the_others() {
    let origin_with = |is_static, metric, uplink_metric| {
        let mut edge = Edge::connected(with(edge_config(), |it| {
            it.interfaces[1].uplink.as_mut().unwrap().metric = uplink_metric;
        }));
        let other = vec![Route { metric, ..route("::/0", LAN, &["fe80::9"]) }];
        match is_static {
            true => edge.add_routes(other),
            false => {
                _ = edge.change(|it, now| it.set_kernel_routes(now, vec![(parse("::/0"), other)]))
            }
        }
        edge.route("::/0").unwrap().origin
    };
    assert_eq!(origin_with(true, None, 5), RouteOrigin::Static);
    assert_eq!(origin_with(true, Some(1024), 1024), RouteOrigin::Static);
    assert_eq!(origin_with(true, Some(2000), 1024), RouteOrigin::Advertised);
    assert_eq!(origin_with(false, Some(32), 1024), RouteOrigin::Kernel);
    assert_eq!(origin_with(false, Some(1024), 1024), RouteOrigin::Kernel);
    assert_eq!(origin_with(false, Some(32), 20), RouteOrigin::Advertised);
}

#[test]
fn a_command_cannot_remove_a_learned_route() {
    let mut edge = Edge::connected(edge_config());
    let result = edge.change(|stack, now| stack.remove_route(now, parse("::/0")));
    assert_eq!(result, Err(TableError::Advertised(parse("::/0"))));
}

#[test]
fn an_advertisement_cannot_capture_an_inside_prefix() {
    let mut edge = Edge::new();
    edge.known_peer(LAN, HOST);
    edge.known_peer(LAN, "fe80::9");
    let options = [
        prefix_option("2001:db8:1::/64", "L", 900, 600),
        prefix_option("2001:db8:1::/120", "L", 900, 600),
        route_option("2001:db8:1::7/128", Preference::High, 900),
        route_option("2001:db8:2:5::/64", Preference::High, 900),
    ];
    edge.advertise(FIRST, 1800, &options);
    // This prefix becomes an inside one only after it has been advertised.
    edge.add_routes([route("2001:db8:2::/48", LAN, &["fe80::9"])]);
    for inside in [HOST, "2001:db8:2:5::1"] {
        assert_eq!(edge.forward_from(SECOND, FAR, inside).of(ECHO_REQUEST).one().interface, LAN);
    }
    assert!(edge.route("2001:db8:1::/64").unwrap().standby.is_empty());
    assert!(edge.logged().contains("advertises 2001:db8:1::/120, which is inside"));
}

#[test]
fn only_an_on_link_prefix_may_lie_in_a_delegated_prefix() {
    let mut edge = Edge::new();
    let delegated = [(parse("2001:db8:100::/56"), id(FIRST))];
    edge.change(|stack, now| stack.set_delegated_prefixes(now, &delegated, &[]));
    let link = prefix_option("2001:db8:100:ff::/64", "L", 900, 600);
    edge.advertise(FIRST, 0, &[link, route_option("2001:db8:100::/60", Preference::High, 900)]);
    let learned = edge.routes().into_iter().filter(|it| it.origin == RouteOrigin::Advertised);
    assert_eq!(Vec::from_iter(learned.map(|it| it.prefix)), [parse("2001:db8:100:ff::/64")]);
}

#[test]
fn an_advertisement_flood_leaves_the_provider_in_use() {
    let mut edge = Edge::connected(edge_config());
    edge.egress(HOST, FAR);
    edge.run_with(8, &[FIRST]);
    let header = RouterAdvertisement { preference: Preference::High, ..Peer::router_header(9000) };
    for number in 1..1000 {
        let route =
            |it| route_option(&format!("3fff:{number:x}:{it:x}::/48"), Preference::High, 9000);
        let forger = edge.peer_on(FIRST, &format!("fe80::bad:{number:x}"));
        edge.receive_on(
            FIRST,
            forger.advertise_router(header, &Vec::from_iter((0..20).map(route))),
        );
        edge.run(millis(5));
        assert!(number % 100 != 0 || edge.routes().len() < 16 * 20 + 10);
    }
    let sent = edge.forward_from(LAN, HOST, FAR).of(ECHO_REQUEST).one();
    assert_eq!(sent.to_mac(), edge.provider(FIRST).mac);
}

#[test]
fn a_flapping_router_changes_the_rib_ten_times_a_second_at_most() {
    let mut edge = Edge::new();
    let (provider, mut changes, mut had_route) = (edge.provider(FIRST), 0, false);
    for number in 0..1000 {
        let header = Peer::router_header(if number % 7 < 3 { 0 } else { 600 });
        edge.receive_on(FIRST, provider.advertise_router(header, &[]));
        edge.run(millis(1));
        let has_route = edge.has_default_route();
        changes += usize::from(std::mem::replace(&mut had_route, has_route) != has_route);
    }
    assert!((5..=10).contains(&changes), "{changes}");
    edge.run(millis(100));
    assert!(edge.has_default_route());
}

#[test]
fn an_interface_that_stops_being_an_uplink_forgets_its_routes() {
    let mut edge = Edge::connected(edge_config());
    edge.change(|stack, now| {
        stack.reconfigure(now, id(FIRST), with(interface("fe80::1"), |it| it.name = "eth1".into()));
        stack.reconcile_interfaces(now);
    });
    assert_eq!(edge.egress(HOST, FAR), Some(SECOND));
    edge.change(|stack, now| stack.remove_interfaces(now, &[id(SECOND)]));
    assert_eq!(edge.route("::/0"), None);
}

#[test]
fn an_interface_that_becomes_an_uplink_solicits() {
    let mut node = SingleNode::router();
    node.change(|stack, now| stack.reconfigure(now, ETH1, uplink()));
    assert_eq!(node.watch(secs(2)).of(ROUTER_SOLICITATION).one().interface, 1);
}
