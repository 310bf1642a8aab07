//! Router Advertisements (RFC 4861 §6.2).

use sixhop_proto::wire::nd_option::DomainName;

use crate::prelude::*;

fn configured(change: impl FnOnce(&mut AdvertiseConfig)) -> StackConfig {
    router([InterfaceConfig {
        advertise: Some(with(AdvertiseConfig::default(), change)),
        ..interface("fe80::1 fd00:1::1/64")
    }])
}

/// A router whose initial advertisements are over, ten seconds after a periodic one.
fn settled(change: impl FnOnce(&mut AdvertiseConfig)) -> SingleNode {
    let mut node = SingleNode::new(configured(change));
    node.watch(secs(40));
    while node.watch(secs(1)).of(ROUTER_ADVERTISEMENT).is_empty() {}
    node.watch(secs(10));
    node
}

fn solicitation(peer: Peer) -> Vec<u8> {
    let options = Vec::from_iter((!peer.address.is_unspecified()).then(|| peer.source_mac()));
    peer.nd(ALL_ROUTERS, Body::RouterSolicitation, &options)
}

fn answer(node: &mut SingleNode) -> Traffic {
    node.receive(solicitation(node.peer("fe80::7")));
    node.watch(millis(500))
        .of(ROUTER_ADVERTISEMENT)
        .such_that(|it| it.destination() == ip("fe80::7"))
}

#[test]
fn the_defaults_are_those_of_the_rfc() {
    let mut node = SingleNode::starting(configured(|_| {}));
    let sent = node.watch(START_UP).of(ROUTER_ADVERTISEMENT).one();
    assert_eq!((sent.source(), sent.destination()), (ip("fe80::1"), ALL_NODES));
    assert_eq!(
        sent.router_advertisement(),
        RouterAdvertisement { hop_limit: 64, ..Peer::router_header(1800) }
    );
    let mac = NdOption::SourceLinkAddress(node.mac(node.id, 0));
    assert_eq!(
        sent.nd().options,
        [mac, NdOption::Mtu(1500), prefix_option("fd00:1::/64", "LA", 2_592_000, 604_800)]
    );
}

#[test]
fn a_router_does_not_advertise_unless_configured_to() {
    assert!(
        SingleNode::starting(two_links()).watch(secs(3600)).of(ROUTER_ADVERTISEMENT).is_empty()
    );
}

#[test]
fn every_variable_reaches_the_wire() {
    let header = RouterAdvertisement {
        hop_limit: 9,
        managed: true,
        other_config: true,
        preference: Preference::High,
        router_lifetime: Lifetime(65_535),
        reachable_time: millis(7001),
        retrans_timer: millis(702),
    };
    let mut node = settled(|it| {
        (it.hop_limit, it.managed, it.other_config, it.preference) =
            (9, true, true, Preference::High);
        (it.router_lifetime, it.reachable_time, it.retrans_timer) =
            (Lifetime(65_535), millis(7001), millis(702));
        (it.mtu, it.link_layer_address) = (Some(0), false);
        let (valid_lifetime, preferred_lifetime) = (Lifetime::FOREVER, Lifetime(5));
        let prefix = AdvertisedPrefix {
            valid_lifetime,
            preferred_lifetime,
            on_link: false,
            ..AdvertisedPrefix::new(parse("fd00:5::/64"))
        };
        it.prefix = Some(vec![prefix]);
        let route = |prefix| AdvertisedRoute {
            prefix: parse(prefix),
            preference: Preference::Low,
            lifetime: Lifetime(77),
        };
        it.route = vec![route("::/0"), route("fd01::/48"), route("fd01::/65")];
        (it.dns, it.search) = (vec![ip("fd00::53")], vec!["lan.example".into()]);
        it.nat64 = vec![Nat64Prefix { prefix: parse("fd64::/40"), lifetime: Lifetime(1801) }];
    });
    let sent = answer(&mut node).one();
    assert_eq!(sent.router_advertisement(), header);
    assert_eq!(
        sent.icmp().unwrap()[16..24],
        [24, 1, 0, 0x18, 0, 0, 0, 77],
        "::/0 in its short form"
    );
    let three_intervals = Lifetime(1800);
    assert_eq!(
        sent.nd().options,
        [
            route_option("::/0", Preference::Low, 77),
            prefix_option("fd00:5::/64", "A", u32::MAX, 5),
            route_option("fd01::/48", Preference::Low, 77),
            route_option("fd01::/65", Preference::Low, 77),
            NdOption::DnsServers { servers: vec![ip("fd00::53")], lifetime: three_intervals },
            NdOption::SearchList {
                names: vec![DomainName::from_text("lan.example")],
                lifetime: three_intervals
            },
            NdOption::Nat64 { prefix: parse("fd64::/40"), lifetime: Lifetime(1808) },
        ]
    );
    node.send_to("fe80::8");
    assert_eq!(
        node.watch(secs(2)).soliciting(ip("fe80::8")).gaps(),
        [millis(702)],
        "the router uses the timer that it advertises"
    );
}

#[test]
fn a_router_lifetime_of_zero_gives_prefixes_without_a_default_route() {
    let mut node =
        settled(|it| (it.router_lifetime, it.preference) = (Lifetime::ZERO, Preference::High));
    let link = node.links[0];
    let host = node.add(host([interface("")]), &[link]);
    let sent = node.watch(secs(10)).of(ROUTER_ADVERTISEMENT);
    assert_eq!(sent[0].router_advertisement().preference, Preference::Medium);
    assert_eq!(
        (node.learned(host).routes.len(), node.addresses(host, AddressOrigin::Slaac).len()),
        (0, 1)
    );
}

#[test]
fn advertisements_follow_the_initial_and_periodic_schedule_whenever_the_link_comes_up() {
    let mut node = SingleNode::starting(configured(|_| {}));
    for _ in 0..2 {
        let gaps = node.watch(secs(20_000)).of(ROUTER_ADVERTISEMENT).gaps();
        assert_eq!(gaps[..2], [secs(16); 2]);
        assert!(gaps[2..].iter().all(|gap| (secs(200)..=secs(600)).contains(gap)));
        assert!(
            gaps.iter().any(|gap| *gap > secs(500)) && gaps[2..].iter().any(|gap| *gap < secs(300))
        );
        node.change_link(0, |link| link.up = false);
        assert!(node.watch(secs(1000)).is_empty());
        node.change_link(0, |link| link.up = true);
    }
}

#[test]
fn the_mtu_option_follows_the_link() {
    let mut node = settled(|_| {});
    node.change_link(0, |link| link.mtu = 1400);
    let sent = node.watch(secs(40)).of(ROUTER_ADVERTISEMENT);
    assert_eq!(sent.each(|it| it.nd().options[1].clone()), vec![NdOption::Mtu(1400); 3]);
}

#[test]
fn an_advertised_mtu_also_limits_forwarding() {
    let mut node = settled(|it| it.mtu = Some(1300));
    assert_eq!(answer(&mut node).one().nd().options[1], NdOption::Mtu(1300));
    let sender = node.known_peer(0, "fd00:1::7");
    assert_eq!(
        node.receive(sender.echo(ip("fd00:1::8"), &[0; 1300])).one().error(),
        Error::too_big(1300)
    );
}

#[test]
fn a_solicitation_is_answered_by_unicast_after_a_random_delay() {
    let mut node = settled(|_| {});
    node.known_peer(0, "fe80::7");
    let mut delays = Vec::new();
    for _ in 0..20 {
        let asked = node.now();
        delays.push(answer(&mut node).one().at - asked);
    }
    assert!(delays.iter().any(|it| *it < millis(200)) && delays.iter().any(|it| *it > millis(300)));
}

#[test]
fn a_router_solicitation_clears_its_senders_router_flag() {
    let mut node = settled(|_| {});
    let router = node.peer("fe80::8");
    node.receive(router.advertise(ALL_NODES, "R", Some(router.mac)));
    node.receive(solicitation(router));
    assert!(!node.entry(router.address).unwrap().router);
}

#[test]
fn multicast_answers_are_at_least_three_seconds_apart() {
    for (unicast_answers, asker) in [(false, "fe80::7"), (true, "::")] {
        let mut node = settled(|it| it.unicast_answers = unicast_answers);
        let (asked, frame) = (node.now(), solicitation(node.peer(asker)));
        for _ in 0..300 {
            node.feed_to(0, 0, vec![frame.clone()]);
            node.run(millis(100));
        }
        let sent = node.watch(secs(4)).of(ROUTER_ADVERTISEMENT);
        assert!(
            sent[0].at - asked <= millis(500)
                && sent.iter().all(|it| it.destination() == ALL_NODES)
        );
        assert!(
            sent.len() > 8 && sent.gaps().iter().all(|gap| (secs(3)..=millis(3500)).contains(gap))
        );
        assert!(
            node.watch(secs(190)).of(ROUTER_ADVERTISEMENT).is_empty(),
            "the interval starts afresh"
        );
    }
}

#[test]
fn many_solicitations_at_once_share_one_multicast_answer() {
    let mut node = settled(|_| {});
    let frames =
        (0..500).map(|number| solicitation(node.peer(&format!("fe80::a:{number}")))).collect();
    node.feed_to(0, 0, frames);
    assert_eq!(node.watch(secs(1)).of(ROUTER_ADVERTISEMENT).len(), 64 + 1);
}

#[test]
fn decrementing_lifetimes_count_down_to_zero() {
    let (valid_lifetime, preferred_lifetime) = (Lifetime(1000), Lifetime(100));
    let prefix = AdvertisedPrefix {
        valid_lifetime,
        preferred_lifetime,
        decrement: true,
        ..AdvertisedPrefix::new(parse("fd00:5::/64"))
    };
    let mut node = SingleNode::starting(configured(|it| it.prefix = Some(vec![prefix])));
    let start = node.now();
    let sent = node.watch(secs(2000)).of(ROUTER_ADVERTISEMENT);
    for it in sent.iter() {
        let left = |seconds| secs(seconds).saturating_sub(it.at - start).as_secs() as u32;
        assert_eq!(it.nd().options[2], prefix_option("fd00:5::/64", "LA", left(1000), left(100)));
    }
    assert!(sent.len() > 4);
}

#[test]
fn options_that_exceed_the_mtu_are_split_over_several_advertisements() {
    let mut node = settled(|it| {
        it.prefix = Some(
            (0..100)
                .map(|number| AdvertisedPrefix::new(parse(&format!("fd01:{number}::/64"))))
                .collect(),
        );
        it.dns = (0..100).map(|number| ip(&format!("fd53::{number}"))).collect();
        it.search = vec![["x".repeat(62).as_str(); 4].join("."); 10];
        it.route = vec![AdvertisedRoute {
            prefix: parse("::/0"),
            preference: Preference::Low,
            lifetime: Lifetime(77),
        }];
    });
    node.change_link(0, |link| link.mtu = 1280);
    let messages = answer(&mut node).each(SentFrame::nd);
    assert!(messages.len() > 5);
    assert!(messages.iter().all(|it| it.source_mac().is_some()
        && it.options[1] == route_option("::/0", Preference::Low, 77)));
    let mut totals = [0; 3];
    for option in messages.iter().flat_map(|it| &it.options) {
        match option {
            NdOption::Prefix(_) => totals[0] += 1,
            NdOption::DnsServers { servers, .. } => totals[1] += servers.len(),
            NdOption::SearchList { names, .. } => totals[2] += names.len(),
            _ => {}
        }
    }
    assert_eq!(totals, [100, 100, 10]);
}

#[test]
fn a_removed_prefix_is_advertised_as_deprecated_for_two_hours() {
    let mut node = settled(|_| {});
    node.change(|stack, now| {
        assert!(
            stack.add_address(now, ETH0, parse("fd00:2::1/64"))
                && stack.remove_address(now, ETH0, ip("fd00:1::1"))
        );
    });
    let sent = node.watch(secs(3 * 3600)).of(ROUTER_ADVERTISEMENT);
    let new = prefix_option("fd00:2::/64", "LA", 2_592_000, 604_800);
    assert_eq!(
        sent[0].nd().options[2..],
        [new.clone(), prefix_option("fd00:1::/64", "LA", 7200, 0)]
    );
    assert_eq!(sent.last().unwrap().nd().options[2..], [new]);
    assert!(sent.iter().all(|it| it.router_advertisement().router_lifetime == Lifetime(1800)));
    let has_old = sent.such_that(|it| it.nd().options.len() == 4);
    let duration = has_old.last().unwrap().at - sent[0].at;
    assert!((secs(7200 - 620)..=secs(7200)).contains(&duration), "{duration:?}");
}

#[test]
fn the_final_advertisement_has_zero_lifetimes() {
    let mut node = settled(|it| {
        it.dns = vec![ip("fd00::53")];
        it.route = vec![AdvertisedRoute {
            prefix: parse("fd01::/48"),
            preference: Preference::Medium,
            lifetime: Lifetime(77),
        }];
    });
    let id = node.id;
    (0..2).for_each(|worker| {
        node.with_worker(id, worker, |pipeline, now, out| pipeline.shut_down(now, out));
    });
    let last = node.watch(secs(3600)).of(ROUTER_ADVERTISEMENT).one();
    assert_eq!(last.router_advertisement().router_lifetime, Lifetime::ZERO);
    let servers = NdOption::DnsServers { servers: vec![ip("fd00::53")], lifetime: Lifetime::ZERO };
    assert_eq!(last.nd().options[3..], [route_option("fd01::/48", Preference::Medium, 0), servers]);
}

#[test]
fn nd_behavior_follows_a_change_of_role_in_both_directions() {
    let mut node = settled(|_| {});
    let (peer, other) = (node.known_peer(0, "fd00:1::7"), node.known_peer(0, "fd00:1::8"));
    node.change(|stack, now| stack.set_role(now, Role::Host));
    let sent = node.watch(secs(3600));
    let finals = sent.of(ROUTER_ADVERTISEMENT);
    assert_eq!(
        (finals.each(|it| it.router_advertisement().router_lifetime), finals.gaps()),
        (vec![Lifetime::ZERO; 3], vec![secs(3); 2])
    );
    assert!(!sent.of(NEIGHBOR_ADVERTISEMENT)[0].neighbor_advertisement().router);
    assert!(
        !sent.of(ROUTER_SOLICITATION).is_empty() && node.own(AddressOrigin::Anycast).is_empty()
    );
    node.assert_drops(solicitation(peer), "not_listening");
    node.assert_drops(peer.echo(other.address, &[]), "not_for_us");
    node.receive(node.peer("fe80::9").advertise_router(Peer::router_header(600), &[]));

    node.change(|stack, now| stack.set_role(now, Role::Router));
    let sent = node.watch(secs(40));
    assert_eq!((sent.of(ROUTER_ADVERTISEMENT).len(), sent.of(ROUTER_SOLICITATION).len()), (3, 0));
    assert_eq!(node.receive(peer.echo(other.address, &[])).of(ECHO_REQUEST).len(), 1);
    assert_eq!(node.stack(node.id).route_to(node.now(), ip("fd09::1")), None);
}

#[test]
fn hosts_follow_a_new_link_local_address_without_a_moment_with_no_router() {
    let mut node = settled(|_| {});
    let link = node.links[0];
    let host = node.add(host([interface("")]), &[link]);
    node.run(secs(10));
    node.change(|stack, now| stack.set_link_local(now, ETH0, ip("fe80::2")));
    for _ in 0..1000 {
        node.run(millis(10));
        assert!(!node.learned(host).routes.is_empty());
    }
    assert_eq!(
        node.learned(host).routes.iter().map(|it| it.router).collect::<Vec<_>>(),
        [ip("fe80::2")]
    );
    let from_old = node
        .watch(secs(0))
        .of(ROUTER_ADVERTISEMENT)
        .such_that(|it| it.router_advertisement().router_lifetime == Lifetime::ZERO);
    assert_eq!(from_old.each(SentFrame::source), [ip("fe80::1"); 3]);
    assert_eq!(node.own(AddressOrigin::LinkLocal).len(), 1);
}

#[test]
fn only_values_that_another_router_contradicts_are_logged() {
    let mut node = settled(|it| (it.reachable_time, it.retrans_timer) = (secs(30), secs(1)));
    let (other, quiet) = (node.peer("fe80::9"), Peer::router_header(600));
    node.receive(other.advertise_router(
        quiet,
        &[
            prefix_option("fd00:7::/64", "LA", 9, 9),
            prefix_option("fd00:1::/64", "LA", 2_591_998, 604_798),
        ],
    ));
    assert_eq!(node.counter("inconsistent_advertisements"), 0);
    for (header, options, words) in [
        (RouterAdvertisement { hop_limit: 9, ..quiet }, vec![], "hop limit 9, and we 64"),
        (RouterAdvertisement { managed: true, ..quiet }, vec![], "M flag"),
        (RouterAdvertisement { other_config: true, ..quiet }, vec![], "O flag"),
        (RouterAdvertisement { reachable_time: secs(9), ..quiet }, vec![], "reachable time"),
        (RouterAdvertisement { retrans_timer: secs(9), ..quiet }, vec![], "retransmission timer"),
        (quiet, vec![NdOption::Mtu(1400)], "MTU 1400"),
        (quiet, vec![prefix_option("fd00:1::/64", "LA", 9, 9)], "fd00:1::/64 as valid for 9s"),
    ] {
        node.receive(other.advertise_router(header, &options));
        assert!(node.logged().lines().last().unwrap().contains(words), "{}", node.logged());
    }
    assert!(
        node.own(AddressOrigin::Slaac).is_empty()
            && node.stack(node.id).route_to(node.now(), ip("fd09::1")).is_none()
    );
}

#[test]
fn a_router_sends_with_the_hop_limit_that_it_advertises() {
    for (configured, advertised, used) in
        [(64, 100, 100), (32, 100, 100), (32, 0, 32), (32, 64, 32)]
    {
        let mut config = advertising("fe80::1 fd00:1::1/64");
        config.nd.hop_limit = configured;
        let mut node = SingleNode::new(router([config.clone()]));
        config.name = "eth0".into();
        config.advertise.as_mut().unwrap().hop_limit = advertised;
        node.change(|stack, now| stack.reconfigure(now, ETH0, config));
        let peer = node.known_peer(0, "fd00:1::7");
        let reply = node.receive(peer.echo(ip("fd00:1::1"), &[])).of(ECHO_REPLY).one();
        let error = node.receive(peer.echo(ip("fd09::1"), &[])).errors().one();
        assert_eq!([reply, error].map(|it| it.packet().hop_limit()), [used; 2]);
    }
}
