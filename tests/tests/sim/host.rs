//! Router discovery and next-hop determination in a host (RFC 4861 §5 and §6.3, RFC 4191).

use Preference::*;
use sixhop_proto::wire::nd_option::DomainName;

use crate::prelude::*;

const FAR: &str = "fd09::1";

/// A host with a global address, so that it can send to off-link destinations.
fn addressed() -> SingleNode {
    SingleNode::new(host([interface("fe80::1 fd00:1::1/128")]))
}

fn router_with(
    node: &mut SingleNode,
    address: &str,
    preference: Preference,
    options: &[NdOption],
) -> Peer {
    let router = node.peer(address);
    node.receive(router.advertise_router(
        RouterAdvertisement { preference, ..Peer::router_header(9000) },
        options,
    ));
    router
}

/// Sends to an off-link destination every second for `seconds`. Only the routers in `alive` answer
/// probes.
fn send_for(node: &mut SingleNode, seconds: u64, alive: &[Peer]) -> Vec<Traffic> {
    let second = |_| {
        _ = {
            let id = node.id;
            node.ping_from(id, None, ip(FAR), 8)
        };
        let sent = node.watch(millis(999));
        for router in alive.iter().filter(|it| !sent.soliciting(it.address).is_empty()) {
            node.feed_to(0, 0, vec![router.advertise(ip("fe80::1"), "RSO", Some(router.mac))]);
        }
        node.run(millis(1));
        sent
    };
    (0..seconds).map(second).collect()
}

#[test]
fn solicitations_back_off_until_a_default_router_answers() {
    let mut node = SingleNode::starting(host([interface("fe80::1")]));
    let sent = node.watch(secs(5 * 3600)).of(ROUTER_SOLICITATION);
    let first = &sent[0];
    assert_eq!((first.source(), first.destination()), (ip("fe80::1"), ALL_ROUTERS));
    assert_eq!(first.nd().source_mac(), Some(node.mac(node.id, 0)));
    let gaps = sent.gaps();
    assert!((secs(4)..=millis(4400)).contains(&gaps[0]));
    assert!(
        gaps[..9].windows(2).all(|it| (1.9..=2.1).contains(&it[1].div_duration_f64(it[0]))),
        "{gaps:?}"
    );
    assert!((secs(3240)..=secs(3960)).contains(gaps.last().unwrap()));

    let router = node.peer("fe80::9");
    node.receive(router.advertise_router(Peer::router_header(0), &[]));
    assert!(!node.watch(secs(4000)).of(ROUTER_SOLICITATION).is_empty());
    node.receive(router.advertise_router(Peer::router_header(600), &[]));
    assert!(node.watch(secs(8000)).of(ROUTER_SOLICITATION).is_empty());
    node.change_link(0, |link| link.up = false);
    node.change_link(0, |link| link.up = true);
    node.receive(router.advertise_router(Peer::router_header(600), &[]));
    assert_eq!(node.watch(secs(3)).of(ROUTER_SOLICITATION).len(), 1, "one is sent even so");
}

#[test]
fn only_specified_and_valid_parameters_are_learned() {
    let mut node = addressed();
    let router = node.peer("fe80::9");
    let header = RouterAdvertisement {
        hop_limit: 42,
        managed: true,
        reachable_time: secs(4),
        retrans_timer: millis(250),
        ..Peer::router_header(600)
    };
    node.receive(router.advertise_router(header, &[NdOption::Mtu(1400)]));
    assert!(node.host_state().managed && !node.host_state().other_config);
    for unfit in [1279, 1501, 0x1_0500] {
        node.receive(router.advertise_router(
            RouterAdvertisement { other_config: true, ..Peer::router_header(600) },
            &[NdOption::Mtu(unfit)],
        ));
    }
    let it = node.host_state();
    assert_eq!(
        (it.hop_limit, it.mtu, it.base_reachable_milliseconds, it.retrans_milliseconds),
        (42, 1400, 4000, 250)
    );
    assert!(!it.managed && it.other_config && node.entry(router.address).unwrap().router);
    assert_eq!(
        node.send(None, FAR, 1400).each(|it| (it.packet().bytes().len(), it.packet().hop_limit())),
        [(1400, 42), (104, 42)]
    );
    node.send_to("fe80::7");
    assert_eq!(node.watch(secs(1)).soliciting(ip("fe80::7")).gaps(), [millis(250)]);
    node.receive(router.advertise(ip("fe80::1"), "RS", None));
    node.run(secs(6));
    assert_eq!(node.state_of(router.address), Some(NeighborState::Stale));
}

#[test]
fn dns_and_nat64_options_are_kept_for_their_lifetimes() {
    let mut node = SingleNode::host();
    let servers = |servers: &[&str], seconds| NdOption::DnsServers {
        servers: servers.iter().map(|it| ip(it)).collect(),
        lifetime: Lifetime(seconds),
    };
    let names = ["lan.example", "a\u{1b}[2J b"].map(DomainName::from_text).to_vec();
    let options = [
        servers(&["fd00::54", "fd00::53"], 100),
        servers(&["ff02::53"], 100),
        NdOption::SearchList { names, lifetime: Lifetime::FOREVER },
        NdOption::Nat64 { prefix: parse("64:ff9b::/96"), lifetime: Lifetime(9) },
    ];
    router_with(&mut node, "fe80::9", Medium, &options);
    let it = node.host_state();
    assert_eq!(
        it.dns.iter().map(|it| it.value).collect::<Vec<_>>(),
        [ip("fd00::54"), ip("fd00::53")]
    );
    assert_eq!((&*it.search[0].value, &*it.search[1].value), ("lan.example", r"a\027\0912J\032b"));
    assert_eq!(
        (it.nat64[0].value, it.nat64[0].lifetime_seconds),
        (parse("64:ff9b::/96"), Some(16))
    );
    router_with(&mut node, "fe80::9", Medium, &[servers(&["fd00::54"], 0)]);
    assert_eq!(node.host_state().dns.len(), 1);
    node.run(secs(100));
    assert_eq!(
        (
            node.host_state().dns.len(),
            node.host_state().nat64.len(),
            node.host_state().search.len()
        ),
        (0, 0, 2)
    );
}

#[test]
fn only_the_on_link_flag_changes_whether_a_prefix_is_on_link() {
    let mut node = addressed();
    let offer = |node: &mut SingleNode, flags, valid| {
        let router = router_with(
            node,
            "fe80::9",
            Medium,
            &[prefix_option("fd00:5::/64", flags, valid, valid)],
        );
        node.first_hop("fd00:5::7") != Some(router.mac)
    };
    assert!(!offer(&mut node, "A", 100), "an address does not imply its prefix (RFC 5942)");
    assert!(offer(&mut node, "L", 100));
    assert!(offer(&mut node, "", 0));
    assert!(!offer(&mut node, "L", 0));
    assert!(offer(&mut node, "L", 100));
    node.run(secs(100));
    assert!(!offer(&mut node, "", 0));
}

#[test]
fn a_node_that_stops_being_a_default_router_is_no_longer_used() {
    let ways: [fn(&mut SingleNode, Peer); 3] = [
        |node, router| _ = node.receive(router.advertise_router(Peer::router_header(0), &[])),
        |node, router| _ = node.receive(router.advertise(ALL_NODES, "O", Some(router.mac))),
        |node, router| {
            node.receive(router.advertise_router(
                RouterAdvertisement { preference: High, ..Peer::router_header(2) },
                &[],
            ));
            node.run(secs(2));
        },
    ];
    for leave in ways {
        let mut node = addressed();
        let (second, first) = (
            router_with(&mut node, "fe80::8", Low, &[]),
            router_with(&mut node, "fe80::9", High, &[]),
        );
        assert_eq!(node.first_hop(FAR), Some(first.mac));
        leave(&mut node, first);
        assert_eq!((node.first_hop(FAR), node.host_state().routes.len()), (Some(second.mac), 1));
    }
}

#[test]
fn routes_are_ranked_by_length_before_preference() {
    let mut node = addressed();
    let w = router_with(&mut node, "fe80::a", Medium, &[]);
    let x = router_with(&mut node, "fe80::b", Low, &[route_option("fd02::/16", Medium, 600)]);
    let y = router_with(&mut node, "fe80::c", Low, &[route_option("fd02:1::/32", Low, 600)]);
    let z = router_with(&mut node, "fe80::d", Low, &[route_option("fd02:1::/32", High, 60)]);
    assert_eq!(
        ["fd03::1", "fd02::1", "fd02:1::1"].map(|it| node.first_hop(it)),
        [w, x, z].map(|it| Some(it.mac))
    );
    node.add_routes([route("fd02::/15", 0, &["fe80::a"]), route("fd02:1:2::/48", 0, &["fe80::a"])]);
    assert_eq!(
        ["fd02::1", "fd02:1:2::1"].map(|it| node.first_hop(it)),
        [x, w].map(|it| Some(it.mac))
    );
    router_with(&mut node, "fe80::d", Low, &[route_option("fd02:1::/32", High, 0)]);
    assert_eq!(node.first_hop("fd02:1::1"), Some(y.mac));
}

#[test]
fn a_route_option_for_the_default_overrides_the_header_in_each_of_its_forms() {
    for units in 1..=3 {
        let mut node = addressed();
        let mut message =
            Message { body: Body::RouterAdvertisement(Peer::router_header(0)), options: vec![] }
                .emit();
        message.extend([24, units, 0, 0x18, 0, 0, 0, 200]);
        message.resize(16 + 8 * usize::from(units), 0xff);
        node.receive(node.peer("fe80::9").icmp(ALL_NODES, 255, message));
        let route = &node.host_state().routes[0];
        assert_eq!(
            (route.prefix, route.preference, route.lifetime_seconds),
            (parse("::/0"), Low, Some(200))
        );
    }
}

#[test]
fn a_dead_router_is_probed_once_a_minute_until_it_recovers() {
    let mut node = addressed();
    let (first, second) = (
        router_with(&mut node, "fe80::9", High, &[]),
        router_with(&mut node, "fe80::8", Medium, &[]),
    );
    send_for(&mut node, 9, &[second]);
    assert_eq!(node.first_hop(FAR), Some(second.mac));
    assert!(!node.host_state().routes[0].alive);
    let sent = send_for(&mut node, 300, &[second]);
    let probes: usize = sent.iter().map(|it| it.soliciting(first.address).len()).sum();
    assert_eq!(probes, 4, "one solicitation each minute");
    assert!(sent.iter().all(|it| it.of(ECHO_REQUEST).one().to_mac() == second.mac));
    assert!(node.watch(secs(600)).soliciting(first.address).is_empty(), "no traffic, no probes");
    send_for(&mut node, 2, &[first, second]);
    assert_eq!(node.first_hop(FAR), Some(first.mac));
}

#[test]
fn advertisements_alone_do_not_revive_a_dead_router() {
    let mut node = addressed();
    let (deaf, second) = (
        router_with(&mut node, "fe80::9", High, &[]),
        router_with(&mut node, "fe80::8", Medium, &[]),
    );
    send_for(&mut node, 9, &[second]);
    for _ in 0..20 {
        router_with(&mut node, "fe80::9", High, &[]);
        assert!(
            send_for(&mut node, 5, &[second])
                .iter()
                .all(|it| it.of(ECHO_REQUEST).one().to_mac() == second.mac)
        );
    }
    router_with(&mut node, "fe80::9", High, &[]);
    send_for(&mut node, 62, &[deaf, second]);
    assert_eq!(node.first_hop(FAR), Some(deaf.mac));
}

#[test]
fn dead_routers_are_tried_in_turn() {
    let mut node = addressed();
    let routers = [("fe80::a", High), ("fe80::b", Medium), ("fe80::c", Low)]
        .map(|(it, preference)| router_with(&mut node, it, preference, &[]));
    send_for(&mut node, 30, &[]);
    let mut tried: Vec<_> = send_for(&mut node, 24, &[])
        .iter()
        .flat_map(|it| it.of(NEIGHBOR_SOLICITATION).each(|it| it.nd().body))
        .collect();
    tried.dedup();
    assert!(
        tried.len() >= 6
            && tried.windows(4).all(|it| it[0] == it[3] && it[0] != it[1] && it[0] != it[2]),
        "{tried:?}"
    );
    send_for(&mut node, 10, &routers[2..]);
    assert_eq!(node.first_hop(FAR), Some(routers[2].mac));
}

#[test]
fn the_source_address_matches_the_first_hop_router() {
    let mut node = SingleNode::new(host([interface("fe80::1"), interface("fe80::1")]));
    let exits =
        [(0, "fe80::a", "fd0a", Medium), (0, "fe80::b", "fd0b", High), (1, "fe80::c", "fd0c", Low)];
    for (link, address, prefix, preference) in exits {
        let (header, prefix) = (
            RouterAdvertisement { preference, ..Peer::router_header(600) },
            format!("{prefix}::/64"),
        );
        node.receive_on(
            link,
            node.peer_on(link, address)
                .advertise_router(header, &[prefix_option(&prefix, "LA", 600, 600)]),
        );
    }
    node.run(START_UP);
    for ((link, address, ..), own) in exits.into_iter().zip(node.own(AddressOrigin::Slaac)) {
        let sent = node.send(Some(own.address), FAR, 8).one();
        assert_eq!((sent.interface, sent.to_mac()), (link, node.peer(address).mac));
    }
    assert_eq!(node.send_to("fd0a:1::1").one().source(), ip("fd0b::ff:fe00:101"));
    assert_eq!(node.send_to("fd0c::7").one().interface, 1);
}

#[test]
fn without_a_router_nothing_is_on_link_unless_that_is_assumed() {
    let mut node = addressed();
    assert!(node.send_to(FAR).is_empty());
    assert_eq!(node.stack(node.id).counters().unsent["no_route"], 1);
    let mut node = SingleNode::new(with(host([interface("fd00:1::1/128")]), |it| {
        it.interfaces[0].host.assume_on_link = true
    }));
    node.send_to(FAR).soliciting(ip(FAR)).one();
    let router = router_with(&mut node, "fe80::9", Medium, &[]);
    assert_eq!(node.first_hop(FAR), Some(router.mac));
}

#[test]
fn a_stream_of_new_routers_cannot_evict_the_one_in_use() {
    let limits = Limits { destinations: 8, ..Limits::default() };
    let mut node =
        SingleNode::new(StackConfig { limits, ..host([interface("fe80::1 fd00:1::1/128")]) });
    let first = router_with(&mut node, "fe80::9", Medium, &[]);
    for number in 0..200 {
        router_with(&mut node, &format!("fe80::a:{number}"), Medium, &[]);
        router_with(
            &mut node,
            "fe80::a:0",
            Medium,
            &[route_option(&format!("fd01:{number}::/32"), Medium, 600)],
        );
        assert_eq!(node.first_hop(&format!("fd09::{number}")), Some(first.mac));
    }
    // After the router list has overflowed, the host accepts nothing from unconfirmed routers.
    assert_eq!(
        (node.host_state().routes.len(), node.stack(node.id).destinations().len()),
        (16 + 15, 8)
    );
    assert!(node.logged().lines().count() < 40);
}

#[test]
fn a_host_can_be_configured_to_ignore_routers() {
    let mut node = SingleNode::starting(with(host([interface("")]), |it| {
        it.interfaces[0].host.accept_advertisements = false
    }));
    assert!(node.watch(secs(60)).of(ROUTER_SOLICITATION).is_empty());
    node.assert_drops(
        node.peer("fe80::9").advertise_router(Peer::router_header(600), &[]),
        "nd_ignored",
    );
}

#[test]
fn only_a_valid_packet_too_big_lowers_the_path_mtu_for_ten_minutes() {
    let mut node = addressed();
    let router = node.known_peer(0, "fe80::9");
    node.add_routes([route("::/0", 0, &["fe80::9"])]);
    let sizes =
        |node: &mut SingleNode, to| node.send(None, to, 1452).each(|it| it.packet().bytes().len());
    let sent = node.send(None, FAR, 1452).one();
    let too_big =
        |mtu, quoted: &[u8]| router.icmp(ip("fd00:1::1"), 64, Error::too_big(mtu).emit(quoted));
    node.assert_drops(too_big(1279, sent.packet().bytes()), "bad_icmp_error");
    node.assert_drops(too_big(1300, &router.echo(ip(FAR), &[])[14..]), "bad_icmp_error");
    let never_sent = with(sent.packet().bytes().to_vec(), |it| it[39] = 9);
    node.assert_drops(too_big(1300, &never_sent), "bad_icmp_error");
    assert_eq!(sizes(&mut node, FAR), [1500]);
    node.receive(too_big(1304, sent.packet().bytes()));
    node.receive(too_big(1400, sent.packet().bytes()));
    assert_eq!((sizes(&mut node, FAR), sizes(&mut node, "fd09::2")), (vec![1304, 252], vec![1500]));
    node.run(secs(599));
    assert_eq!(node.stack(node.id).destinations()[0].mtu, 1304);
    node.run(secs(1));
    assert_eq!(sizes(&mut node, FAR), [1500]);
}

#[test]
fn a_chosen_source_leaves_by_its_own_router_although_another_is_preferred() {
    let mut node = SingleNode::host();
    let own = router_with(&mut node, "fe80::a", Low, &[prefix_option("fd0a::/64", "A", 600, 600)]);
    router_with(&mut node, "fe80::b", High, &[]);
    node.run(START_UP);
    assert_eq!(node.first_hop(FAR), Some(own.mac));
}
