//! Which subnets, addresses and routes follow from a delegated prefix.

use sixhop_proto::report::{RouteKind, RouteOrigin};

use super::*;

#[test]
fn each_inside_interface_gets_its_own_subnet() {
    let mut home = Home::new();
    let own = home.addresses(home.edge, AddressOrigin::Delegated);
    let own: Vec<_> = own.iter().map(|it| (&*it.interface, it.address, it.prefix_length)).collect();
    assert_eq!(own, [("eth1", ip("2001:db8:0:101::1"), 64), ("eth2", ip("2001:db8:0:102::1"), 64)]);
    assert_eq!(home.subnets()[0].prefix, Some(parse(OLD_LAN)));
    assert!(home.host_reaches_the_provider());
    let guest = address_in(&home, home.guest, "2001:db8:0:102::/64").unwrap().address;
    assert!(home.net.ping(home.host, guest));
}

#[test]
fn the_router_reaches_the_provider_without_an_address_on_the_uplink() {
    let mut home = Home::new();
    assert!(home.net.ping(home.edge, ip(FAR)));
}

#[test]
fn the_unused_part_of_the_prefix_is_unreachable() {
    let mut config = edge_config();
    config.interfaces[0].inbound = Inbound::All;
    let mut home = Home::with(config, Provider::delegating(OLD));
    let route = home.route(OLD).unwrap();
    assert_eq!((route.kind, route.origin), (RouteKind::Unreachable, RouteOrigin::Delegated));
    home.net.ping_from(home.gateway, None, ip("2001:db8:0:1ff::9"), 8).unwrap();
    let sent = home.watch(secs(1)).by(home.edge);
    assert!(sent.of(ECHO_REQUEST).is_empty());
    assert_eq!(sent.errors().one().error(), Error::NO_ROUTE);
}

#[test]
fn every_delegated_prefix_is_used() {
    let home = Home::with(edge_config(), Provider::delegating(&format!("{OLD} {NEW}")));
    let states = [OLD_LAN, NEW_LAN].map(|it| home.host_address(it));
    assert_eq!(states, [Some(AddressState::Preferred); 2]);
}

#[test]
fn a_single_64_serves_the_interface_with_subnet_0() {
    let config = router([uplink(), inside(0), inside(1)]);
    let mut home = Home::with(config, Provider::delegating(OLD_LAN));
    assert!(home.host_reaches_the_provider());
    assert_eq!(route_lifetime(&home.advertisement(), OLD_LAN), None);
    assert!(home.subnets()[1].problem.as_ref().unwrap().contains("only subnet 0"));
}

#[test]
fn a_subnet_that_cannot_be_had_is_reported_once_with_its_cause() {
    let (delegating, mut excluding) = (Provider::delegating, Provider::delegating(OLD));
    excluding.excluded = Some(parse("2001:db8:0:110::/64"));
    for (provider, other, cause) in [
        (delegating("2001:db8:0:100::/60"), inside(2), "a /60 has only the subnets 0 to 15"),
        (delegating("2001:db8:0:100::/80"), interface(""), "hosts need a /64"),
        (excluding, inside(2), "has excluded 2001:db8:0:110::/64"),
        (delegating(OLD), interface("2001:db8:0:110::1/64"), "is already on eth2"),
    ] {
        let mut home = Home::with(router([uplink(), inside(16), other]), provider);
        home.stack(home.edge).renew_dhcp(home.now(), InterfaceId(WAN.into()));
        assert_eq!(router_lifetime(&home.advertisement()), 0);
        assert!(home.addresses(home.host, AddressOrigin::Slaac).is_empty());
        assert!(home.subnets()[0].problem.as_ref().unwrap().contains(cause), "{cause}");
        assert_eq!(home.log(home.edge).matches(cause).count(), 1, "{}", home.log(home.edge));
    }
}

#[test]
fn a_subnet_that_does_not_fit_leaves_the_others_working() {
    let config = router([uplink(), inside(1), inside(16)]);
    let mut home = Home::with(config, Provider::delegating("2001:db8:0:100::/60"));
    assert!(home.host_reaches_the_provider());
}

fn advertise_the_lans_subnet(config: &mut AdvertiseConfig) {
    config.prefix = Some(vec![AdvertisedPrefix::new(parse(OLD_LAN))]);
}

#[test]
fn a_subnet_that_numbers_the_providers_link_is_not_assigned() {
    let mut home = Home::with(edge_config(), Provider::delegating(""));
    home.change_gateway(advertise_the_lans_subnet);
    home.renumber(OLD);
    home.run(secs(10));
    assert!(home.subnets()[0].problem.as_ref().unwrap().contains("is already on eth0"));
    home.kill();
    home.start(edge_config());
    home.run(secs(20));
    assert_eq!(home.host_address(OLD_LAN), None);
}

#[test]
fn an_advertisement_on_the_uplink_cannot_take_a_subnet_that_is_in_use() {
    let mut home = Home::new();
    home.change_gateway(advertise_the_lans_subnet);
    assert_eq!(home.subnets()[0].prefix, Some(parse(OLD_LAN)));
    assert_eq!(home.route(OLD_LAN).unwrap().paths[0].interface, "eth1");
    home.kill();
    home.start(edge_config());
    home.run(secs(20));
    assert_eq!(home.host_address(OLD_LAN), Some(AddressState::Preferred));
    assert!(home.host_reaches_the_provider());
}

#[test]
fn a_thousand_interfaces_follow_a_renumbering() {
    let mut net = Net::new(1);
    let links: Vec<_> = (0..=1000).map(|_| net.link()).collect();
    let provider = net.add_provider(links[0], Provider::delegating("2001:db8:1::/48"));
    add_gateway(&mut net, links[0], advertising("fe80::a"));
    let interfaces: Vec<_> = [uplink()].into_iter().chain((1..=1000).map(inside)).collect();
    let edge = net.add(router(interfaces), &links);
    net.watch(secs(10));
    net.provider(provider).renumber("2001:db8:2::/48");
    net.stack(edge).renew_dhcp(net.now(), InterfaceId(0));

    let mut untold: std::collections::BTreeSet<_> = (1..=1000).collect();
    for it in net.watch(secs(4)).by(edge).of(ROUTER_ADVERTISEMENT).iter() {
        let [old, new] =
            [1, 2].map(|n| lifetimes(it, &format!("2001:db8:{n}:{:x}::/64", it.interface)));
        if (old, new) == (Some((0, 0)), Some((2700, 5400))) {
            untold.remove(&it.interface);
        }
    }
    assert!(untold.is_empty(), "{untold:?}");
    assert_eq!(net.addresses(edge, AddressOrigin::Delegated).len(), 1000);
}
