//! Connection tracking in a node: its timers, its limit, its reports, and floods of new connections.

use std::time::Duration;

use sixhop_proto::{
    BATCH,
    report::{ConnectionFilter, Conntrack, TrackedState},
};

use super::*;

/// Returns a router that admits new connections only from eth0.
pub(super) fn stateful(config: StackConfig) -> Router {
    let router = Router::new(config);
    let rules = "ct state established,related accept; iifname eth0 ct state new accept; drop";
    router.set_rules(&chain("forward", rules));
    router
}

fn with_limit(limit: usize) -> Router {
    stateful(with(two_links(), |it| it.limits.tracked_connections = limit))
}

impl Router {
    fn request(&self, port: u16) -> Vec<u8> {
        udp(self.near, self.far.address, (port, 53))
    }

    fn reply(&self, port: u16) -> Vec<u8> {
        udp(self.far, self.near.address, (53, port))
    }

    /// Makes the UDP flow of `port` a stream, which is never evicted.
    fn establish(&mut self, port: u16) {
        assert!(self.forwards(0, self.request(port)) && self.forwards(1, self.reply(port)));
        self.run(secs(3));
        assert!(self.forwards(0, self.request(port)));
    }

    fn table(&self, select: impl FnOnce(&mut ConnectionFilter), most: usize) -> Conntrack {
        self.own_stack().conntrack(self.now(), &with(ConnectionFilter::default(), select), most)
    }
}

#[test]
fn a_reply_passes_on_another_worker_than_its_request() {
    let mut router = with_limit(10);
    let (request, reply) = (router.request(4000), router.reply(4000));
    router.feed_to(0, 0, vec![request]);
    router.feed_to(1, 1, vec![reply]);
    assert_eq!(router.own_stack().counters().forwarded, 2);
}

#[test]
fn the_workers_timers_remove_an_idle_connection() {
    let mut router = with_limit(10);
    router.forwards(0, router.request(4000));
    router.run(secs(30));
    assert_eq!(router.own_stack().conntrack_summary().count, 1);
    router.run(secs(2));
    assert_eq!(
        (router.own_stack().conntrack_summary().count, router.counter("conntrack_expired")),
        (0, 1)
    );
    assert!(!router.forwards(1, router.reply(4000)));
}

#[test]
fn the_table_is_freed_when_no_rule_needs_it() {
    let mut router = with_limit(10);
    router.forwards(0, router.request(4000));
    router.set_rules(&chain("forward", "accept"));
    assert!(!router.table(|_| {}, 1).tracking);
    router.set_rules(&chain("forward", "ct state established accept; drop"));
    assert!(!router.forwards(1, router.reply(4000)));
}

#[test]
fn a_flood_evicts_only_its_own_connections() {
    let mut router = with_limit(20);
    router.establish(4000);
    (0..200).for_each(|port| assert!(router.forwards(0, router.request(5000 + port))));
    assert_eq!(
        [router.counter("conntrack_created"), router.counter("conntrack_evicted")],
        [201, 181]
    );
    assert!(router.forwards(1, router.reply(4000)) && router.forwards(1, router.reply(5199)));
}

#[test]
fn a_full_table_is_logged_once_a_minute() {
    let mut router = with_limit(1);
    router.establish(4000);
    for _ in 0..90 {
        let request = router.request(4001);
        router.assert_drops(request, "conntrack_full");
        router.run(secs(1));
    }
    assert_eq!(router.logged().matches("raise limits.tracked_connections").count(), 2);
}

#[test]
fn a_listing_counts_more_than_it_lists() {
    let mut router = with_limit(100);
    (0..30).for_each(|port| _ = router.forwards(0, router.request(4000 + port)));
    let table = router.table(|_| {}, 10);
    assert_eq!((table.count, table.matched, table.connections.len()), (30, 30, 10));
}

#[test]
fn each_condition_selects_its_connections() {
    let mut router = with_limit(100);
    let (near, far) = (router.near, router.far.address);
    router.establish(4000);
    for frame in [router.request(4001), syn(near, far, (4002, 80)), near.echo(far, &[])] {
        assert!(router.forwards(0, frame));
    }
    let matched = |select: fn(&mut ConnectionFilter)| router.table(select, 0).matched;
    assert_eq!(matched(|it| it.address = Some(parse("fd00:2::/64"))), 4);
    assert_eq!(matched(|it| it.source = Some(parse("fd00:2::/64"))), 0);
    assert_eq!(matched(|it| it.destination = Some(parse("fd00:1::7"))), 0);
    assert_eq!(matched(|it| it.protocol = Some(protocol::ICMP)), 1);
    assert_eq!(matched(|it| it.port = Some(53)), 2);
    assert_eq!(matched(|it| it.states = vec![TrackedState::Established, TrackedState::SynSent]), 2);
}

#[test]
fn a_flush_ends_only_the_selected_connections() {
    let mut router = with_limit(100);
    [4000, 4001].into_iter().for_each(|port| router.establish(port));
    let selected = with(ConnectionFilter::default(), |it| it.port = Some(4000));
    assert_eq!(router.own_stack().flush_conntrack(router.now(), &selected), 1);
    assert!(!router.forwards(1, router.reply(4000)) && router.forwards(1, router.reply(4001)));
}

/// Feeds 200 full batches in 20 ms. A quarter of each is the flood, and the rest an established flow.
/// Returns the router, and the number of the flood's frames that the policer has admitted.
pub(super) fn flooded(reason: &str, frame: impl Fn(&Router, u16) -> Vec<u8>) -> (Router, u64) {
    let mut router = stateful(with(two_links(), |it| it.limits.policer_rate = 1000));
    router.establish(4000);
    for batch in 0..200 {
        router.run(Duration::from_micros(100));
        let mut frames = Vec::from_iter((0..16).map(|it| frame(&router, 5000 + 16 * batch + it)));
        frames.resize(BATCH, router.request(4000));
        router.feed_to(0, 0, frames);
    }
    let admitted = 3200 - router.counter(reason);
    assert!((100..400).contains(&admitted), "{admitted}");
    (router, admitted)
}

#[test]
fn a_flood_of_new_connections_is_policed_beside_an_established_one() {
    let (router, admitted) = flooded("policed_connection", Router::request);
    assert_eq!(router.own_stack().counters().forwarded, 3 + 200 * 48 + admitted);
}

#[test]
fn a_repeated_request_gets_through_a_flood_of_new_connections() {
    let (mut router, _) = flooded("policed_connection", Router::request);
    let request = router.request(9000);
    assert_eq!([(); 2].map(|()| router.forwards(0, request.clone())), [false, true]);
}
