//! The statements and expressions that need the stack: reject, log, MSS clamping and `fib`.

use sixhop_proto::{
    Stream,
    route::{Path, Route, Target},
    wire::{checksum, ethernet},
};

use super::*;

const PORTS: (u16, u16) = (4000, 80);

fn rejecting(with: &str) -> Router {
    Router::with_rules(
        &["forward", "input"].map(|it| chain(it, &format!("reject {with}"))).concat(),
    )
}

fn mss_of(sent: &SentFrame) -> u16 {
    let segment = sent.packet().payload();
    assert!(checksum::verify(sent.source(), sent.destination(), protocol::TCP, segment));
    assert_eq!(segment[20..22], [2, 4]);
    u16::from_be_bytes([segment[22], segment[23]])
}

fn syn_with_mss(from: Peer, to: Ipv6Addr, mss: u16) -> Vec<u8> {
    tcp(from, to, segment(PORTS, [1, 0], SYN, &[[2, 4], mss.to_be_bytes()].concat()))
}

#[test]
fn reject_sends_the_code_that_the_rule_names() {
    for (with, code) in [
        ("", 4),
        ("with icmpv6 type admin-prohibited", 1),
        ("with icmpv6 type policy-fail", 5),
        ("with icmpx type no-route", 0),
        ("with icmpx type host-unreachable", 3),
    ] {
        for to in ["fd00:2::7", ROUTER] {
            let mut router = rejecting(with);
            let frame = udp(router.near, ip(to), PORTS);
            let answer = router.assert_drops(frame, "filter_reject").one();
            assert_eq!((answer.error().kind, answer.error().code), (DESTINATION_UNREACHABLE, code));
            assert_eq!((answer.source(), answer.destination()), (ip(ROUTER), router.near.address));
        }
    }
}

#[test]
fn a_reset_comes_from_the_rejected_packets_destination() {
    let mut router = rejecting("with tcp reset");
    let (near, far) = (router.near, router.far);
    for (flags, numbers, answer_flags) in [(SYN, [0, 1001], RST | ACK), (ACK, [77, 0], RST)] {
        let frame = tcp(near, far.address, segment(PORTS, [1000, 77], flags, &[]));
        let reset = router.assert_drops(frame, "filter_reject").one();
        assert_eq!((reset.source(), reset.to_mac()), (far.address, near.mac));
        assert_eq!(
            reset.packet().payload()[..14],
            segment((80, 4000), numbers, answer_flags, &[])[..14]
        );
    }
}

#[test]
fn reject_is_silent_where_linux_is() {
    let near = rejecting("").near;
    let far = ip("fd00:2::7");
    let corrupt = |mut frame: Vec<u8>| {
        frame[ethernet::HEADER + 44] ^= 1;
        frame
    };
    let quoted = &udp(Peer::at(far, near.mac), near.address, PORTS)[ethernet::HEADER..];
    for (with, frame) in [
        ("", corrupt(syn(near, far, PORTS))),
        ("", udp(near, ALL_NODES, PORTS)),
        ("", near.icmp(far, 64, Error::NO_ROUTE.emit(quoted))),
        ("", near.raw(far, protocol::FRAGMENT, 64, &[protocol::UDP, 0, 0, 8, 0, 0, 0, 1, 1, 2, 3])),
        ("with tcp reset", corrupt(syn(near, far, PORTS))),
        ("with tcp reset", tcp(near, far, segment(PORTS, [1, 1], RST, &[]))),
        ("with tcp reset", syn(near, ALL_NODES, PORTS)),
    ] {
        assert!(rejecting(with).assert_drops(frame, "filter_reject").is_empty());
    }
}

#[test]
fn a_flood_of_rejected_packets_gets_few_answers() {
    for with in ["", "with tcp reset"] {
        let mut router = rejecting(with);
        let flood = vec![syn(router.near, router.far.address, PORTS); 5000];
        router.feed_to(0, 0, flood);
        assert!((100..=1000).contains(&router.watch(millis(0)).len()));
        assert_eq!(router.counter("filter_reject"), 5000);
    }
}

#[test]
fn the_answer_of_reject_is_related() {
    for with in ["", "with tcp reset"] {
        let output = chain("output", "policy drop; ct state related accept");
        let mut router =
            Router::with_rules(&(chain("forward", &format!("reject {with}")) + &output));
        let frame = syn(router.near, router.far.address, PORTS);
        router.assert_drops(frame, "filter_reject").one();
    }
}

#[test]
fn a_log_line_has_the_fields_of_linux() {
    let mut router = Router::with_rules(&chain("forward", r#"log prefix "new: ""#));
    assert!(router.forwards(0, syn(router.near, router.far.address, PORTS)));
    let line = "new: IN=eth0 OUT=eth1 SRC=fd00:1::7 DST=fd00:2::7 LEN=60 TC=0 HOPLIMIT=63 FLOWLBL=0 \
                PROTO=TCP SPT=4000 DPT=80 SYN\n";
    assert!(router.logged().ends_with(line), "{}", router.logged());
}

#[test]
fn a_log_prefix_cannot_carry_control_characters() {
    let mut router = Router::with_rules(&chain("forward", "log prefix \"a\tb\x1b[2J %s \""));
    router.forwards(0, syn(router.near, router.far.address, PORTS));
    assert!(router.logged().contains(r"a\tb\u{1b}[2J %s IN="), "{}", router.logged());
}

#[test]
fn the_log_says_how_many_packets_its_rate_limit_has_left_out() {
    let mut router = Router::with_rules(&chain("forward", "log drop"));
    let frame = udp(router.near, router.far.address, PORTS);
    router.feed_to(0, 0, vec![frame.clone(); 1000]);
    assert_eq!(router.logged().matches("IN=eth0").count(), 100);
    assert_eq!([router.counter("filter_drop"), router.counter("logs_limited")], [1000, 900]);
    router.run(secs(1));
    router.receive(frame);
    assert!(router.logged().ends_with("(packets not logged before this one: 900)\n"));
}

#[test]
fn mss_clamping_only_lowers_the_option() {
    // With `ct`, a SYN is forwarded by the slow path.
    for (condition, source) in [("", "fd00:1::7"), ("ct state new", "fd00:1::7"), ("", "0:1::7")] {
        let rule = format!("{condition} tcp flags syn tcp option maxseg size set 1300");
        for (offered, expected) in [(1440, 1300), (1220, 1220)] {
            let mut router = Router::with_rules(&chain("forward", &rule));
            let frame = syn_with_mss(router.peer(source), router.far.address, offered);
            assert_eq!(mss_of(&router.receive(frame).one()), expected);
        }
    }
}

#[test]
fn rt_mtu_is_the_smaller_mtu_of_the_two_directions() {
    for narrow in [0, 1] {
        let mut router = Router::with_rules(&chain("forward", "tcp option maxseg size set rt mtu"));
        router.change_link(narrow, |link| link.mtu = 1400);
        let frame = syn_with_mss(router.near, router.far.address, 1440);
        assert_eq!(mss_of(&router.receive(frame).one()), 1340);
    }
}

#[test]
fn a_syn_that_waits_for_its_neighbor_is_clamped() {
    let mut router = Router::with_rules(&chain("postrouting", "tcp option maxseg size set 1300"));
    let (near, new) = (router.near, router.peer_on(1, "fd00:2::8"));
    router.receive(syn_with_mss(near, new.address, 1440));
    let sent = router.receive_on(1, new.advertise(ip("fd00:2::1"), "SO", Some(new.mac))).one();
    assert_eq!(mss_of(&sent), 1300);
}

#[test]
fn the_nodes_own_syn_is_clamped_before_its_checksum_is_finished() {
    let mut router = Router::with_rules(&chain("output", "tcp option maxseg size set 1300"));
    let _stream = Stream::connect(router.own_stack().transport(), parse("[fd00:2::7]:80")).unwrap();
    assert_eq!(mss_of(&router.watch(millis(1)).one()), 1300);
}

#[test]
fn the_fib_idiom_drops_sources_whose_route_leads_elsewhere() {
    let mut router = Router::with_rules(&chain("prerouting", "fib saddr . iif oif missing drop"));
    let paths = [ETH0, ETH1].map(|id| Path::via(id, ip("fe80::9")));
    router.add_routes([Route::new(parse("fd00:5::/32"), Target::Via(paths.into()))]);
    let far = router.far.address;
    for (source, passes) in [
        ("fd00:1::9", true),
        ("fd00:5::1", true),
        ("fd00:2::9", false),
        ("fd00:9::1", false),
        (ROUTER, false),
    ] {
        assert_eq!(router.forwards(0, udp(router.peer(source), far, PORTS)), passes, "{source}");
    }
    for frame in
        [router.peer("fe80::7").solicit(ip(ROUTER)), router.near.probe_for_duplicate(ip(ROUTER))]
    {
        router.receive(frame).of(NEIGHBOR_ADVERTISEMENT).one();
    }
}

#[test]
fn fib_finds_the_routes_that_a_host_has_learned() {
    let mut node = SingleNode::new(host([interface("fe80::1 fd00:1::1/64")]));
    set_rules(node.stack(node.id), &chain("prerouting", "fib saddr . iif oif missing drop"));
    let (gateway, remote) = (node.peer("fe80::9"), node.peer("fd00:9::9"));
    node.assert_drops(remote.echo(ip(ROUTER), b""), "filter_drop");
    node.receive(gateway.advertise_router(Peer::router_header(1800), &[]));
    node.receive(remote.echo(ip(ROUTER), b"")).of(ECHO_REPLY).one();
}

#[test]
fn fib_type_tells_the_kinds_of_address_apart() {
    let types =
        ["local", "anycast", "multicast", "unicast", "blackhole", "prohibit", "unreachable"];
    let addresses =
        ["fd00:2::1", "fd00:1::", "ff02::1", "fd00:2::7", "fd0b::1", "fd0c::1", "fd0d::1"];
    for (kind, address) in types.into_iter().zip(addresses) {
        let rules = format!("fib daddr type {kind}; fib daddr . iif type local");
        let mut router = Router::with_rules(&chain("prerouting", &rules));
        let routes = [("fd0b::/16", Target::Blackhole), ("fd0c::/16", Target::Prohibit)];
        router.add_routes(routes.map(|(prefix, target)| Route::new(parse(prefix), target)));
        router.forwards(0, udp(router.near, ip(address), PORTS));
        assert_eq!(router.matches(), [1, 0], "{kind}");
    }
}
