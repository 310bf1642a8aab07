//! `reverse_path`, which eth0 has.

use sixhop_proto::route::{Path, Route, Target};

use super::*;

fn checking(check: ReversePath) -> Router {
    let mut router = Router::new(with(two_links(), |it| it.interfaces[0].reverse_path = check));
    let via = |ids: &[InterfaceId]| {
        Target::Via(ids.iter().map(|id| Path::via(*id, ip("fe80::9"))).collect())
    };
    let standby = |route| Route { metric: Some(2000), ..route };
    router.add_routes([
        Route::new(parse("fd0a::/16"), via(&[ETH1, ETH0])),
        Route::new(parse("fd0b::/16"), via(&[ETH1])),
        standby(Route::new(parse("fd0b::/16"), via(&[ETH0]))),
        Route::new(parse("fd0c::/16"), Target::Blackhole),
        standby(Route::new(parse("fd0c::/16"), via(&[ETH0]))),
        Route::new(parse("fd0d::/16"), via(&[ETH0])),
        Route::new(parse("fd0d:1::/32"), via(&[ETH1])),
    ]);
    router
}

#[test]
fn each_mode_passes_the_sources_that_rfc_3704_says() {
    for (source, strict, loose) in [
        ("fd00:1::9", true, true),
        ("fd00:2::9", false, true),
        ("fd0a::1", true, true),
        ("fd0b::1", true, true),
        ("fd0c::1", false, false),
        ("fd0d::1", true, true),
        ("fd0d:1::1", false, true),
        ("fd0e::1", false, false),
        ("fd00:2::1", false, false),
    ] {
        for (check, passes) in
            [(ReversePath::Strict, strict), (ReversePath::Loose, loose), (ReversePath::Off, true)]
        {
            let mut router = checking(check);
            let (from, to) = (router.peer(source), router.far.address);
            assert_eq!(router.forwards(0, udp(from, to, (1, 2))), passes, "{source} {check:?}");
            // A hop limit of 1 leaves the packet to the slow path.
            router.receive(from.raw(to, protocol::NONE, 1, &[]));
            assert_eq!(router.counter("reverse_path"), if passes { 0 } else { 2 });
        }
    }
}

#[test]
fn the_check_applies_only_to_its_own_interface() {
    let mut router = checking(ReversePath::Strict);
    assert!(router.forwards(1, udp(router.peer_on(1, "fd0e::1"), router.near.address, (1, 2))));
}

#[test]
fn the_check_protects_the_node_itself() {
    let mut router = checking(ReversePath::Strict);
    let frame = router.peer("fd00:2::7").echo(ip(ROUTER), b"");
    assert!(router.assert_drops(frame, "reverse_path").is_empty());
}

#[test]
fn neighbor_discovery_works_from_any_source() {
    let mut router = checking(ReversePath::Strict);
    let [link_local, foreign] = ["fe80::7", "fd0e::1"].map(|it| router.peer(it));
    let target = ip(ROUTER);
    for frame in
        [link_local.solicit(target), foreign.solicit(target), foreign.probe_for_duplicate(target)]
    {
        router.receive(frame).of(NEIGHBOR_ADVERTISEMENT).one();
    }
}

#[test]
fn a_packet_in_transit_cannot_pass_as_neighbor_discovery() {
    let mut router = checking(ReversePath::Strict);
    let target = router.far.address;
    let frame = router.peer("fd0e::1").nd(target, Body::NeighborSolicitation { target }, &[]);
    router.assert_drops(frame, "reverse_path");
}

#[test]
fn a_host_counts_the_routes_that_it_has_learned() {
    let config =
        InterfaceConfig { reverse_path: ReversePath::Strict, ..interface("fe80::1 fd00:1::1/64") };
    let mut node = SingleNode::new(host([config]));
    let (gateway, remote) = (node.peer("fe80::9"), node.peer("fd00:9::9"));
    node.assert_drops(remote.echo(ip(ROUTER), b""), "reverse_path");
    node.receive(gateway.advertise_router(Peer::router_header(1800), &[]));
    node.receive(remote.echo(ip(ROUTER), b"")).of(ECHO_REPLY).one();
}
