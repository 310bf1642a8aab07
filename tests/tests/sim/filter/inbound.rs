//! `inbound = "established"`. The exterior is eth1.

use sixhop_proto::{
    route::{Route, Target},
    wire::ethernet,
};

use super::*;

const OUT: (u16, u16) = (4000, 443);
const BACK: (u16, u16) = (443, 4000);

fn gateway() -> Router {
    let mut router =
        Router::new(with(two_links(), |it| it.interfaces[1].inbound = Inbound::Established));
    router.add_routes([route("::/0", 1, &["fd00:2::7"])]);
    router
}

fn icmp(from: Peer, to: Peer, kind: u8, code: u8) -> Vec<u8> {
    let quoted = udp(to, ip("fd00:8::1"), (1, 2));
    from.icmp(
        to.address,
        64,
        Error { kind, code, parameter: 1280 }.emit(&quoted[ethernet::HEADER..]),
    )
}

#[test]
fn only_the_replies_to_an_outbound_flow_come_in() {
    let mut router = gateway();
    let (inside, outside) = (router.near, router.far);
    assert!(!router.forwards(1, udp(outside, inside.address, BACK)));
    assert!(router.forwards(0, udp(inside, outside.address, OUT)));
    assert!(router.forwards(1, udp(outside, inside.address, BACK)));
    assert!(!router.forwards(1, udp(outside, inside.address, (443, 4001))));
    assert_eq!(router.counter("inbound_unsolicited"), 2);
}

#[test]
fn a_reply_comes_in_through_another_worker() {
    let mut router = gateway();
    let (inside, outside) = (router.near, router.far);
    router.feed_to(0, 0, vec![udp(inside, outside.address, OUT)]);
    router.feed_to(1, 1, vec![udp(outside, inside.address, BACK)]);
    assert_eq!(router.watch(millis(0)).len(), 2);
}

#[test]
fn a_flow_that_has_expired_lets_nothing_in() {
    let mut router = gateway();
    let (inside, outside) = (router.near, router.far);
    router.receive(udp(inside, outside.address, OUT));
    router.run(secs(600));
    assert!(!router.forwards(1, udp(outside, inside.address, BACK)));
}

#[test]
fn the_node_itself_stays_reachable_from_the_exterior() {
    let mut router = gateway();
    let frame = syn(router.far, ip("fd00:2::1"), BACK);
    router.receive_on(1, frame).one();
    assert_eq!(router.counter("no_listener"), 1);
}

#[test]
fn a_scan_from_the_exterior_causes_no_solicitation() {
    let mut router = gateway();
    let target = |number: u128| Ipv6Addr::from_bits(ip("fd00:1::100").to_bits() + number);
    let scan = Vec::from_iter((0..500).map(|number| udp(router.far, target(number), BACK)));
    router.feed_to(0, 1, scan);
    assert!(router.watch(secs(10)).is_empty());
    assert_eq!(router.counter("inbound_unsolicited"), 500);
}

#[test]
fn an_error_about_an_outbound_flow_comes_in() {
    let mut router = gateway();
    let (inside, hop) = (router.near, router.peer_on(1, "fd00:7::1"));
    let sent = udp(inside, ip("fd00:8::1"), OUT);
    let errors = [Error::too_big(1280), Error::PORT_UNREACHABLE];
    let errors = errors.map(|it| hop.icmp(inside.address, 64, it.emit(&sent[ethernet::HEADER..])));
    assert_eq!(errors.clone().map(|it| router.forwards(1, it)), [false; 2]);
    router.receive(sent);
    assert_eq!(errors.map(|it| router.forwards(1, it)), [true; 2]);
}

#[test]
fn only_the_icmpv6_of_rfc_4890_comes_in_unsolicited() {
    let mut router = gateway();
    let (inside, outside) = (router.near, router.far);
    let passed = (0..=255).filter(|kind| router.forwards(1, icmp(outside, inside, *kind, 0)));
    assert_eq!(Vec::from_iter(passed), [3, 4, 128, 129, 144, 145, 146, 147]);
}

#[test]
fn ipsec_ike_and_hip_come_in_unsolicited() {
    let mut router = gateway();
    let (inside, outside) = (router.near.address, router.far);
    let authenticated = [&[protocol::UDP, 1][..], &[0; 10], &[0, 1, 0, 2, 0, 8, 0, 0]].concat();
    assert!(router.forwards(1, outside.raw(inside, protocol::AUTHENTICATION, 64, &authenticated)));
    assert!(router.forwards(1, udp(outside, inside, (4000, 500))));
    let upper_layers = (1..=255).filter(|it| ![43, 44, 51, 60].contains(it));
    let passed =
        upper_layers.filter(|it| router.forwards(1, outside.raw(inside, *it, 64, &[9; 24])));
    assert_eq!(Vec::from_iter(passed), [50, 139]);
}

#[test]
fn an_authenticated_packet_opens_no_port_for_plain_ones() {
    // A source in ::/16 leaves the packets to the slow path.
    for source in ["fd00:9::9", "0:9::9"] {
        let mut router = gateway();
        let (inside, outside) = (router.near, router.peer_on(1, source));
        let plain = udp(outside, inside.address, BACK);
        let datagram = &plain[ethernet::HEADER + 40..];
        let authenticated = [&[protocol::UDP, 1][..], &[0; 10], datagram].concat();
        assert!(router.forwards(
            1,
            outside.raw(inside.address, protocol::AUTHENTICATION, 64, &authenticated)
        ));
        let forged_reply = udp(Peer { address: inside.address, ..outside }, outside.address, OUT);
        assert!(!router.forwards(1, forged_reply));
        assert!(!router.forwards(1, plain));
    }
}

#[test]
fn an_exempt_packet_that_returns_to_the_exterior_opens_no_port() {
    let mut router = gateway();
    router.add_routes([route("fd00:5::/64", 0, &["fd00:1::7"])]);
    let (behind_gateway, outside) =
        (router.peer_on(1, "fd00:5::5"), router.peer_on(1, "fd00:9::9"));
    assert!(router.forwards(1, udp(behind_gateway, outside.address, (53, 500))));
    assert!(!router.forwards(1, udp(outside, behind_gateway.address, (500, 53))));
}

#[test]
fn a_source_in_a_delegated_prefix_does_not_come_in() {
    let mut router = Router::new(with(two_links(), |it| {
        it.interfaces[1].uplink =
            Some(UplinkConfig { site_border: Some(false), ..Default::default() });
        it.interfaces[1].inbound = Inbound::Established;
    }));
    router.add_routes([route("2001:db8:1::/48", 0, &["fd00:1::7"])]);
    let frame = router.peer_on(1, "2001:db8:1::5").echo(router.near.address, b"");
    assert!(router.forwards(1, frame.clone()));
    router.change(|stack, now| {
        stack.set_delegated_prefixes(now, &[(parse("2001:db8:1::/48"), ETH1)], &[])
    });
    assert!(!router.forwards(1, frame));
    assert_eq!(router.counter("inbound_forbidden"), 1);
}

#[test]
fn a_forged_interior_source_does_not_come_in() {
    let mut router = gateway();
    let inside = router.near.address;
    for source in ["fd00:1::9", ROUTER] {
        assert!(!router.forwards(1, router.peer_on(1, source).echo(inside, b"")));
    }
    assert_eq!(router.counter("inbound_forbidden"), 2);
}

#[test]
fn an_on_link_default_route_makes_no_source_interior() {
    let mut router = gateway();
    router.add_routes([Route::new(parse("::/0"), Target::OnLink(ETH0))]);
    assert!(router.forwards(1, router.peer_on(1, "fd00:9::9").echo(router.near.address, b"")));
}

#[test]
fn deprecated_addresses_and_headers_cross_in_neither_direction() {
    let mut router = gateway();
    let (inside, outside) = (router.near, router.far);
    let routing = |kind| [&[50, 2, kind, 1][..], &[0; 20], &[9; 8]].concat();
    for (interface, from, to) in [(0, inside, outside), (1, outside, inside)] {
        assert!(
            router.forwards(interface, from.raw(to.address, protocol::ROUTING, 64, &routing(2)))
        );
        assert!(
            !router.forwards(interface, from.raw(to.address, protocol::ROUTING, 64, &routing(0)))
        );
        for source in ["fec0::7", "::10.0.0.7"] {
            assert!(
                !router.forwards(
                    interface,
                    Peer { address: ip(source), ..from }.echo(to.address, b"")
                )
            );
        }
    }
    assert_eq!(router.counter("inbound_forbidden"), 6);
}

#[test]
fn an_unsolicited_syn_is_refused_after_six_seconds() {
    let mut router = gateway();
    let (inside, outside) = (router.near, router.far);
    assert!(router.receive_on(1, syn(outside, inside.address, BACK)).is_empty());
    assert!(router.watch(millis(5999)).is_empty());
    let answer = router.watch(millis(1)).one();
    assert_eq!((answer.error(), answer.destination()), (Error::PROHIBITED, outside.address));
}

#[test]
fn a_simultaneous_open_is_not_refused() {
    let mut router = gateway();
    let (inside, outside) = (router.near, router.far);
    assert!(!router.forwards(1, syn(outside, inside.address, BACK)));
    assert!(router.forwards(0, syn(inside, outside.address, OUT)));
    assert!(router.forwards(1, syn(outside, inside.address, BACK)));
    assert!(router.watch(secs(10)).is_empty());
}

#[test]
fn a_syn_flood_holds_a_bounded_number_of_errors() {
    let mut router = gateway();
    let flood =
        Vec::from_iter((1..=2000).map(|port| syn(router.far, router.near.address, (port, 22))));
    router.feed_to(0, 1, flood);
    router.run(secs(10));
    assert_eq!(router.counter("icmp_errors_out") + router.counter("icmp_errors_limited"), 256);
}

#[test]
fn a_packet_must_pass_both_the_preset_and_the_rules() {
    let mut router = gateway();
    router.set_rules(&chain("forward", "tcp dport 22 accept; icmpv6 type echo-request drop"));
    let (inside, outside) = (router.near.address, router.far);
    assert!(!router.forwards(1, syn(outside, inside, (4000, 22))));
    assert!(!router.forwards(1, outside.echo(inside, b"")));
    assert_eq!([router.counter("inbound_unsolicited"), router.counter("filter_drop")], [1, 1]);
}
