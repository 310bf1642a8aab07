//! A prefix is replaced, withdrawn or lost while the router runs (RFC 9096 §3.5).

use rand::{Rng, SeedableRng, rngs::StdRng};

use super::*;

#[test]
fn hosts_hear_at_once_that_a_prefix_has_been_replaced() {
    let mut home = Home::new();
    let advertisement = home.renumber(NEW).one();
    let expected = prefix_option(OLD_LAN, "LA", 0, 0);
    assert_eq!(information(&advertisement, OLD_LAN).map(NdOption::Prefix), Some(expected));
    assert_eq!(lifetimes(&advertisement, NEW_LAN), Some((2700, 5400)));
    assert_eq!([OLD, NEW].map(|it| route_lifetime(&advertisement, it)), [Some(0), Some(5400)]);
    home.run(secs(3));
    assert_eq!(home.host_address(OLD_LAN), Some(AddressState::Deprecated));
    assert!(home.host_reaches_the_provider());
}

#[test]
fn the_router_drops_its_own_use_of_a_replaced_prefix() {
    let mut home = Home::new();
    assert!(home.route(OLD_LAN).is_some());
    home.renumber(NEW);
    assert_eq!([home.route(OLD), home.route(OLD_LAN)], [None, None]);
    let addresses = home.stack(home.edge).addresses(home.now());
    assert!(!addresses.iter().any(|it| parse::<Prefix>(OLD).contains(it.address)));
}

#[test]
fn a_stale_subnet_is_advertised_for_its_last_valid_lifetime() {
    let mut home = Home::new();
    home.renumber(NEW);
    let during = home.advertisements(secs(5399));
    assert!(during.len() > 8 && during.iter().all(|it| lifetimes(it, OLD_LAN) == Some((0, 0))));
    home.watch(secs(2));
    let after = home.advertisement();
    assert_eq!((lifetimes(&after, OLD_LAN), route_lifetime(&after, OLD)), (None, None));
}

/// Returns the errors that the host gets for a packet from its address in the old prefix.
fn errors_for_old_source(home: &mut Home) -> Vec<Error> {
    let source = address_in(home, home.host, OLD_LAN).unwrap().address;
    home.net.ping_from(home.host, Some(source), ip(FAR), 8).unwrap();
    home.watch(secs(1)).by(home.edge).errors().each(SentFrame::error)
}

#[test]
fn packets_from_a_stale_subnet_get_an_error() {
    let mut home = Home::new();
    assert_eq!(errors_for_old_source(&mut home), []);
    home.renumber(NEW);
    assert_eq!(errors_for_old_source(&mut home), [Error::SOURCE_FAILED_POLICY]);
}

#[test]
fn a_withdrawn_prefix_is_invalidated_with_the_default_route() {
    let mut home = Home::new();
    let advertisement = home.renumber("").one();
    assert_eq!(
        (lifetimes(&advertisement, OLD_LAN), router_lifetime(&advertisement)),
        (Some((0, 0)), 0)
    );
}

#[test]
fn an_expired_prefix_is_invalidated() {
    let provider = leasing_for(600, 600);
    let mut home = Home::with(edge_config(), provider);
    home.provider().away = true;
    home.watch(secs(600));
    assert_eq!(home.host_address(OLD_LAN), None);
    assert_eq!(lifetimes(&home.advertisement(), OLD_LAN), Some((0, 0)));
}

#[test]
fn a_released_prefix_is_invalidated() {
    let mut home = Home::new();
    home.stack(home.edge).release_dhcp(home.now(), InterfaceId(WAN.into()));
    assert_eq!(lifetimes(&home.advertisements(secs(1))[0], OLD_LAN), Some((0, 0)));
}

#[test]
fn a_prefix_that_returns_is_no_longer_stale() {
    let mut home = Home::new();
    home.renumber(NEW);
    home.watch(secs(60));
    assert_eq!(lifetimes(&home.renumber(OLD)[0], OLD_LAN), Some((2700, 5400)));
    assert_eq!(errors_for_old_source(&mut home), []);
}

#[test]
fn a_subnet_survives_a_change_of_the_prefixs_length() {
    for prefix in ["2001:db8:0:100::/60", "2001:db8:0:100::/57"] {
        let mut home = Home::with(edge_config(), Provider::delegating("2001:db8:0:100::/58"));
        assert_eq!(lifetimes(&home.renumber(prefix)[0], OLD_LAN), Some((2700, 5400)));
        assert!(home.host_reaches_the_provider());
    }
}

#[test]
fn static_prefixes_are_not_affected() {
    let config = router([uplink(), with_address(inside(1), "fd00::1/64"), inside(2)]);
    let mut home = Home::with(config, Provider::delegating(OLD));
    assert_eq!(lifetimes(&home.renumber("")[0], "fd00::/64"), Some((7 * 86_400, 30 * 86_400)));
}

#[test]
fn a_reload_that_changes_the_subnet_invalidates_the_old_one() {
    let mut home = Home::new();
    home.reload(LAN, inside(9));
    let advertisement = home.advertisements(secs(3))[0].clone();
    assert_eq!(lifetimes(&advertisement, OLD_LAN), Some((0, 0)));
    assert_eq!(home.host_address("2001:db8:0:109::/64"), Some(AddressState::Preferred));
    assert_eq!(errors_for_old_source(&mut home), [Error::SOURCE_FAILED_POLICY]);
}

#[test]
fn a_former_subnet_can_be_routed_to_another_router() {
    let mut home = Home::new();
    home.reload(LAN, inside(9));
    home.stack(home.edge).add_routes(home.now(), vec![route(OLD_LAN, LAN, &["fe80::2"])]).unwrap();
    assert_eq!(errors_for_old_source(&mut home), []);
}

#[test]
fn two_interfaces_can_swap_their_subnets() {
    let mut home = Home::new();
    home.reload(LAN, inside(2));
    home.reload(2, inside(1));
    home.run(secs(10));
    assert_eq!(home.host_address(OLD_LAN), Some(AddressState::Deprecated));
    assert!(home.host_reaches_the_provider() && home.net.ping(home.guest, ip(FAR)));
}

#[test]
fn a_reload_that_changes_nothing_causes_no_advertisement() {
    let mut home = Home::new();
    home.reload(WAN, uplink());
    home.reload(LAN, inside(1));
    assert!(home.advertisements(secs(20)).is_empty());
}

#[test]
fn removing_the_uplink_invalidates_the_subnets() {
    let mut home = Home::new();
    home.stack(home.edge).remove_interfaces(home.now(), &[InterfaceId(WAN.into())]);
    assert_eq!(lifetimes(&home.advertisements(secs(1))[0], OLD_LAN), Some((0, 0)));
    home.watch(secs(2 * HOUR));
    assert!(home.stack(home.edge).take_state(home.now()).unwrap().1.is_empty());
}

#[test]
fn a_removed_interface_invalidates_its_subnet_in_its_final_advertisement() {
    let mut home = Home::new();
    home.stack(home.edge).remove_interfaces(home.now(), &[InterfaceId(LAN.into())]);
    assert_eq!(lifetimes(&home.advertisements(secs(1)).one(), OLD_LAN), Some((0, 0)));
}

#[test]
fn an_interface_that_stops_advertising_invalidates_its_subnet() {
    let mut home = Home::new();
    home.reload(LAN, InterfaceConfig { advertise: None, ..inside(1) });
    assert_eq!(home.advertisements(secs(10)).each(|it| lifetimes(it, OLD_LAN)), [Some((0, 0)); 3]);
}

#[test]
fn only_the_newest_stale_subnets_are_kept() {
    let mut home = Home::new();
    for number in 2..40 {
        home.renumber(&format!("2001:db8:0:{number:x}00::/56"));
        home.watch(secs(5));
    }
    let advertisement = home.advertisement();
    let is_stale =
        |n: &u8| lifetimes(&advertisement, &format!("2001:db8:0:{n:x}01::/64")) == Some((0, 0));
    assert_eq!(Vec::from_iter((1..40).filter(is_stale)), Vec::from_iter(23..39));
}

/// Every eight hours, the provider or the router does something at random.
#[test]
fn hosts_stay_connected_through_weeks_of_changes() {
    let provider = leasing_for(3600, 7200);
    let mut home = Home::with(edge_config(), provider);
    let (mut random, mut number) = (StdRng::seed_from_u64(1), 1);
    for period in 0..3 * 21 {
        let (is_killed, outage) = (random.random_bool(0.3), secs(random.random_range(0..3 * HOUR)));
        if is_killed {
            home.kill();
        }
        home.provider().away = random.random_bool(0.3);
        home.provider().knows_client = random.random_bool(0.7);
        number += u8::from(random.random_bool(0.5));
        let prefix = format!("2001:db8:0:{number:x}00::/56");
        home.provider().renumber(if random.random_bool(0.2) { "" } else { &prefix });
        home.watch(outage);
        home.provider().away = false;
        home.provider().renumber(&prefix);
        if is_killed {
            home.start(edge_config());
        }
        home.watch(secs(8 * HOUR) - outage);

        let mut addresses = home.addresses(home.host, AddressOrigin::Slaac);
        let address = addresses.pop().unwrap();
        assert_eq!((addresses, address.state), (Vec::new(), AddressState::Preferred), "{period}");
        assert!(parse::<Prefix>(&prefix).contains(address.address), "{period}");
        assert!(home.host_reaches_the_provider(), "{period}");
    }
}
