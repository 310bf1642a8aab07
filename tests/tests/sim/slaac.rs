//! Addresses from advertised prefixes (RFC 4862 §5.5, RFC 7217, RFC 8981).

use std::collections::BTreeSet;

use AddressOrigin::{Slaac, Temporary};

use crate::prelude::*;

const HOUR: u32 = 3600;

fn offer(node: &mut SingleNode, prefix: &str, flags: &str, valid: u32, preferred: u32) {
    let router = node.known_peer(0, "fe80::9");
    node.receive(router.advertise_router(
        Peer::router_header(65_535),
        &[prefix_option(prefix, flags, valid, preferred)],
    ));
}

#[test]
fn an_address_goes_through_its_life_cycle() {
    let mut node = SingleNode::host();
    offer(&mut node, "fd00:1::/64", "A", 200, 100);
    let address = ip("fd00:1::ff:fe00:101");
    let sent = node.watch(secs(99));
    sent.soliciting(address).one();
    let announcements = sent.of(NEIGHBOR_ADVERTISEMENT);
    assert_eq!(
        announcements.each(|it| (it.destination(), it.neighbor_advertisement().overrides)),
        [(ALL_ROUTERS, false); 3]
    );
    assert_eq!(
        (node.own(Slaac)[0].address, node.own(Slaac)[0].state),
        (address, AddressState::Preferred)
    );

    offer(&mut node, "fd00:2::/64", "A", 600, 600);
    node.run(START_UP);
    assert_eq!(node.own(Slaac)[0].state, AddressState::Deprecated);
    assert_eq!(node.send_to("fd00:1::7").one().source(), ip("fd00:2::ff:fe00:101"));
    let far = Peer { address: ip("fd09::1"), ..node.peer("fe80::9") };
    assert_eq!(node.receive(far.echo(address, &[])).one().source(), address);
    node.run(secs(96));
    node.assert_drops(far.echo(address, &[]), "not_for_us");
}

#[test]
fn unsuitable_prefixes_yield_no_address() {
    let mut node = SingleNode::host();
    offer(&mut node, "fd00:1::/64", "L", 600, 600);
    offer(&mut node, "fe80::/64", "A", 600, 600);
    offer(&mut node, "ff02::/64", "A", 600, 600);
    offer(&mut node, "fd00:2::/64", "A", 600, 601);
    offer(&mut node, "fd00:3::/56", "A", 600, 600);
    offer(&mut node, "fd00:4::/64", "A", 0, 0);
    assert_eq!(node.own(Slaac), []);
}

#[test]
fn no_address_is_configured_when_slaac_is_disabled() {
    let mut node =
        SingleNode::new(with(host([interface("")]), |it| it.interfaces[0].host.slaac = false));
    offer(&mut node, "fd00:1::/64", "LA", 600, 600);
    assert_eq!((node.own(Slaac).len(), node.host_state().prefixes.len()), (0, 1));
}

#[test]
fn an_advertisement_cannot_cut_a_valid_lifetime_below_two_hours() {
    for (first, second, expected) in [
        (10 * HOUR, 3 * HOUR, 3 * HOUR),
        (10 * HOUR, 60, 2 * HOUR),
        (u32::MAX, 0, 2 * HOUR),
        (HOUR, 60, HOUR),
        (HOUR, HOUR + 1, HOUR + 1),
    ] {
        let mut node = SingleNode::host();
        offer(&mut node, "fd00:1::/64", "A", first, first);
        offer(&mut node, "fd00:1::/64", "A", second, 0);
        let address = &node.own(Slaac)[0];
        assert_eq!(
            (address.valid_seconds, address.preferred_seconds),
            (Some(expected.into()), Some(0))
        );
    }
}

fn private_host(secret: u8) -> SingleNode {
    let interface = InterfaceConfig { address_mode: AddressMode::StablePrivacy, ..interface("") };
    SingleNode::new(StackConfig { secret: Some(Secret(vec![secret; 32])), ..host([interface]) })
}

#[test]
fn stable_private_addresses_depend_on_the_secret_and_the_prefix_alone() {
    let identifiers = |secret, mac: &str| {
        let mut node = private_host(secret);
        node.change_link(0, |link| link.mac = parse(mac));
        offer(&mut node, "fd00:1::/64", "A", 600, 600);
        offer(&mut node, "fd00:2::/64", "A", 600, 600);
        let all = [node.own(Slaac), node.own(AddressOrigin::LinkLocal)].concat();
        all.iter().map(|it| it.address.to_bits() as u64).collect::<BTreeSet<_>>()
    };
    let first = identifiers(1, "02:00:00:00:00:01");
    assert_eq!(first.len(), 3);
    assert_eq!(first, identifiers(1, "02:00:00:00:00:02"));
    assert!(first.is_disjoint(&identifiers(2, "02:00:00:00:00:01")));
}

#[test]
fn a_duplicate_private_address_is_replaced_three_times() {
    let mut node = private_host(1);
    offer(&mut node, "fd00:1::/64", "A", 600, 600);
    let mut tried = BTreeSet::new();
    while node.own(Slaac)[0].state == AddressState::Tentative {
        let address = node.own(Slaac)[0].address;
        assert!(tried.insert(address));
        node.receive(node.peer("fe80::7").probe_for_duplicate(address));
    }
    assert_eq!((tried.len(), node.own(Slaac)[0].state), (4, AddressState::Duplicate));
}

#[test]
fn the_source_is_always_a_preferred_temporary_address() {
    let mut node = SingleNode::new(with(host([interface("")]), |it| {
        it.interfaces[0].host.temporary_addresses = true
    }));
    let mut sources = BTreeSet::new();
    for _ in 0..7 * 24 {
        offer(&mut node, "fd00:1::/64", "A", 720 * HOUR, 168 * HOUR);
        node.run(secs(3600));
        let (source, all) = (node.send_to("fd09::1").one().source(), node.own(Temporary));
        assert!(all.iter().any(|it| it.address == source && it.state == AddressState::Preferred));
        assert!(all.len() <= 4 && all.iter().all(|it| it.valid_seconds <= Some(48 * 3600)));
        sources.insert(source);
    }
    assert!((7..=12).contains(&sources.len()), "{sources:?}");
    offer(&mut node, "fd00:1::/64", "A", 720 * HOUR, 0);
    node.run(START_UP);
    let all = node.own(Temporary);
    assert!(
        !all.is_empty() && all.iter().all(|it| it.state == AddressState::Deprecated),
        "{all:?}"
    );
}

#[test]
fn prefixes_beyond_the_limit_are_refused() {
    let mut node = SingleNode::host();
    (1..100).for_each(|number| offer(&mut node, &format!("fd00:{number}::/64"), "LA", 600, 600));
    assert_eq!((node.own(Slaac).len(), node.host_state().prefixes.len()), (16, 64));
    assert_eq!(node.own(Slaac)[0].address, ip("fd00:1::ff:fe00:101"));
    assert!(node.counter("learned_refused") > 0);
}

#[test]
fn a_deprecated_prefix_is_evicted_for_a_new_one() {
    let mut node = SingleNode::host();
    (1..=16).for_each(|number| offer(&mut node, &format!("fd00:{number}::/64"), "A", u32::MAX, 0));
    offer(&mut node, "fd01::/64", "A", 600, 600);
    assert_eq!((node.own(Slaac).len(), node.own(Slaac)[15].address), (16, ip("fd01::ff:fe00:101")));
}

#[test]
fn nothing_is_sent_from_an_address_that_has_expired() {
    let mut node = SingleNode::host();
    offer(&mut node, "fd00:1::/64", "A", 100, 100);
    let source = Some(ip("fd00:1::ff:fe00:101"));
    let mut sent_after = |seconds| {
        node.run(secs(seconds));
        node.send(source, "fd09::1", 8).len()
    };
    assert_eq!([sent_after(0), sent_after(10), sent_after(90)], [0, 1, 0]);
}
