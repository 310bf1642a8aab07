//! What an edge router advertises, and when.

use super::*;

fn name_servers(home: &Home) -> (Vec<Ipv6Addr>, Vec<String>) {
    let learned = home.learned(home.host);
    let dns = learned.dns.into_iter().map(|it| it.value).collect();
    (dns, learned.search.into_iter().map(|it| it.value).collect())
}

fn lan_advertising(change: fn(&mut AdvertiseConfig)) -> Home {
    let config = router([uplink(), with_advertising(inside(1), change), inside(2)]);
    Home::with(config, Provider::delegating(OLD))
}

#[test]
fn the_lifetimes_of_a_long_lease_are_capped() {
    let advertisement = Home::new().advertisement();
    let expected = prefix_option(OLD_LAN, "LA", 5400, 2700);
    assert_eq!(information(&advertisement, OLD_LAN).map(NdOption::Prefix), Some(expected));
    assert_eq!(route_lifetime(&advertisement, OLD), Some(5400));
}

#[test]
fn the_caps_leave_room_for_a_long_interval() {
    let mut home = lan_advertising(|it| *it = AdvertiseConfig::new(secs(2 * HOUR)));
    for _ in 0..48 {
        home.watch(secs(HOUR / 2));
        assert_eq!(home.host_address(OLD_LAN), Some(AddressState::Preferred));
    }
}

#[test]
fn the_wildcard_table_sets_the_flags_and_shorter_lifetimes() {
    let mut home = lan_advertising(|it| {
        let (preferred_lifetime, own) =
            (Lifetime(900), AdvertisedPrefix::new(AdvertisedPrefix::OWN));
        it.prefix = Some(vec![AdvertisedPrefix { on_link: false, preferred_lifetime, ..own }]);
    });
    let expected = prefix_option(OLD_LAN, "A", 5400, 900);
    assert_eq!(information(&home.advertisement(), OLD_LAN).map(NdOption::Prefix), Some(expected));
    assert!(!information(&home.renumber(NEW)[0], OLD_LAN).unwrap().on_link);
}

#[test]
fn no_advertised_lifetime_outlasts_the_lease() {
    let provider = leasing_for(2000, 4000);
    let mut home = Home::with(edge_config(), provider);
    let leased = home.provider().received.last().unwrap().0 + millis(1);
    home.provider().away = true;
    let advertisements = home.advertisements(secs(3900));
    assert!(advertisements.len() > 5);
    for it in advertisements.iter() {
        let left = |lifetime| ((leased + secs(lifetime)) - it.at).as_secs() as u32;
        let (preferred, valid) = lifetimes(it, OLD_LAN).unwrap();
        assert!(preferred <= left(2000) && valid <= left(4000) && valid + 2 > left(4000));
        assert!(route_lifetime(it, OLD).unwrap() <= valid);
    }
}

#[test]
fn hosts_hear_of_each_renewal_of_a_short_lease() {
    let provider = leasing_for(60, 90);
    let mut home = Home::with(edge_config(), provider);
    for _ in 0..360 {
        home.watch(secs(10));
        assert_eq!(home.host_address(OLD_LAN), Some(AddressState::Preferred));
    }
}

#[test]
fn the_renewal_of_a_long_lease_causes_no_advertisement() {
    let mut home = Home::new();
    home.renumber(OLD);
    assert!(home.advertisements(secs(20)).is_empty());
}

#[test]
fn hosts_hear_at_once_that_the_default_route_has_gone_or_returned() {
    let mut home = Home::new();
    home.net.set_link(home.edge, WAN, |link| link.up = false);
    let advertisement = home.advertisements(millis(100)).one();
    assert_eq!(router_lifetime(&advertisement), 0);
    assert_eq!(lifetimes(&advertisement, OLD_LAN), Some((2700, 5400)));
    assert!(!home.host_has_default_route());
    home.net.set_link(home.edge, WAN, |link| link.up = true);
    home.run(secs(10));
    assert!(home.host_has_default_route() && home.host_reaches_the_provider());
}

#[test]
fn the_router_lifetime_is_zero_after_the_providers_router_has_gone() {
    let mut home = Home::new();
    home.net.pause(home.gateway);
    home.watch(secs(1800));
    assert_eq!(router_lifetime(&home.advertisement()), 0);
}

#[test]
fn hosts_reach_other_inside_links_without_a_default_route() {
    let lans = [(1, "fd00:0:0:1::1/64"), (2, "fd00:0:0:2::1/64")];
    let [lan, guests] = lans.map(|(subnet, address)| with_address(inside(subnet), address));
    let mut home = Home::with(router([uplink(), lan, guests]), Provider::delegating(OLD));
    home.net.set_link(home.edge, WAN, |link| link.up = false);
    home.run(secs(5));
    assert!(!home.host_has_default_route());
    for prefix in ["2001:db8:0:102::/64", "fd00:0:0:2::/64"] {
        let guest = address_in(&home, home.guest, prefix).unwrap().address;
        assert!(home.net.ping(home.host, guest), "{prefix}");
    }
}

#[test]
fn a_router_with_only_ula_prefixes_is_no_default_router() {
    let config =
        router([uplink(), with_address(inside(1), "fd00::1/64"), advertising("fd01::1/64")]);
    let mut home = Home::with(config, Provider::delegating(""));
    assert!(home.stack(home.edge).has_default_route());
    let advertisements = home.watch(secs(600)).by(home.edge).of(ROUTER_ADVERTISEMENT);
    assert!(advertisements.len() >= 2 && advertisements.iter().all(|it| router_lifetime(it) == 0));
    assert_eq!(home.host_address("fd00::/64"), Some(AddressState::Preferred));
}

#[test]
fn a_router_without_a_prefix_is_no_default_router() {
    let mut home = Home::with(edge_config(), Provider::delegating(""));
    assert_eq!(router_lifetime(&home.advertisement()), 0);
}

#[test]
fn a_static_default_route_counts() {
    let mut wan = uplink();
    wan.host.accept_advertisements = false;
    let mut home = Home::with(router([wan, inside(1), inside(2)]), Provider::delegating(OLD));
    assert!(!home.host_has_default_route());
    home.stack(home.edge).add_routes(home.now(), vec![route("::/0", WAN, &["fe80::a"])]).unwrap();
    home.run(secs(1));
    assert!(home.host_reaches_the_provider());
}

#[test]
fn the_uplinks_name_servers_are_passed_on_unless_they_are_link_local() {
    let mut home = Home::new();
    home.change_gateway(|it| {
        it.dns = ["fe80::53", "2001:db8::54", "2001:db8::53"].map(ip).into();
        it.search = vec!["example.org".into()];
    });
    let search = ["example.net", "example.org"].map(String::from).into();
    assert_eq!(name_servers(&home), (["2001:db8::53", "2001:db8::54"].map(ip).into(), search));
}

#[test]
fn a_name_server_that_the_provider_drops_is_withdrawn() {
    let mut home = Home::new();
    home.provider().dns = vec![ip("2001:db8::55")];
    home.renumber(OLD);
    assert_eq!(name_servers(&home).0, [ip("2001:db8::55")]);
}

#[test]
fn a_ula_name_server_is_passed_on_only_if_hosts_can_reach_it() {
    let mut home = Home::new();
    home.provider().dns = vec![ip("fd00:53::1")];
    home.renumber(OLD);
    assert!(name_servers(&home).0.is_empty());
    assert_eq!(home.log(home.edge).matches("fd00:53::1 is not passed on").count(), 1);
    home.change_gateway(|it| {
        it.prefix = Some(vec![AdvertisedPrefix {
            autonomous: false,
            ..AdvertisedPrefix::new(parse("fd00:53::/64"))
        }])
    });
    assert_eq!(name_servers(&home).0, [ip("fd00:53::1")]);
}

#[test]
fn configured_name_servers_replace_the_uplinks() {
    let home = lan_advertising(|it| (it.dns, it.inherits_search) = (vec![ip("fd00::53")], false));
    assert_eq!(name_servers(&home), (vec![ip("fd00::53")], Vec::new()));
}
