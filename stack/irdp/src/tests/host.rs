use super::*;

fn started(config: HostConfig, seed: u8) -> Host {
    let mut host = Host::new(config, [seed; 32]);
    host.set_link(START, link(&[9]));
    host
}

fn hear(host: &mut Host, now: Instant, lifetime: u16, entries: &[Entry]) {
    host.receive(now, &advertisement(lifetime, entries).emit()).unwrap();
}

/// Runs every timer, and returns the solicitations with their times.
fn run_out(host: &mut Host) -> Vec<(Instant, Datagram)> {
    let mut sent = Vec::new();
    while host.deadline() != Instant::NEVER {
        let now = host.deadline();
        sent.extend(host.poll(now).map(|datagram| (now, datagram)));
    }
    sent
}

fn listed(host: &Host) -> Vec<(Ipv4Addr, i32, Instant)> {
    host.routers().iter().map(|it| (it.address, it.preference, it.expires)).collect()
}

#[test]
fn three_solicitations_follow_a_random_delay() {
    let mut delays = std::collections::BTreeSet::new();
    for seed in 0..50 {
        let sent = run_out(&mut started(host_config(), seed));
        let first = sent[0].0;
        assert!(first <= at(1) && delays.insert(first));
        let expected = [0, 3, 6].map(|it| (first + secs(it), solicitation(ip(9), ALL_ROUTERS)));
        assert_eq!(sent, expected);
    }
}

#[test]
fn solicitations_can_be_broadcast() {
    let mut host = started(HostConfig { broadcast: true, ..host_config() }, 0);
    assert_eq!(run_out(&mut host)[0].1.destination, Ipv4Addr::BROADCAST);
}

#[test]
fn only_a_usable_neighbor_ends_the_solicitations() {
    let stranger = Entry { address: OFF_LINK, preference: 0 };
    for (heard, sent) in [(entry(1, -5), 0), (entry(1, NEVER_DEFAULT), 3), (stranger, 3)] {
        let mut host = started(host_config(), 0);
        hear(&mut host, START, 30, &[heard]);
        assert_eq!(run_out(&mut host).len(), sent);
    }
}

#[test]
fn solicitations_start_again_only_when_the_interface_does() {
    let elsewhere = Link { addresses: vec![address(OFF_LINK, 24)], ..link(&[]) };
    for (before, sent) in [
        (Link { up: false, ..link(&[9]) }, 3),
        (Link { forwarding: true, ..link(&[9]) }, 3),
        (link(&[]), 3),
        (elsewhere, 3),
        (Link { mtu: 1400, ..link(&[8]) }, 0),
    ] {
        let mut host = started(host_config(), 0);
        host.set_link(START, before.clone());
        assert_eq!(run_out(&mut host).is_empty(), !before.up || before.addresses.is_empty());
        host.set_link(at(60), link(&[9]));
        assert_eq!(run_out(&mut host).len(), sent, "after {before:?}");
    }
}

#[test]
fn without_discovery_nothing_is_sent_or_learned() {
    let mut host = started(HostConfig { discover: false, ..host_config() }, 0);
    let heard = host.receive(START, &advertisement(30, &[entry(1, 0)]).emit());
    assert_eq!(
        (heard, host.best(), host.deadline()),
        (Err(Discard::Ignored), None, Instant::NEVER)
    );
}

#[test]
fn solicitations_are_discarded() {
    let heard = started(host_config(), 0).receive(START, &solicitation(ip(8), ALL_ROUTERS).emit());
    assert_eq!(heard, Err(Discard::Ignored));
}

#[test]
fn only_neighbors_are_listed() {
    let mut host = started(host_config(), 0);
    let stranger = Entry { address: OFF_LINK, preference: 9 };
    let offered = [stranger, entry(9, 9), entry(255, 9), entry(1, 0)];
    hear(&mut host, START, 30, &offered);
    assert_eq!(listed(&host), [(ip(1), 0, at(30))]);

    let peer = Address { local: ip(9), subnet: OFF_LINK, prefix_length: 32 };
    host.set_link(START, Link { addresses: vec![peer], ..link(&[]) });
    assert_eq!(listed(&host), []);
    hear(&mut host, START, 30, &offered);
    assert_eq!(listed(&host), [(OFF_LINK, 9, at(30))]);
}

#[test]
fn an_entry_follows_its_latest_advertisement_until_it_expires() {
    let mut host = started(host_config(), 0);
    hear(&mut host, START, 30, &[entry(1, 5), entry(2, -5), entry(3, -6)]);
    hear(&mut host, at(10), 10, &[entry(2, 6)]);
    hear(&mut host, at(10), 0, &[entry(3, 0), entry(4, 0)]);
    assert_eq!(listed(&host), [(ip(2), 6, at(20)), (ip(1), 5, at(30))]);
    assert_eq!((host.best(), host.deadline()), (Some(ip(2)), at(20)));
    host.poll(at(20));
    assert_eq!((host.best(), host.deadline()), (Some(ip(1)), at(30)));
    host.poll(at(30));
    assert_eq!((host.best(), listed(&host)), (None, Vec::new()));
}

#[test]
fn advertisements_do_not_change_a_configured_router() {
    let mut host = started(HostConfig { routers: vec![entry(1, 3)], ..host_config() }, 0);
    hear(&mut host, START, 30, &[entry(1, 9), entry(2, 4)]);
    assert_eq!(host.best(), Some(ip(2)));
    hear(&mut host, START, 0, &[entry(1, 9), entry(2, 4)]);
    assert_eq!((host.best(), listed(&host)), (Some(ip(1)), vec![(ip(1), 3, Instant::NEVER)]));
}

#[test]
fn the_lowest_preference_is_listed_but_never_chosen() {
    let mut host = started(host_config(), 0);
    hear(&mut host, START, 30, &[entry(1, NEVER_DEFAULT)]);
    assert_eq!((host.best(), host.routers().len()), (None, 1));
    hear(&mut host, START, 30, &[entry(2, NEVER_DEFAULT + 1)]);
    assert_eq!(host.best(), Some(ip(2)));
}

#[test]
fn an_equal_router_does_not_displace_the_one_in_use() {
    let mut host = started(host_config(), 0);
    for router in [5, 4, 6] {
        hear(&mut host, START, 30, &[entry(router, 0)]);
        assert_eq!(host.best(), Some(ip(5)));
    }
}

#[test]
fn a_full_list_keeps_the_highest_preferences() {
    let mut host = started(host_config(), 0);
    host.set_link(START, Link { addresses: vec![address(ip(9), 8)], ..link(&[]) });
    for number in 0..1000 {
        let address = (ip(10).to_bits() + number as u32).into();
        hear(&mut host, START, 30, &[Entry { address, preference: number * 7 % 1000 }]);
    }
    let kept = host.routers().into_iter().map(|router| router.preference);
    assert!(kept.eq((0..1000).rev().take(MAX_ROUTERS)));
}
