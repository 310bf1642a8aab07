//! Which hooks a packet passes on each way through the node, and what they see.

use sixhop_proto::{
    BATCH, KernelInterface, RxInterface,
    route::{Path, Route, Target},
    wire::{checksum, ethernet},
};

use super::*;

const PORTS: (u16, u16) = (4000, 53);

/// The counts of [`on_every_hook`] for one packet.
const TRANSIT: [u64; 5] = [1, 0, 1, 0, 1];
const DELIVERED: [u64; 5] = [1, 1, 0, 0, 0];
const NOT_ROUTED: [u64; 5] = [1, 0, 0, 0, 0];

fn counting_udp() -> Router {
    Router::with_rules(&on_every_hook("meta l4proto udp"))
}

fn gso(from: Peer, to: Ipv6Addr, port: u16) -> Vec<u8> {
    let mut message = [segment((4000, port), [1, 1], ACK, &[]), vec![7; 5000]].concat();
    checksum::begin(from.address, to, &mut message);
    from.raw(to, protocol::TCP, 64, &message)
}

#[test]
fn a_forwarded_packet_passes_each_of_its_hooks_once() {
    let mut router = counting_udp();
    assert!(router.forwards(0, udp(router.near, router.far.address, PORTS)));
    assert_eq!(router.matches(), TRANSIT);
}

#[test]
fn a_packet_that_waits_for_its_neighbor_passes_each_hook_once() {
    let mut router = counting_udp();
    let (near, new) = (router.near, router.peer_on(1, "fd00:2::8"));
    router.receive(udp(near, new.address, PORTS)).soliciting(new.address).one();
    let sent = router.receive_on(1, new.advertise(ip("fd00:2::1"), "SO", Some(new.mac))).one();
    assert_eq!(sent.destination(), new.address);
    assert_eq!(router.matches(), TRANSIT);
}

#[test]
fn a_packet_for_the_node_passes_prerouting_and_input() {
    for to in [ROUTER, "fe80::1", "ff02::1"] {
        let mut router = counting_udp();
        let frame = udp(router.near, ip(to), PORTS);
        router.assert_drops(frame, "no_listener");
        assert_eq!(router.matches(), DELIVERED, "{to}");
    }
}

#[test]
fn pkttype_follows_the_frames_destination() {
    let mut router = Router::with_rules(&chain(
        "input",
        "meta pkttype host; meta pkttype broadcast; meta pkttype multicast",
    ));
    let near = router.near;
    for (to_mac, expected) in [
        (near.to_mac, [1, 0, 0]),
        (Mac([0xff; 6]), [1, 1, 0]),
        (Mac([0x33, 0x33, 0, 0, 0, 1]), [1, 1, 1]),
    ] {
        router.receive(udp(Peer { to_mac, ..near }, ip(ROUTER), PORTS));
        assert_eq!(router.matches(), expected);
    }
}

#[test]
fn the_checks_of_forwarding_come_between_prerouting_and_forward() {
    let datagram =
        |size| Datagram { source_port: 1, destination_port: 2, payload: &vec![0; size] }.emit();
    for (to, hop_limit, size, reason) in [
        ("fd00:2::7", 1, 8, "hop_limit"),
        ("fd00:2::7", 64, 1400, "too_big"),
        ("fd00:9::7", 64, 8, "no_route"),
    ] {
        let mut router = counting_udp();
        router.change_link(1, |link| link.mtu = 1280);
        let frame = router.near.raw(ip(to), protocol::UDP, hop_limit, &datagram(size));
        router.assert_drops(frame, reason).errors().one();
        assert_eq!(router.matches(), NOT_ROUTED, "{reason}");
    }
}

#[test]
fn a_redirect_is_sent_even_if_the_forward_hook_drops_the_packet() {
    let mut router = Router::with_rules(&chain("forward", "drop"));
    let (near, other) = (router.near, router.known_peer(0, "fd00:1::8"));
    let sent = router.assert_drops(udp(near, other.address, PORTS), "filter_drop");
    assert_eq!(sent.one().icmp().unwrap()[0], REDIRECT);
    assert_eq!(router.matches(), [1]);
}

#[test]
fn the_hop_limit_is_decremented_between_prerouting_and_forward() {
    // A source in ::/16 leaves the packet to the slow path.
    for source in ["fd00:1::7", "0:1::7"] {
        let mut router = Router::with_rules(&on_every_hook("ip6 hoplimit 64; ip6 hoplimit 63"));
        let frame = udp(router.peer(source), router.far.address, PORTS);
        assert_eq!(router.receive(frame).one().packet().hop_limit(), 63);
        assert_eq!(router.matches(), [1, 0, 0, 0, 0, 1, 0, 0, 0, 1], "{source}");
    }
}

#[test]
fn each_hook_sees_the_interfaces_that_linux_shows_there() {
    let rules = "meta l4proto udp iifname eth0; meta l4proto udp oifname eth1";
    for source in ["fd00:1::7", "0:1::7"] {
        let mut router = Router::with_rules(&on_every_hook(rules));
        assert!(router.forwards(0, udp(router.peer(source), router.far.address, PORTS)));
        assert_eq!(router.matches(), [1, 0, 0, 0, 1, 1, 0, 0, 1, 1], "{source}");
    }
}

#[test]
fn a_drop_at_any_hook_stops_a_packet_in_transit() {
    for (hook, source) in ["prerouting", "forward", "postrouting"]
        .into_iter()
        .flat_map(|hook| [(hook, "fd00:1::7"), (hook, "0:1::7")])
    {
        let mut router = Router::with_rules(&chain(hook, "udp dport 53 drop"));
        let (from, to) = (router.peer(source), router.far.address);
        assert!(router.assert_drops(udp(from, to, PORTS), "filter_drop").is_empty());
        assert!(router.forwards(0, udp(from, to, (4000, 54))));
    }
}

#[test]
fn a_mixed_batch_gets_the_verdicts_of_its_single_packets() {
    let rules = [
        chain("prerouting", "udp dport 0 drop"),
        chain("forward", "udp dport 1 drop; udp dport 2 reject; ct state new"),
        chain("postrouting", "udp dport 3 drop"),
        chain("input", "udp dport 4 drop; udp dport 5 reject; udp dport 6 accept"),
    ];
    let destinations = ["fd00:2::7", "fd00:2::8", "fd00:9::1", ROUTER, "fd00:2::7"];
    let frames = |router: &Router| {
        let frame = |n: usize| {
            udp(router.near, ip(destinations[n % 5]), (5000 + n as u16 % 35, n as u16 % 7))
        };
        Vec::from_iter((0..2 * BATCH).map(frame))
    };
    let [mut whole, mut single] = [(); 2].map(|()| Router::with_rules(&rules.concat()));
    let batch = frames(&whole);
    whole.feed_to(0, 0, batch);
    frames(&single).into_iter().for_each(|frame| single.feed_to(0, 0, vec![frame]));
    let outcome = |it: &mut Router| {
        let forwarded = it.watch(millis(0)).such_that(|sent| sent.icmp().is_none());
        (forwarded.each(|sent| sent.frame.clone()), it.matches(), it.own_stack().counters().dropped)
    };
    let expected = outcome(&mut single);
    assert!(expected.0.len() > 10 && expected.1.iter().all(|count| *count > 0));
    assert_eq!(outcome(&mut whole), expected);
}

#[test]
fn each_frame_of_a_trunks_batch_gets_the_rules_and_presets_of_its_own_vlan() {
    let mut router = Router::new(with(two_links(), |it| {
        it.interfaces[0].reverse_path = ReversePath::Strict;
        it.interfaces[1].inbound = Inbound::Established;
    }));
    router.set_rules(&chain("forward", "iifname eth1 icmpv6 type echo-request drop"));
    let (near, far, id) = (router.near, router.far, router.id);
    let cases = [
        (ETH0, udp(near, far.address, PORTS), true),
        (ETH1, udp(far, near.address, PORTS), false),
        (ETH0, udp(router.peer("fd00:9::1"), far.address, PORTS), false),
        (ETH1, udp(router.peer_on(1, "fd00:9::1"), near.address, (500, 500)), true),
        (ETH0, near.echo(far.address, b""), true),
        (ETH1, far.echo(near.address, b""), false),
    ];
    let ingress = cases.each_ref().map(|it| RxInterface { interface: it.0, vlan_tag: None });
    let mut frames = cases.each_ref().map(|it| it.1.clone());
    router.with_worker(id, 0, |pipeline, now, out| {
        let verdicts = pipeline.receive(now, &ingress[..], &mut frames, out);
        assert!(verdicts.iter().map(Option::is_some).eq(cases.map(|it| it.2)), "{verdicts:?}");
        pipeline.counters().traffic().sent(ETH0, Origin::Transit, 3, 0);
    });
}

#[test]
fn the_forward_hook_sees_the_ecmp_path_that_each_flow_takes() {
    let mut router = Router::new(router(
        ["1", "2", "3"].map(|it| interface(&format!("fe80::1 fd00:{it}::1/64"))),
    ));
    let paths = [1, 2].map(|link| {
        Path::via(InterfaceId(link.into()), router.known_peer(link, "fe80::9").address)
    });
    router.add_routes([Route::new(parse("fd09::/16"), Target::Via(paths.into()))]);
    router.set_rules(&chain("forward", "oifname eth2 drop"));
    let flows = Vec::from_iter((0..64).map(|port| udp(router.near, ip("fd09::1"), (port, 53))));
    router.feed_to(0, 0, flows);
    let sent = router.watch(millis(0)).each(|it| it.interface);
    assert!((10..54).contains(&sent.len()), "{sent:?}");
    assert_eq!(sent, vec![1; 64 - router.counter("filter_drop") as usize]);
}

#[test]
fn a_dropped_packet_starts_no_address_resolution() {
    let mut router = Router::with_rules(&chain("forward", "drop"));
    let frame = udp(router.near, ip("fd00:2::99"), PORTS);
    assert!(router.assert_drops(frame, "filter_drop").is_empty());
    assert!(router.entry(ip("fd00:2::99")).is_none());
}

#[test]
fn a_dropped_packet_does_not_probe_a_stale_neighbor() {
    let mut router = Router::with_rules(&chain("forward", "drop"));
    let (near, stale) = (router.near, router.peer_on(1, "fd00:2::8"));
    router.receive_on(1, stale.solicit(ip("fd00:2::1")));
    router.receive_on(1, stale.advertise(ip("fd00:2::1"), "SO", Some(stale.mac)));
    router.watch(secs(60));
    assert_eq!(router.state_of(stale.address), Some(NeighborState::Stale));
    router.assert_drops(udp(near, stale.address, PORTS), "filter_drop");
    assert_eq!(router.state_of(stale.address), Some(NeighborState::Stale));
}

#[test]
fn packets_that_the_filter_drops_take_no_tokens_from_the_policer() {
    let config = with(two_links(), |it| it.limits.policer_rate = 100);
    let mut router = Router::new(config);
    router.set_rules(&chain("input", "ip6 saddr != fd00:1::7 drop"));
    let (near, far, flooder) = (router.near, router.far, router.peer("fd00:1::66"));
    let mut batch = vec![flooder.echo(ip(ROUTER), b""); BATCH];
    batch[0] = udp(near, far.address, PORTS);
    batch[BATCH - 1] = near.echo(ip(ROUTER), b"");
    (0..10).for_each(|_| router.feed_to(0, 0, batch.clone()));
    assert_eq!(router.watch(millis(0)).of(ECHO_REPLY).len(), 10);
    assert_eq!(router.counter("policed_icmp"), 0);
}

#[test]
fn a_gso_packet_in_transit_passes_each_hook_once_and_whole() {
    let mut router = Router::with_rules(&on_every_hook("meta l4proto tcp meta length 5060"));
    let frame = gso(router.near, router.far.address, 80);
    assert_eq!(router.receive_gso(frame, 1000).len(), 5);
    assert_eq!(router.matches(), TRANSIT);
}

#[test]
fn a_gso_packet_for_the_node_passes_prerouting_and_input() {
    let mut router = Router::with_rules(&on_every_hook("meta length 5060"));
    let frame = gso(router.near, ip(ROUTER), 80);
    router.receive_gso(frame, 1000);
    assert_eq!(router.matches(), DELIVERED);
}

#[test]
fn no_segment_of_a_dropped_gso_packet_leaves() {
    for (hook, to) in [
        ("prerouting", "fd00:2::7"),
        ("forward", "fd00:2::7"),
        ("forward", "fd00:2::8"),
        ("input", ROUTER),
    ] {
        let mut router = Router::with_rules(&chain(hook, "tcp dport 80 drop"));
        let frame = gso(router.near, ip(to), 80);
        assert!(router.receive_gso(frame, 1000).is_empty(), "{hook}");
        assert_eq!(router.counter("filter_drop"), 1);
    }
}

#[test]
fn raw_chains_see_no_connection_state() {
    let raw = "chain raw { type filter hook prerouting priority raw; ct state invalid; }; ";
    let mut router =
        Router::with_rules(&(raw.to_owned() + &chain("prerouting", "ct state invalid")));
    let (near, far) = (router.near, router.far);
    router.receive(udp(near, far.address, PORTS));
    router.receive_on(1, udp(far, near.address, (PORTS.1, PORTS.0)));
    router.receive(udp(near, far.address, PORTS));
    assert_eq!(router.matches(), [3, 0]);
}

#[test]
fn a_reset_that_a_raw_chain_drops_does_not_end_its_connection() {
    let raw = "chain raw { type filter hook prerouting priority raw; tcp flags rst drop; }; ";
    let forward =
        chain("forward", "policy drop; ct state established accept; tcp flags syn accept");
    let mut router = Router::with_rules(&(raw.to_owned() + &forward));
    let (near, far) = (router.near, router.far);
    let outbound = |flags| tcp(near, far.address, segment((4000, 80), [1001, 5001], flags, &[]));
    assert!(router.forwards(0, syn(near, far.address, (4000, 80))));
    assert!(
        router
            .forwards(1, tcp(far, near.address, segment((80, 4000), [5000, 1001], SYN | ACK, &[])))
    );
    assert!(router.forwards(0, outbound(ACK)));
    assert!(!router.forwards(0, outbound(RST)));
    router.run(secs(600));
    assert!(router.forwards(0, outbound(ACK)));
}

#[test]
fn a_dropped_packet_leaves_no_connection_behind() {
    let rules = "ct state established accept; iifname eth1 drop; udp dport 53 drop";
    let mut router = Router::with_rules(&chain("postrouting", rules));
    let (near, far) = (router.near, router.far);
    for (port, passes) in [(53, false), (54, true)] {
        assert_eq!(router.forwards(0, udp(near, far.address, (4000, port))), passes);
        assert_eq!(router.forwards(1, udp(far, near.address, (port, 4000))), passes);
    }
}

#[test]
fn the_input_hook_can_cut_off_neighbor_discovery() {
    let mut router = Router::with_rules(&chain("input", "icmpv6 type nd-neighbor-solicit drop"));
    let frame = router.near.solicit(ip(ROUTER));
    assert!(router.assert_drops(frame, "filter_drop").is_empty());
}

#[test]
fn the_nodes_own_nd_and_mld_pass_the_output_hook() {
    let mut node = SingleNode::starting(router([advertising("fe80::1 fd00:1::1/64")]));
    let kinds = ["mld2-listener-report", "nd-neighbor-solicit", "nd-router-advert"];
    let rules = kinds.map(|kind| format!("icmpv6 type {kind} drop")).join("; ");
    set_rules(node.stack(node.id), &chain("output", &rules));
    assert!(node.watch(secs(30)).is_empty());
    assert!(matches(node.stack(node.id)).iter().all(|count| *count > 0));
}

#[test]
fn dhcpv6_passes_the_output_and_input_hooks() {
    for (rules, prefixes) in [
        (chain("output", "udp dport 547 drop"), 0),
        (chain("input", "udp dport 546 drop"), 0),
        (chain("input", "udp dport 546 accept"), 1),
    ] {
        let dhcp = DhcpConfig { prefix_length: Some(56), ..DhcpConfig::default() };
        let mut node = SingleNode::starting(host([InterfaceConfig {
            dhcp: Some(dhcp),
            ..interface("fe80::2")
        }]));
        let link = node.links[0];
        node.add_provider(link, Provider::delegating("2001:db8:0:100::/56"));
        set_rules(node.stack(node.id), &rules);
        node.run(secs(20));
        assert_eq!(
            node.stack(node.id).dhcp_clients(node.now())[0].prefixes.len(),
            prefixes,
            "{rules}"
        );
        assert!(matches(node.stack(node.id))[0] > 0);
    }
}

#[test]
fn an_nd_message_that_waited_for_its_neighbor_passes_the_output_hook() {
    for (verdict, sent) in [("accept", 1), ("drop", 0)] {
        let rule = format!("icmpv6 type nd-neighbor-advert {verdict}");
        let mut router = Router::with_rules(&chain("output", &rule));
        let (new, target) = (router.peer("fd00:1::8"), ip(ROUTER));
        let solicitation = new.nd(target, Body::NeighborSolicitation { target }, &[]);
        router.receive(solicitation).soliciting(new.address).one();
        assert_eq!(router.receive(new.advertise(target, "SO", Some(new.mac))).len(), sent);
        assert_eq!(router.matches(), [1]);
    }
}

#[test]
fn an_error_about_a_new_flow_is_related() {
    let mut router = Router::with_rules(&chain("output", "policy drop; ct state related accept"));
    let frame = udp(router.near, ip("fd00:9::1"), PORTS);
    router.assert_drops(frame, "no_route").errors().one();
}

#[test]
fn a_fragmented_packet_of_the_node_is_filtered_whole() {
    let mut router = Router::with_rules(&on_every_hook("meta length 3048"));
    assert_eq!(router.send(None, "fd00:2::7", 3000).len(), 3);
    assert_eq!(router.matches(), [0, 0, 0, 1, 1]);
}

#[test]
fn the_input_hook_guards_a_kernel_interface() {
    let mut router = Router::with_rules(&chain("input", "udp dport 53 drop"));
    let kernel = KernelInterface::new(router.own_stack().transport().clone(), ETH0, || {});
    let [dropped, passed] = [53, 54].map(|port| udp(router.near, ip(ROUTER), (4000, port)));
    router.assert_drops(dropped, "filter_drop");
    router.receive(passed.clone());
    assert_eq!(
        Vec::from_iter(std::iter::from_fn(|| kernel.receive())),
        [&passed[ethernet::HEADER..]]
    );
}

#[test]
fn the_kernels_packets_pass_the_output_hook() {
    let mut router = Router::with_rules(&chain("output", "udp dport 53 drop; udp dport 55 reject"));
    let kernel = KernelInterface::new(router.own_stack().transport().clone(), ETH0, || {});
    for port in [53, 54, 55] {
        kernel
            .send(&udp(router.peer(ROUTER), router.near.address, (4000, port))[ethernet::HEADER..]);
    }
    assert_eq!(router.watch(millis(0)).one().packet().payload()[3], 54);
    assert_eq!([router.unsent("filter_drop"), router.unsent("filter_reject")], [1, 1]);
    assert_eq!(kernel.receive().unwrap()[40..42], [DESTINATION_UNREACHABLE, 4]);
}

#[test]
fn filtering_established_traffic_allocates_nothing() {
    let config = with(two_links(), |it| {
        (it.interfaces[1].inbound, it.interfaces[1].reverse_path) =
            (Inbound::Established, ReversePath::Strict);
    });
    let mut router = Router::new(config);
    router.set_rules(&chain("forward", "udp dport 9 drop; ct state established accept"));
    let (near, far, id) = (router.near, router.far, router.id);
    router.receive(udp(near, far.address, PORTS));
    let reply = udp(far, near.address, (PORTS.1, PORTS.0));
    router.receive_on(1, reply.clone());
    let mut batch = [vec![reply; 32], vec![udp(far, ip("fd00:1::99"), (9, 9)); 32]].concat();
    router.with_worker(id, 0, |pipeline, now, out| {
        let mut forwarded = 0;
        let usage = allocation_counter::measure(|| {
            forwarded = pipeline.receive(now, ETH1, &mut batch, out).iter().flatten().count();
        });
        pipeline.counters().traffic().sent(ETH0, Origin::Transit, forwarded, 0);
        assert_eq!((forwarded, usage.count_total), (32, 0));
    });
}
