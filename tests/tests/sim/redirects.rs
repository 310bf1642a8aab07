//! Redirects, followed and sent (RFC 4861 §8).

use crate::prelude::*;

const FAR: &str = "fd09::1";

fn host_behind_router() -> (SingleNode, Peer) {
    let mut node = SingleNode::new(host([interface("fe80::1 fd00:1::1/64")]));
    let router = node.known_peer(0, "fe80::a");
    node.receive(router.advertise_router(Peer::router_header(9000), &[]));
    (node, router)
}

fn redirect(from: Peer, to: Peer, destination: &str) -> Vec<u8> {
    let body = Body::Redirect { target: to.address, destination: ip(destination) };
    from.nd(ip("fd00:1::1"), body, &[NdOption::TargetLinkAddress(to.mac)])
}

#[test]
fn a_chain_of_redirects_is_followed_for_its_destination_alone() {
    let (mut node, a) = host_behind_router();
    let (b, c) = (node.peer("fe80::b"), node.peer("fe80::c"));
    node.receive(redirect(a, b, FAR));
    assert_eq!((node.first_hop(FAR), node.first_hop("fd09::2")), (Some(b.mac), Some(a.mac)));
    assert!(node.entry(b.address).unwrap().router);
    node.assert_drops(redirect(a, c, FAR), "nd_redirect_not_first_hop");
    node.receive(redirect(b, c, FAR));
    assert_eq!(node.first_hop(FAR), Some(c.mac));
    let shown = &node.stack(node.id).destinations()[0];
    assert_eq!((shown.destination, shown.next_hop, shown.redirected), (ip(FAR), c.address, true));
}

#[test]
fn a_redirect_to_the_destination_makes_it_on_link() {
    let (mut node, router) = host_behind_router();
    let body = Body::Redirect { target: ip(FAR), destination: ip(FAR) };
    node.receive(router.nd(ip("fd00:1::1"), body, &[]));
    node.send_to(FAR).soliciting(ip(FAR)).one();
    let far = node.peer(FAR);
    node.receive(far.advertise(ip("fd00:1::1"), "S", Some(far.mac)));
    assert_eq!(node.first_hop(FAR), Some(far.mac));
    assert!(!node.entry(far.address).unwrap().router);
}

#[test]
fn a_redirect_ends_when_it_expires_or_its_target_becomes_unusable() {
    let endings: [fn(&mut SingleNode, Peer); 4] = [
        |node, target| {
            [600, 0].into_iter().for_each(|it| {
                _ = node.receive(target.advertise_router(Peer::router_header(it), &[]))
            })
        },
        |node, _| node.run(secs(8)),
        |node, target| _ = node.receive(target.advertise(ALL_NODES, "O", Some(target.mac))),
        |node, target| {
            node.receive(target.advertise(ip("fe80::1"), "RS", None));
            node.run(secs(600));
        },
    ];
    for end in endings {
        let (mut node, router) = host_behind_router();
        let target = node.peer("fe80::b");
        node.receive(redirect(router, target, FAR));
        assert_eq!(node.first_hop(FAR), Some(target.mac));
        end(&mut node, target);
        assert_eq!(node.first_hop(FAR), Some(router.mac));
    }
}

#[test]
fn the_number_of_redirects_is_bounded() {
    let limits = Limits { destinations: 8, ..Limits::default() };
    let mut node =
        SingleNode::new(StackConfig { limits, ..host([interface("fe80::1 fd00:1::1/64")]) });
    node.add_routes([route("::/0", 0, &["fe80::a"])]);
    for number in 0..100 {
        node.receive(redirect(
            node.peer("fe80::a"),
            node.peer("fe80::b"),
            &format!("fd09::{number}"),
        ));
        node.run(millis(1));
    }
    assert_eq!(node.stack(node.id).destinations().iter().filter(|it| it.redirected).count(), 8);
}

fn router_with_one_arm() -> (SingleNode, Peer, Peer) {
    let mut node = SingleNode::router();
    node.add_routes([route("fd09::/16", 0, &["fe80::b"]), route("fd08::/16", 0, &["fd00:1::b"])]);
    let (host, better) = (node.known_peer(0, "fd00:1::7"), node.known_peer(0, "fe80::b"));
    node.known_peer(0, "fd00:1::b");
    (node, host, better)
}

#[test]
fn a_redirect_has_the_fields_that_the_rfc_requires() {
    let (mut node, host, better) = router_with_one_arm();
    let sent = node.receive(host.echo(ip(FAR), &[7; 1400]));
    assert_eq!(sent.of(ECHO_REQUEST).one().to_mac(), better.mac);
    let redirect = sent.of(REDIRECT).one();
    assert_eq!(
        (redirect.source(), redirect.destination(), redirect.packet().bytes().len()),
        (ip("fe80::1"), host.address, 1280)
    );
    let message = redirect.nd();
    assert_eq!(message.body, Body::Redirect { target: better.address, destination: ip(FAR) });
    assert_eq!(message.target_mac(), Some(better.mac));
    let NdOption::RedirectedHeader(quoted) = &message.options[1] else { panic!("{message:?}") };
    assert_eq!(quoted[8..], host.echo(ip(FAR), &[7; 1400])[22..][..quoted.len() - 8]);

    let on_link = ip("fd00:1::8");
    let message = node.receive(host.echo(on_link, &[])).of(REDIRECT).one().nd();
    assert_eq!(
        (message.body, message.target_mac()),
        (Body::Redirect { target: on_link, destination: on_link }, None)
    );
}

#[test]
fn no_redirect_is_sent_without_an_on_link_source_and_a_link_local_target() {
    let (mut node, host, _) = router_with_one_arm();
    for frame in [host.echo(ip("fd08::1"), &[]), node.peer("fd07::1").echo(ip(FAR), &[])] {
        node.receive(frame).one();
    }
}

#[test]
fn no_redirect_is_sent_when_redirects_are_disabled() {
    let mut node = SingleNode::new(with(two_links(), |it| it.interfaces[0].nd.redirects = false));
    let (host, other) = (node.known_peer(0, "fd00:1::7"), node.known_peer(0, "fd00:1::8"));
    node.receive(host.echo(other.address, &[])).one();
}

#[test]
fn the_rate_limit_on_redirects_does_not_limit_forwarding() {
    let (mut node, host, _) = router_with_one_arm();
    for _ in 0..300 {
        node.feed_to(0, 0, vec![host.echo(ip(FAR), &[])]);
        node.run(millis(10));
    }
    assert_eq!(node.watch(secs(2)).of(REDIRECT).gaps(), [secs(1); 2]);
    node.feed_to(
        0,
        0,
        (0..2000).map(|number| host.echo(ip(&format!("fd09::{number}")), &[])).collect(),
    );
    let sent = node.watch(secs(0));
    assert_eq!((sent.of(REDIRECT).len(), sent.of(ECHO_REQUEST).len()), (100, 2000));
}
