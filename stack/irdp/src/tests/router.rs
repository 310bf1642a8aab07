use super::*;

fn started(config: RouterConfig, link: Link, seed: u8) -> Router {
    let mut router = Router::new(config, [seed; 32]);
    assert_eq!(router.set_link(START, link), []);
    router
}

/// The time and content of the next advertisements.
fn next(router: &mut Router) -> (Instant, Vec<Datagram>) {
    let now = router.deadline();
    (now, router.poll(now))
}

/// A router that has just sent its first advertisement after the initial ones, and the time.
fn settled(link: Link, seed: u8) -> (Router, Instant) {
    let mut router = started(router_config(), link, seed);
    let times: [_; 4] = std::array::from_fn(|_| next(&mut router).0);
    assert_eq!(times, [0, 16, 32, 48].map(at));
    (router, at(48))
}

#[test]
fn times_have_their_defaults_and_ranges() {
    let timing = |max, min, lifetime| {
        let [max, min, lifetime] = [max, min, lifetime].map(|it: Option<u64>| it.map(secs));
        Timing::new(max, min, lifetime).map_err(|why| why.to_string())
    };
    assert_eq!(timing(None, None, None), timing(Some(600), Some(450), Some(1800)));
    assert_eq!(timing(Some(4), None, None), timing(Some(4), Some(3), Some(12)));
    assert!(timing(Some(1800), Some(1800), Some(9000)).is_ok());
    assert!(timing(Some(4), Some(3), Some(4)).is_ok());
    for (refused, message) in [
        (timing(Some(3), None, None), "max-interval is 3s, but must be from 4s to 1800s"),
        (timing(Some(1801), None, None), "max-interval is 1801s, but must be from 4s to 1800s"),
        (timing(None, Some(2), None), "min-interval is 2s, but must be from 3s to 600s"),
        (timing(None, Some(601), None), "min-interval is 601s, but must be from 3s to 600s"),
        (timing(None, None, Some(599)), "lifetime is 599s, but must be from 600s to 9000s"),
        (timing(None, None, Some(9001)), "lifetime is 9001s, but must be from 600s to 9000s"),
    ] {
        assert_eq!(refused, Err(message.into()));
    }
}

#[test]
fn each_address_has_its_flag_and_preference() {
    let config = RouterConfig {
        excluded: [ip(2)].into(),
        preferences: [(ip(3), NEVER_DEFAULT)].into(),
        preference: 7,
        ..router_config()
    };
    let sent = next(&mut started(config, link(&[1, 2, 3, 1]), 0)).1;
    assert_eq!(sent, [advertisement(1800, &[entry(1, 7), entry(3, NEVER_DEFAULT)])]);
}

#[test]
fn broadcast_is_used_if_configured_or_if_the_link_cannot_multicast() {
    for (broadcast, multicast) in [(true, true), (false, false)] {
        let config = RouterConfig { broadcast, ..router_config() };
        let mut router = started(config, Link { multicast, ..link(&[1]) }, 0);
        let asking = solicitation(ip(9), Ipv4Addr::BROADCAST).emit();
        assert_eq!(next(&mut router).1[0].destination, Ipv4Addr::BROADCAST);
        assert_eq!(router.receive(START, &asking), Ok(Solicited::AsConfigured));
    }
}

#[test]
fn advertisement_intervals_follow_the_rfc() {
    let (mut router, mut last) = settled(link(&[1]), 0);
    let mut thirds = [0; 3];
    for _ in 0..900 {
        let now = next(&mut router).0;
        let interval = now - std::mem::replace(&mut last, now);
        assert!((secs(450)..secs(600)).contains(&interval) && interval.subsec_nanos() != 0);
        thirds[(interval.as_secs() as usize - 450) / 50] += 1;
    }
    assert!(thirds.iter().all(|count| (250..350).contains(count)), "{thirds:?}");
}

#[test]
fn addresses_that_exceed_the_mtu_or_the_count_field_are_split() {
    for (mtu, sizes) in [(1500, &[184, 116][..]), (9000, &[255, 45]), (828, &[100, 100, 100])] {
        let addresses = (1..=300).map(|it| address((ip(0).to_bits() + it).into(), 16)).collect();
        let sent = next(&mut started(router_config(), Link { mtu, addresses, ..link(&[]) }, 0)).1;
        assert_eq!(sent.iter().map(|it| (it.emit().len() - 28) / 8).collect::<Vec<_>>(), sizes);
    }
}

#[test]
fn close_solicitations_get_one_delayed_answer_that_resets_the_timer() {
    for seed in 0..50 {
        let (mut router, _) = settled(link(&[1]), seed);
        let asked = at(400);
        router.receive(asked, &solicitation(ip(9), ALL_ROUTERS).emit()).unwrap();
        let due = router.deadline();
        assert!(due > asked && due <= asked + secs(2));
        router.receive(asked, &solicitation(Ipv4Addr::UNSPECIFIED, ALL_ROUTERS).emit()).unwrap();
        assert_eq!(router.poll(asked), []);
        assert_eq!(next(&mut router), (due, vec![advertisement(1800, &[entry(1, 0)])]));
        assert!(router.deadline() >= due + secs(450));
    }
}

#[test]
fn a_broadcast_solicitation_is_reported_and_answered_by_broadcast() {
    for destination in [Ipv4Addr::BROADCAST, ip(255)] {
        let (mut router, now) = settled(link(&[1]), 0);
        let heard = router.receive(now, &solicitation(ip(9), destination).emit());
        assert_eq!(heard, Ok(Solicited::ByBroadcast(ip(9))));
        assert_eq!(next(&mut router).1[0].destination, Ipv4Addr::BROADCAST);
        assert_eq!(next(&mut router).1[0].destination, ALL_SYSTEMS);
    }
}

#[test]
fn only_solicitations_from_neighbors_are_answered() {
    let (mut router, now) = settled(link(&[2]), 0);
    let due = router.deadline();
    let (stranger, other) = (solicitation(OFF_LINK, ALL_ROUTERS), advertisement(9, &[entry(1, 0)]));
    assert_eq!(router.receive(now, &stranger.emit()), Err(Discard::NotNeighbor));
    assert_eq!(router.receive(now, &other.emit()), Err(Discard::Ignored));
    assert_eq!(router.deadline(), due);
}

#[test]
fn advertising_follows_the_state_of_the_interface() {
    let working = || Link { forwarding: true, ..link(&[1]) };
    let farewell = vec![advertisement(0, &[entry(1, 0)])];
    for (broken, sent) in [
        (Link { up: false, ..working() }, Vec::new()),
        (Link { forwarding: false, ..working() }, farewell.clone()),
        (Link { addresses: Vec::new(), ..working() }, farewell),
    ] {
        let (mut router, now) = settled(working(), 0);
        let asking = solicitation(Ipv4Addr::UNSPECIFIED, ALL_ROUTERS).emit();
        router.receive(now, &asking).unwrap();
        assert_eq!(router.set_link(now, broken.clone()), sent);
        assert_eq!(router.set_link(now, broken), []);
        assert_eq!(router.receive(now, &asking), Err(Discard::Ignored));
        assert_eq!(router.deadline(), Instant::NEVER);

        router.set_link(at(100), working());
        assert_eq!([(); 4].map(|()| next(&mut router).0), [100, 116, 132, 148].map(at));
    }
}

#[test]
fn advertisements_follow_changes_of_the_addresses() {
    let (mut router, now) = settled(link(&[1, 2]), 0);
    assert_eq!(router.set_link(now, link(&[1, 3])), [advertisement(0, &[entry(2, 0)])]);
    let (time, sent) = next(&mut router);
    assert!(time <= now + secs(2));
    assert_eq!(sent, [advertisement(1800, &[entry(1, 0), entry(3, 0)])]);
}

#[test]
fn the_final_advertisement_is_the_last_one_with_no_lifetime() {
    let (router, _) = settled(link(&[1, 2]), 0);
    assert_eq!(router.stop(), [advertisement(0, &[entry(1, 0), entry(2, 0)])]);
}
