//! Leases over weeks, with providers that change, forget and go away (RFC 8415 §18.2.4, §18.2.5,
//! §18.2.10.1).

use rand::{Rng, SeedableRng, rngs::StdRng};

use super::*;

#[test]
fn a_lease_is_renewed_at_each_t1_for_six_weeks() {
    let provider = provider().with(|it| it.timers = (21_600, 43_200));
    let mut node = Subscriber::bound(prefix_and_address(), provider);
    let sent = node.sent_within(DAY * 42);
    assert_eq!(sent.len(), 42 * 4);
    assert!(gaps(&sent).iter().all(|gap| (21_600.0..21_600.01).contains(gap)));
    for (_, renew) in &sent {
        assert_eq!((renew.kind, &renew.server_id), (Renew, &Some(node.server().duid.clone())));
        assert_eq!(
            [listed(&renew.prefixes), listed(&renew.addresses)],
            [[PREFIX], ["2001:db8::77/128"]]
        );
    }
    assert_eq!([node.counter("dhcp_leases_acquired"), node.counter("dhcp_leases_lost")], [2, 0]);
    assert!(node.own(AddressOrigin::Dhcp)[0].valid_seconds > Some(172_000));
}

#[test]
fn the_client_chooses_the_timers_that_the_server_leaves_open() {
    const NEVER: u32 = u32::MAX;
    for (timers, lifetimes, expected) in [
        ((0, 0), (1000, 2000), (Some(500), Some(800))),
        ((100, 0), (1000, 2000), (Some(100), Some(800))),
        ((900, 0), (1000, 2000), (Some(900), Some(1450))),
        ((0, 400), (1000, 2000), (Some(250), Some(400))),
        ((0, 0), (0, 2000), (Some(1000), Some(1600))),
        ((3000, NEVER), (1000, 2000), (Some(500), Some(800))),
        ((0, 0), (NEVER, NEVER), (None, None)),
        ((NEVER, NEVER), (NEVER, NEVER), (None, None)),
    ] {
        let provider =
            provider().with(|it| (it.timers, (it.preferred, it.valid)) = (timers, lifetimes));
        let client = Subscriber::bound(prefix_only(), provider).client();
        // The Reply came less than ten seconds ago.
        let rounded = |seconds: Option<u64>| seconds.map(|it| it.next_multiple_of(10));
        let found = (rounded(client.renew_seconds), rounded(client.rebind_seconds));
        assert_eq!(found, expected, "{timers:?} {lifetimes:?}");
    }
}

#[test]
fn the_earliest_t1_renews_the_address_and_the_prefix_together() {
    let mut provider = provider();
    provider.set_script(|_, answer| {
        answer.addresses[0].t1 = 100;
        true
    });
    let sent = Subscriber::bound(prefix_and_address(), provider).sent_within(secs(100));
    let [(_, renew)] = &sent[..] else { panic!("{sent:?}") };
    assert_eq!(listed(&renew.prefixes), [PREFIX]);
}

#[test]
fn an_unanswered_lease_is_renewed_then_rebound_and_then_expires() {
    let mut node = Subscriber::bound(prefix_only(), provider());
    let start = node.now();
    node.server().away = true;
    let mut sent = node.sent_within(DAY * 2 - secs(10));
    assert_eq!((node.client().state, node.prefixes()), (DhcpState::Rebinding, vec![PREFIX.into()]));
    assert_eq!(node.client().prefixes[0].preferred_seconds, Some(0));
    let rebinds = sent.split_off(sent.iter().position(|(_, it)| it.kind == Rebind).unwrap());
    for (sent, kind, hours) in [(sent, Renew, 12.0), (rebinds, Rebind, 19.2)] {
        assert!(((sent[0].0 - start).as_secs_f64() - hours * 3600.0).abs() < 10.0);
        assert!(
            sent.iter().all(|(_, it)| (it.kind, it.server_id.is_some()) == (kind, kind == Renew))
        );
        assert_backs_off(&sent, 10.0, 600.0);
    }
    let sent = node.sent_within(secs(20));
    assert!(node.prefixes().is_empty() && node.client().dns.is_empty());
    node.assert_logged("DHCPv6: prefix 2001:db8:0:100::/56 has expired");
    let (_, solicit) = sent.iter().find(|(_, it)| it.kind == Solicit).unwrap();
    assert_eq!(listed(&solicit.prefixes), [PREFIX]);
}

#[test]
fn a_provider_that_is_away_for_a_day_costs_no_lease() {
    let mut node = Subscriber::bound(prefix_and_address(), provider());
    node.server().away = true;
    node.run(DAY);
    assert_eq!(node.client().problem.unwrap(), "no server answers the Rebind");
    node.server().away = false;
    node.run(secs(660));
    assert_eq!((node.client().state, node.client().reason), (DhcpState::Bound, None));
    assert_eq!(node.counter("dhcp_leases_lost"), 0);
    node.assert_logged("DHCPv6: the server answers again");
}

#[test]
fn another_server_takes_over_at_t2() {
    let mut node = Subscriber::bound(prefix_only(), provider());
    node.server().away = true;
    let duid = wire::Duid::from_mac([6; 6]);
    let successor = provider().with(|it| (it.duid, it.knows_client) = (duid.clone(), true));
    let link = node.links[0];
    node.add_provider(link, successor);
    node.sent_within(DAY);
    let sent = node.sent_within(DAY / 2);
    assert_eq!((sent[0].1.kind, &sent[0].1.server_id), (Renew, &Some(duid)));
}

#[test]
fn a_prefix_that_the_provider_replaces_ends_at_once() {
    let mut node = Subscriber::bound(prefix_only(), provider());
    node.server().renumber(NEW_PREFIX);
    assert_eq!(node.kinds_within(DAY / 2), [Renew]);
    assert_eq!(node.prefixes(), [NEW_PREFIX]);
    node.assert_logged("DHCPv6: the server has withdrawn prefix 2001:db8:0:100::/56");
}

#[test]
fn a_prefix_that_a_renewal_replaces_without_mention_is_deprecated_and_stays_valid() {
    let mut node = Subscriber::bound(prefix_only(), provider().with(|it| it.withdraws = false));
    node.server().renumber(NEW_PREFIX);
    node.run(DAY / 2);
    assert_eq!(node.prefixes(), [PREFIX, NEW_PREFIX]);
    assert_eq!(node.client().prefixes[0].preferred_seconds, Some(0));
    assert_eq!(node.kinds_within(DAY * 3 / 2), [Renew; 4]);
    assert_eq!(node.prefixes(), [NEW_PREFIX]);
}

#[test]
fn a_provider_that_has_forgotten_the_lease_gets_a_request_for_it() {
    for (prefix, lost) in [(PREFIX, 0), (NEW_PREFIX, 1)] {
        let mut node = Subscriber::bound(prefix_only(), provider());
        node.server().knows_client = false;
        node.server().renumber(prefix);
        let sent = node.sent_within(DAY / 2);
        let [(_, renew), (_, request)] = &sent[..] else { panic!("{sent:?}") };
        assert_eq!((renew.kind, request.kind), (Renew, Request));
        assert_eq!(listed(&request.prefixes), [PREFIX]);
        assert_eq!(
            (node.prefixes(), node.counter("dhcp_leases_lost")),
            (vec![prefix.into()], lost)
        );
    }
}

#[test]
fn a_provider_that_runs_out_of_prefixes_ends_the_lease_and_is_solicited() {
    for knows_client in [true, false] {
        let mut node = Subscriber::bound(prefix_only(), provider());
        node.server().knows_client = knows_client;
        node.server().renumber("");
        node.run(DAY / 2 + secs(60));
        let client = node.client();
        assert_eq!(
            (client.state, client.reason),
            (DhcpState::Soliciting, Some(DhcpReason::NoPrefix))
        );
        assert!(client.prefixes.is_empty());
    }
}

#[test]
fn a_reply_that_extends_nothing_leaves_the_lease_and_the_retransmissions_as_they_are() {
    let faults: [fn(&mut wire::Message); _] = [
        |it| it.prefixes.clear(),
        |it| it.status = Some(Status::new(StatusCode::UNSPEC_FAIL, "")),
        |it| it.status = Some(Status::new(StatusCode::USE_MULTICAST, "")),
    ];
    for fault in faults {
        let mut node = Subscriber::bound(prefix_and_address(), provider());
        node.server().set_script(move |_, answer| {
            fault(answer);
            true
        });
        assert_backs_off(&node.sent_within(HOUR * 14), 10.0, 600.0);
        assert_eq!(node.client().prefixes[0].valid_seconds.unwrap() / 3600, 33);
    }
}

#[test]
fn settings_that_a_renewal_leaves_out_are_dropped() {
    let mut node = Subscriber::bound(prefix_only(), provider());
    (node.server().dns, node.server().search) = (vec![ip("::1"), ip("2001:db8::54")], Vec::new());
    node.run(DAY / 2);
    assert_eq!((node.client().dns, node.client().search), (vec![ip("2001:db8::54")], vec![]));
}

#[test]
fn no_server_can_make_the_client_send_over_twenty_messages_in_twenty_seconds() {
    let mut provider = provider().with(|it| (it.timers, it.preference) = ((1, 1), Some(255)));
    provider.set_script(|request, answer| {
        if request.kind != Request && request.kind != Solicit {
            answer.status = Some(Status::new(StatusCode::NO_BINDING, ""));
        }
        true
    });
    let sent = Subscriber::starting(prefix_only(), provider).sent_within(secs(600));
    assert!(sent.len() > 250);
    assert!(sent.windows(21).all(|it| it[20].0 - it[0].0 >= secs(20)));
}

#[test]
fn the_client_ends_up_with_the_providers_leases_after_weeks_of_random_faults() {
    for seed in 0..8 {
        let mut rng = StdRng::seed_from_u64(seed);
        let provider = provider().with(|it| (it.preferred, it.valid) = (3600, 7200));
        let mut node = Subscriber::starting(prefix_and_address(), provider);
        let link = node.links[0];
        *node.faults(link) = Faults { loss: 0.3, jitter: secs(2), ..Faults::default() };
        for _ in 0..60 {
            let prefix = format!("2001:db8:{}::/48", rng.random_range(1..5));
            match rng.random_range(0..8) {
                0 => node.server().away ^= true,
                1 => node.server().knows_client = false,
                2 => node.server().renumber(&prefix),
                3 => node.server().renumber(""),
                4 => node.server().withdraws ^= true,
                5 => node.server().rapid_commit ^= true,
                6 => node.server().duid = wire::Duid::from_mac(rng.random()),
                _ => node.flap_link(),
            }
            node.watch(secs(rng.random_range(0..60_000)));
        }
        *node.faults(link) = Faults::default();
        node.server().away = false;
        node.server().renumber(NEW_PREFIX);
        node.watch(HOUR * 4);
        assert_eq!([node.prefixes(), node.leased_addresses()], [[NEW_PREFIX], [ADDRESS]], "{seed}");
        assert_eq!(node.client().reason, None);
    }
}

#[test]
fn a_prefix_that_the_provider_returns_to_deprecates_its_successor() {
    let mut node = Subscriber::bound(prefix_only(), provider().with(|it| it.withdraws = false));
    for prefix in [NEW_PREFIX, PREFIX] {
        node.server().renumber(prefix);
        node.run(DAY / 2);
    }
    let is_preferred = |it: &report::DhcpPrefix| it.preferred_seconds > Some(0);
    assert_eq!(node.prefixes(), [PREFIX, NEW_PREFIX]);
    assert_eq!(node.client().prefixes.iter().map(is_preferred).collect::<Vec<_>>(), [true, false]);
}

#[test]
fn a_provider_that_ends_the_lease_at_every_renewal_causes_no_growing_delay() {
    let mut provider = Provider::delegating(PREFIX);
    provider.set_script(|request, answer| {
        if request.kind == Renew {
            answer.prefixes = request.prefixes.clone();
        }
        true
    });
    let sent = Subscriber::bound(prefix_and_address(), provider).lease_messages_within(DAY * 14);
    let restarts: Vec<_> = sent.windows(2).filter(|pair| pair[0].1.kind == Renew).collect();
    assert_eq!(restarts.len(), 27);
    assert!(restarts.iter().all(|pair| pair[1].1.kind == Solicit && gaps(pair)[0] < 3.0));
}

#[test]
fn a_refused_renewal_is_not_reported_as_a_missing_prefix() {
    let mut node = Subscriber::bound(prefix_only(), provider());
    node.server().withdraws = false;
    node.server().renumber("");
    node.run(HOUR * 13);
    assert_eq!(node.prefixes(), [PREFIX]);
    assert!(node.client().problem.unwrap().starts_with("the prefix is not extended: the server"));
}

#[test]
fn a_release_names_the_excluded_prefix() {
    let excluded = "2001:db8:0:1ff::/64";
    let server = provider().with(|it| it.excluded = Some(parse(excluded)));
    let mut node = Subscriber::bound(prefix_only(), server);
    node.change(|stack, now| stack.release_dhcp(now, ETH0));
    let (_, release) = node.sent_within(secs(5)).remove(0);
    assert_eq!(release.prefixes[0].leases[0].excluded.unwrap().to_string(), excluded);
}
