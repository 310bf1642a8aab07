//! Which of two uplinks carries the traffic.

use super::*;

#[test]
fn the_first_of_two_equal_uplinks_is_used() {
    let mut edge = Edge::new();
    edge.advertise(SECOND, 1800, &[]);
    assert_eq!(edge.egress(HOST, FAR), Some(SECOND));
    edge.advertise(FIRST, 1800, &[]);
    assert_eq!(edge.egress(HOST, FAR), Some(FIRST));
}

fn prefer(edge: &mut Edge, uplink: u16, router: Peer) {
    let header = RouterAdvertisement { preference: Preference::High, ..Peer::router_header(1800) };
    edge.advertise_as(uplink, router, header, &[]);
}

#[test]
fn router_preference_decides_between_equal_metrics() {
    let mut edge = Edge::connected(edge_config());
    let preferred = edge.peer_on(SECOND, "fe80::b");
    prefer(&mut edge, SECOND, preferred);
    assert_eq!(edge.forward_from(LAN, HOST, FAR).of(ECHO_REQUEST).one().to_mac(), preferred.mac);
}

#[test]
fn the_metric_outranks_router_preference() {
    let mut edge = Edge::connected(with(edge_config(), |it| {
        it.interfaces[2].uplink.as_mut().unwrap().metric = 100;
    }));
    let provider = edge.provider(FIRST);
    prefer(&mut edge, FIRST, provider);
    assert_eq!(edge.egress(HOST, FAR), Some(SECOND));
}

#[test]
fn the_second_uplink_stands_in_while_the_first_has_no_link() {
    let mut edge = Edge::connected(edge_config());
    edge.change_link(FIRST, |link| link.up = false);
    assert_eq!(edge.egress(HOST, FAR), Some(SECOND));
    edge.change_link(FIRST, |link| link.up = true);
    edge.run(START_UP);
    edge.advertise(FIRST, 1800, &[]);
    assert_eq!(edge.egress(HOST, FAR), Some(FIRST));
}

#[test]
fn the_second_uplink_stands_in_while_the_first_has_no_router_lifetime() {
    for lifetime in [0, 20] {
        let mut edge = Edge::connected(edge_config());
        edge.advertise(FIRST, lifetime, &[]);
        edge.run(secs(lifetime.into()));
        assert_eq!(edge.egress(HOST, FAR), Some(SECOND));
        edge.advertise(FIRST, 1800, &[]);
        assert_eq!(edge.egress(HOST, FAR), Some(FIRST));
    }
}

#[test]
fn the_second_uplink_stands_in_while_the_first_router_is_unreachable() {
    let mut edge = Edge::connected(edge_config());
    assert_eq!(edge.egress(HOST, FAR), Some(FIRST));
    edge.run_with(10, &[SECOND]);
    assert_eq!(edge.egress(HOST, FAR), Some(SECOND));
    edge.run_with(5, &[FIRST, SECOND]);
    assert_eq!(edge.egress(HOST, FAR), Some(FIRST));
}

#[test]
fn the_default_route_recovers_without_traffic() {
    let mut edge = Edge::new();
    assert!(!edge.has_default_route());
    edge.advertise(FIRST, 1800, &[]);
    edge.egress(HOST, FAR);
    assert!(edge.has_default_route());
    edge.run_with(600, &[]);
    assert!(!edge.has_default_route());
    edge.run_with(5, &[FIRST]);
    assert!(edge.has_default_route());
}

#[test]
fn a_static_default_route_recovers_without_traffic() {
    let mut edge = Edge::new();
    let default = route("::/0", FIRST, &["fe80::a1"]);
    edge.change(|stack, now| stack.add_routes(now, vec![default]).unwrap());
    edge.egress(HOST, FAR);
    edge.run_with(600, &[]);
    assert!(!edge.has_default_route());
    edge.run_with(5, &[FIRST]);
    assert!(edge.has_default_route());
}

#[test]
fn a_dead_router_is_probed_only_until_its_lifetime_ends() {
    let mut edge = Edge::new();
    let router = edge.provider(FIRST).address;
    edge.advertise(FIRST, 100, &[]);
    edge.egress(HOST, FAR);
    edge.run_with(60, &[]);
    assert!(!edge.watch(secs(30)).soliciting(router).is_empty());
    edge.run_with(30, &[]);
    assert!(edge.watch(secs(600)).soliciting(router).is_empty());
}

#[test]
fn a_dead_routers_specific_route_yields_to_a_shorter_prefix() {
    let mut edge = Edge::connected(edge_config());
    edge.advertise(SECOND, 1800, &[route_option("2001:db8:f000::/36", Preference::Low, 900)]);
    assert_eq!(edge.egress(HOST, FAR), Some(SECOND));
    edge.run_with(10, &[FIRST]);
    assert_eq!(edge.egress(HOST, FAR), Some(FIRST));
    edge.run_with(5, &[FIRST, SECOND]);
    assert_eq!(edge.egress(HOST, FAR), Some(SECOND));
}

#[test]
fn a_new_providers_router_replaces_the_old_one_after_a_link_change() {
    let mut edge = Edge::connected(edge_config());
    edge.change_link(FIRST, |link| link.up = false);
    edge.change_link(FIRST, |link| link.up = true);
    edge.run(START_UP);
    let new = edge.peer_on(FIRST, "fe80::b");
    edge.advertise_as(FIRST, new, Peer::router_header(1800), &[]);
    assert_eq!(edge.forward_from(LAN, HOST, FAR).of(ECHO_REQUEST).one().to_mac(), new.mac);
}

/// Advances the clock, and returns the number of Router Solicitations on the first uplink.
fn solicitations(edge: &mut Edge, seconds: u64) -> usize {
    edge.watch(secs(seconds)).of(ROUTER_SOLICITATION).such_that(|it| it.interface == FIRST).len()
}

#[test]
fn an_uplink_solicits_when_half_of_the_router_lifetime_has_passed() {
    let mut edge = Edge::new();
    for _ in 0..3 {
        edge.advertise(FIRST, 100, &[]);
        assert_eq!(solicitations(&mut edge, 49), 0);
    }
    assert_eq!(solicitations(&mut edge, 2), 1);
}

#[test]
fn an_uplink_solicits_when_its_default_route_is_withdrawn() {
    let mut edge = Edge::connected(edge_config());
    let withdrawal = edge.provider(FIRST).advertise_router(Peer::router_header(0), &[]);
    assert_eq!(edge.receive_on(FIRST, withdrawal).of(ROUTER_SOLICITATION).one().interface, FIRST);
}

#[test]
fn a_lease_ends_the_back_off_of_an_uplink_without_a_router() {
    let dhcp = Some(DhcpConfig { prefix_length: Some(56), ..DhcpConfig::default() });
    let mut edge = Edge(SingleNode::new(with(edge_config(), |it| it.interfaces[1].dhcp = dhcp)));
    solicitations(&mut edge, 20_000);
    let link = edge.link_of(edge.id, FIRST);
    edge.add_provider(link, Provider::delegating("2001:db8:100::/56"));
    edge.change(|stack, now| stack.renew_dhcp(now, id(FIRST)));
    assert!(solicitations(&mut edge, 15) >= 2);
}
