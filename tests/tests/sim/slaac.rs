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
fn an_address_is_made_announced_deprecated_and_removed() {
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
fn unfit_prefixes_make_no_address() {
    let mut node = SingleNode::host();
    offer(&mut node, "fd00:1::/64", "L", 600, 600);
    offer(&mut node, "fe80::/64", "A", 600, 600);
    offer(&mut node, "ff02::/64", "A", 600, 600);
    offer(&mut node, "fd00:2::/64", "A", 600, 601);
    offer(&mut node, "fd00:3::/56", "A", 600, 600);
    offer(&mut node, "fd00:4::/64", "A", 0, 0);
    assert_eq!(node.own(Slaac), []);
    let mut node =
        SingleNode::new(with(host([interface("")]), |it| it.interfaces[0].host.slaac = false));
    offer(&mut node, "fd00:1::/64", "LA", 600, 600);
    assert_eq!((node.own(Slaac).len(), node.host_state().prefixes.len()), (0, 1));
}

#[test]
fn the_two_hour_rule() {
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
fn temporary_addresses_are_preferred_and_follow_each_other_without_a_gap() {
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
    assert!(node.own(Temporary).iter().all(|it| it.state == AddressState::Deprecated));
}

#[test]
fn addresses_in_ever_new_prefixes_are_bounded_and_the_first_stay() {
    let mut node = SingleNode::host();
    (1..100).for_each(|number| offer(&mut node, &format!("fd00:{number}::/64"), "LA", 600, 600));
    assert_eq!((node.own(Slaac).len(), node.host_state().prefixes.len()), (16, 64));
    assert_eq!(node.own(Slaac)[0].address, ip("fd00:1::ff:fe00:101"));
    assert!(node.counter("learned_refused") > 0);
}

#[test]
fn deprecated_prefixes_give_way_to_a_new_one() {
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
