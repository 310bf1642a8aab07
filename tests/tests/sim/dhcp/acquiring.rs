//! From the first Solicit to a lease (RFC 8415 §18.2.1, §18.2.2, §18.2.9).

use super::*;

fn other_provider(prefixes: &str, preference: Option<u8>) -> Provider {
    Provider::delegating(prefixes).with(|it| {
        (it.duid, it.preference) = (wire::Duid::from_mac([6; 6]), preference);
    })
}

#[test]
fn a_prefix_is_delegated_in_four_messages_without_any_advertisement() {
    let mut node = Subscriber::starting(prefix_only(), provider());
    let sent = node.sent_within(ACQUIRE);
    let [(solicited, solicit), (requested, request)] = &sent[..] else { panic!("{sent:?}") };
    assert_eq!((solicit.kind, request.kind), (Solicit, Request));
    assert!((millis(1001)..=millis(1100)).contains(&(*requested - *solicited)));
    assert_eq!([listed(&solicit.prefixes), listed(&request.prefixes)], [["::/56"], [PREFIX]]);
    assert_eq!([&solicit.server_id, &request.server_id], [&None, &Some(provider().duid)]);
    assert_ne!(solicit.transaction, request.transaction);
    for message in [solicit, request] {
        let wanted = [code::DNS_SERVERS, code::SEARCH_LIST, code::SOL_MAX_RT, code::PREFIX_EXCLUDE];
        assert_eq!(message.requested, wanted);
        assert!(message.reconfigure_accept && message.addresses.is_empty());
    }
    let client = node.client();
    assert_eq!((client.state, client.reason), (DhcpState::Bound, None));
    assert_eq!((client.dns, client.search), (provider().dns, provider().search));
    assert_eq!(node.prefixes(), [PREFIX]);
    node.assert_logged("DHCPv6: leased prefix 2001:db8:0:100::/56 for 172800s from server 00:03:");
}

#[test]
fn messages_go_from_the_link_local_address_to_all_servers_once_dad_has_ended() {
    let mut node = Subscriber::starting(prefix_only(), provider());
    let traffic = node.watch(ACQUIRE);
    let probe = traffic.soliciting(ip("fe80::2")).one();
    let sent = traffic.such_that(|sent| sent.dhcp().is_some());
    assert_eq!(
        sent.each(|it| (it.source(), it.destination())),
        [(ip("fe80::2"), ip("ff02::1:2")); 2]
    );
    assert!((secs(1)..=secs(2)).contains(&(sent[0].at - probe.at)));
}

#[test]
fn rapid_commit_takes_two_messages_unless_it_is_turned_off() {
    for (rapid_commit, kinds) in [(true, &[Solicit][..]), (false, &[Solicit, Request])] {
        let dhcp = DhcpConfig { rapid_commit, ..prefix_only() };
        let mut node = Subscriber::starting(dhcp, provider().with(|it| it.rapid_commit = true));
        assert_eq!(node.kinds_within(ACQUIRE), kinds);
        assert_eq!(node.prefixes(), [PREFIX]);
    }
}

#[test]
fn an_answer_that_fails_validation_is_discarded() {
    let faults: [fn(&mut wire::Message); _] = [
        |it| it.transaction ^= 1,
        |it| it.client_id = None,
        |it| it.client_id = Some(wire::Duid::from_mac([9; 6])),
        |it| it.server_id = None,
        |it| it.kind = Request,
        // A Reply to a Solicit needs the Rapid Commit option.
        |it| it.kind = Reply,
    ];
    for fault in faults {
        let mut node = Subscriber::starting(prefix_only(), provider());
        node.server().set_script(move |_, answer| {
            fault(answer);
            true
        });
        let kinds = node.kinds_within(ACQUIRE);
        assert!(kinds.iter().all(|kind| *kind == Solicit));
        assert_eq!(node.counter("dhcp_unexpected"), kinds.len() as u64);
    }
}

#[test]
fn solicits_back_off_to_an_hour_and_report_that_nobody_answers() {
    let mut node = Subscriber::starting(prefix_only(), provider().with(|it| it.away = true));
    let sent = node.lease_messages_within(DAY);
    assert_backs_off(&sent, 1.0, 3600.0);
    assert!((33..40).contains(&sent.len()), "{}", sent.len());
    for (at, message) in &sent {
        let hundredths = ((*at - sent[0].0).as_millis() / 10).min(0xffff) as u16;
        assert_eq!(
            (message.transaction, message.elapsed),
            (sent[0].1.transaction, Some(hundredths))
        );
    }
    assert_eq!(node.client().reason, Some(DhcpReason::NoAnswer));
    assert_eq!(node.logged().matches("DHCPv6: no server answers the Solicit").count(), 1);
}

#[test]
fn a_refusal_is_reported_with_its_text_and_does_not_speed_up_the_solicits() {
    let mut node = Subscriber::starting(prefix_only(), Provider::delegating(""));
    node.server().set_script(|_, answer| {
        let status = Status::new(StatusCode::NO_PREFIX_AVAIL, "pay\n\x1b[2Jfirst");
        answer.prefixes.iter_mut().for_each(|ia| ia.status = Some(status.clone()));
        answer.kind == Advertise
    });
    let sent = node.lease_messages_within(DAY);
    assert_backs_off(&sent, 1.0, 3600.0);
    let text = r#"no prefix: the server answers NoPrefixAvail "pay\n\u{1b}[2Jfirst""#;
    let client = node.client();
    assert_eq!((client.reason, client.problem), (Some(DhcpReason::NoPrefix), Some(text.into())));
    assert_eq!(node.logged().matches(text).count(), 1);

    (node.server().script, node.server().prefixes) = (None, provider().prefixes);
    node.run(HOUR * 11 / 10);
    assert_eq!((node.prefixes(), node.client().reason), (vec![PREFIX.into()], None));
}

#[test]
fn a_refusing_server_sets_sol_max_rt_within_its_range() {
    for (seconds, longest) in [(60, 60.0), (7200, 7200.0), (59, 3600.0), (86_401, 3600.0)] {
        let mut node = Subscriber::starting(prefix_only(), Provider::delegating(""));
        node.server().set_script(move |_, answer| {
            answer.sol_max_rt = Some(seconds);
            true
        });
        let sent = node.lease_messages_within(HOUR * 8);
        assert_backs_off(&sent, 1.0, longest);
        assert!(gaps(&sent).iter().any(|gap| *gap >= 0.9 * longest));
    }
}

#[test]
fn the_best_advertise_of_the_first_timeout_is_chosen() {
    let mut node = Subscriber::starting(prefix_and_address(), provider());
    let link = node.links[0];
    node.add_provider(link, other_provider(NEW_PREFIX, Some(7)));
    // A higher preference does not make up for the missing prefix.
    let without_prefix = Provider::delegating("").with(|it| {
        (it.duid, it.preference) = (wire::Duid::from_mac([8; 6]), Some(200));
        it.addresses = vec![ip(ADDRESS)];
    });
    node.add_provider(link, without_prefix);
    node.run(ACQUIRE);
    assert_eq!(node.prefixes(), [NEW_PREFIX]);
}

#[test]
fn the_highest_preference_ends_the_wait_for_other_servers() {
    let mut node = Subscriber::starting(prefix_only(), other_provider(PREFIX, Some(255)));
    assert!(gaps(&node.sent_within(ACQUIRE))[0] < 0.01);
}

#[test]
fn the_next_server_is_tried_after_ten_unanswered_requests() {
    let mut node = Subscriber::starting(prefix_only(), other_provider(NEW_PREFIX, Some(7)));
    node.server().set_script(|request, _| request.kind == Solicit);
    let link = node.links[0];
    node.add_provider(link, provider());
    let sent = node.lease_messages_within(secs(300));
    assert_eq!(sent.len(), 1 + 10 + 1);
    assert_backs_off(&sent[1..], 1.0, 30.0);
    assert_eq!(node.prefixes(), [PREFIX]);
}

#[test]
fn a_server_that_advertises_what_it_then_refuses_is_asked_less_and_less_often() {
    for code in [StatusCode::NO_PREFIX_AVAIL, StatusCode::NOT_ON_LINK, StatusCode::UNSPEC_FAIL] {
        let mut node = Subscriber::starting(prefix_only(), provider());
        node.server().set_script(move |request, answer| {
            if request.kind == Request {
                (answer.prefixes, answer.status) = (Vec::new(), Some(Status::new(code, "")));
            }
            true
        });
        node.sent_within(DAY);
        let solicits = node.kinds_within(DAY).into_iter().filter(|kind| *kind == Solicit).count();
        assert!((20..28).contains(&solicits), "{code}: {solicits}");
        node.assert_logged(&format!("no prefix: the server answers {code}"));
    }
}

#[test]
fn several_prefixes_of_other_lengths_are_accepted() {
    let prefixes = ["2001:db8:1::/48", "2001:db8:2:10::/60", "fd00:1:2:3::/64"];
    let node = Subscriber::bound(prefix_only(), Provider::delegating(&prefixes.join(" ")));
    assert_eq!(node.prefixes(), prefixes);
    node.assert_logged("prefix 2001:db8:2:10::/60 is smaller than the /56 asked for");
}

#[test]
fn an_excluded_prefix_is_reported_with_its_delegation() {
    let excluded = Some(parse("2001:db8:0:1ff::/64"));
    let node = Subscriber::bound(prefix_only(), provider().with(|it| it.excluded = excluded));
    assert_eq!(node.client().prefixes[0].excluded, excluded);
}

#[test]
fn a_prefix_is_accepted_from_a_provider_that_has_no_address() {
    let mut node = Subscriber::bound(prefix_and_address(), Provider::delegating(PREFIX));
    assert_eq!(
        (node.prefixes(), node.client().reason),
        (vec![PREFIX.into()], Some(DhcpReason::NoAddress))
    );
    // The next Renew, and no earlier message, asks for the address again.
    node.server().addresses = provider().addresses;
    assert_eq!(node.kinds_within(DAY * 3 / 4), [Renew]);
    assert_eq!(node.leased_addresses(), [ADDRESS]);
}

#[test]
fn a_missing_prefix_is_asked_for_again_long_before_t1() {
    let mut node = Subscriber::bound(prefix_and_address(), provider().with(|it| it.renumber("")));
    assert_eq!(node.leased_addresses(), [ADDRESS]);
    assert_eq!(node.client().reason, Some(DhcpReason::NoPrefix));
    let renews = node.kinds_within(HOUR * 3);
    assert!((8..12).contains(&renews.len()) && renews.iter().all(|it| *it == Renew), "{renews:?}");
    node.server().renumber(PREFIX);
    node.run(HOUR * 11 / 10);
    assert_eq!((node.prefixes(), node.client().reason), (vec![PREFIX.into()], None));
}

#[test]
fn an_impossible_lease_is_refused() {
    let with_prefix = |text| Provider::delegating(text);
    for provider in [
        with_prefix("::/0"),
        with_prefix("2000::/3"),
        with_prefix("fe80::/56"),
        with_prefix("ff0e::/56"),
        with_prefix("::ffff:0:0/96"),
        with_prefix(PREFIX).with(|it| (it.preferred, it.valid) = (61, 60)),
        with_prefix(PREFIX).with(|it| (it.preferred, it.valid) = (0, 0)),
        with_prefix(PREFIX).with(|it| it.timers = (61, 60)),
    ] {
        let mut node = Subscriber::starting(prefix_only(), provider);
        assert!(!node.kinds_within(ACQUIRE).contains(&Request));
        assert_eq!(node.client().reason, Some(DhcpReason::NoPrefix));
    }
}

#[test]
fn only_eight_of_each_kind_are_kept() {
    let numbered = |number| ip(&format!("2001:db8:{number}::"));
    let provider = provider().with(|it| {
        it.renumber(&(1..=80).map(|it| format!("{}/48 ", numbered(it))).collect::<String>());
        it.addresses = (101..=180).map(numbered).collect();
        it.dns = (201..=280).map(numbered).collect();
        it.search = (1..=80).map(|number| format!("n{number}")).collect();
    });
    let node = Subscriber::bound(prefix_and_address(), provider);
    let it = node.client();
    assert_eq!([it.prefixes.len(), it.addresses.len(), it.dns.len(), it.search.len()], [8; 4]);
    assert_eq!(node.counter("learned_refused"), 3);
}
