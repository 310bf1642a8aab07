//! A node that is paused for minutes, and a next hop that changes its MAC address without
//! announcing it.

use std::{io::IoSlice, task::Waker};

use sixhop_proto::{Listener, Stream};

use crate::prelude::*;

const SERVER: &str = "fd00:2::2";

/// A router, a host that it configures, and a server beyond it.
fn three_nodes() -> (Net, [NodeId; 3]) {
    let mut net = Net::new(1);
    let links = [net.link(), net.link()];
    let router = net.add(router(["fd00:1::1/64", "fd00:2::1/64"].map(advertising)), &links);
    let client = net.add(host([interface("")]), &links[..1]);
    let server = net.add(host([interface("fd00:2::2/64")]), &links[1..]);
    net.run(secs(60));
    assert!(net.ping(client, ip(SERVER)));
    (net, [router, client, server])
}

#[test]
fn a_router_resumes_from_a_pause_without_a_burst_of_overdue_timers() {
    for minutes in [3, 45] {
        let (mut net, [router, client, _]) = three_nodes();
        // A resolution is under way when it stops.
        net.ping(client, ip("fd00:2::99"));
        net.pause(router);
        (0..60 * minutes).for_each(|_| assert!(!net.ping(client, ip(SERVER))));
        net.watch(secs(0));
        net.resume(router);
        let sent = net.watch(millis(10)).by(router);
        // The answer to a solicitation that waited in the ring is unicast, and may fall in this time.
        let periodic =
            sent.of(ROUTER_ADVERTISEMENT).such_that(|it| it.destination().is_multicast());
        assert!(periodic.len() <= 2, "at most one on each link");
        assert_eq!(sent.soliciting(ip("fd00:2::99")).len(), 1, "it still gets all its tries");
        net.run(secs(1));
        assert!(net.ping(client, ip(SERVER)), "after {minutes} minutes");
        assert_eq!(net.count(router, "neighbors_unreachable"), 1, "only the one that is not there");
    }
}

#[test]
fn a_host_that_was_paused_past_its_routers_lifetime_solicits_again() {
    let (mut net, [_, client, _]) = three_nodes();
    let link = net.link_of(client, 0);
    // Its ring has overflowed before the first advertisement.
    net.faults(link).deaf.push(client);
    net.pause(client);
    net.run(secs(3600));
    net.faults(link).deaf.clear();
    net.resume(client);
    net.run(secs(1));
    assert!(net.ping(client, ip(SERVER)));
}

#[test]
fn time_spent_paused_does_not_count_toward_tcp_timeouts() {
    let (mut net, [_, client, server]) = three_nodes();
    let listener = Listener::bind(net.stack(server).transport(), parse("[::]:80")).unwrap();
    let stream = Stream::connect(net.stack(client).transport(), parse("[fd00:2::2]:80")).unwrap();
    net.run(secs(1));
    let _accepted = listener.poll_accept(Waker::noop());
    stream.set_keep_alive(Some(secs(30))).unwrap();
    net.run(secs(100));
    net.pause(client);
    net.run(secs(600));
    net.resume(client);
    net.run(secs(600));
    stream.check().unwrap();

    // A peer that is really gone is still detected.
    net.pause(server);
    assert!(stream.poll_write(Waker::noop(), &[IoSlice::new(b"hello")]).is_ready());
    net.run(secs(130));
    assert!(stream.check().is_err());
}

#[test]
fn transit_traffic_follows_a_silent_change_of_mac_within_a_minute() {
    for (next_hop, destination) in [("fe80::9", "fd09::1"), ("fd00:2::7", "fd00:2::7")] {
        let mut node = SingleNode::router();
        node.add_routes([route("fd09::/16", 1, &["fe80::9"])]);
        let (sender, mut peer) = (node.known_peer(0, "fd00:1::7"), node.peer_on(1, next_hop));
        let mut lost = Vec::new();
        for second in 0..200 {
            peer.mac.0[1] = u8::from(second >= 10);
            node.feed_to(0, 0, vec![sender.echo(ip(destination), &[])]);
            let sent = node.watch(millis(999));
            let is_heard = |it: &&SentFrame| it.to_mac() == peer.mac || !it.to_mac().is_unicast();
            let is_asked =
                |it: &SentFrame| it.icmp().is_some_and(|it| it[0] == NEIGHBOR_SOLICITATION);
            let mut arrived = sent.iter().filter(is_heard).any(|it| !is_asked(it));
            if sent.iter().filter(is_heard).any(is_asked) {
                let answer = peer.advertise(ip("fe80::1"), "RSO", Some(peer.mac));
                arrived |= !node.receive_on(1, answer).is_empty();
            }
            lost.extend((!arrived).then_some(second));
        }
        // ReachableTime, the delay and the probes.
        assert!(lost[0] == 10 && lost[lost.len() - 1] < 45 + 5 + 3 + 2, "{lost:?}");
    }
}
