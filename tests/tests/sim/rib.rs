//! Which routes the RIB keeps, how it ranks them, and their MTUs and lifetimes.

use std::collections::BTreeMap;

use rand::{Rng, SeedableRng, rngs::StdRng};
use sixhop_proto::{
    report::RouteOrigin,
    route::{Route, RouteChanges, RouteSelector, TableError, Target},
    time::Instant,
    wire::Prefix,
};

use crate::prelude::*;

const PREFIX: &str = "fd09::/32";

/// Returns a route for [`PREFIX`] through fe80::`gateway` on eth1.
fn via(gateway: &str, metric: impl Into<Option<u32>>) -> Route {
    Route { metric: metric.into(), ..route(PREFIX, 1, &[&format!("fe80::{gateway}")]) }
}

/// Returns the routes of `prefix` in the order of the report, as `GATEWAY+GATEWAY@METRIC`.
fn routes_of(node: &SingleNode, prefix: Prefix) -> String {
    let selector = RouteSelector { prefix: Some(prefix), ..RouteSelector::default() };
    let first = node.stack(node.id).routes(node.now(), &selector, None, 1);
    let all = first.iter().flat_map(|it| [it].into_iter().chain(&it.standby));
    let shown = all.map(|route| {
        let gateways = route.paths.iter().flat_map(|it| it.via).map(|it| it.segments()[7]);
        let gateways: Vec<_> = gateways.map(|it| format!("{it:x}")).collect();
        format!("{}@{}", gateways.join("+"), route.metric.unwrap())
    });
    shown.collect::<Vec<_>>().join(" ")
}

fn routes(node: &SingleNode) -> String {
    routes_of(node, parse(PREFIX))
}

fn after_commands(commands: impl IntoIterator<Item = Route>) -> SingleNode {
    let mut node = SingleNode::router();
    commands.into_iter().for_each(|route| node.add_routes([route]));
    node
}

fn set_kernel(node: &mut SingleNode, routes: impl Into<Vec<Route>>) {
    let routes = vec![(parse(PREFIX), routes.into())];
    assert_eq!(node.change(|stack, now| stack.set_kernel_routes(now, routes)), 0);
}

fn configure(node: &mut SingleNode, routes: impl Into<Vec<Route>>) -> RouteChanges {
    node.change(|stack, now| stack.set_configured_routes(now, routes.into()))
}

fn remove(node: &mut SingleNode, selector: RouteSelector) -> Result<(), TableError> {
    node.change(|stack, now| stack.remove_selected_route(now, parse(PREFIX), &selector))
}

#[test]
fn a_route_replaces_only_the_one_with_its_metric() {
    let node = after_commands([via("a", 200), via("b", 100), via("c", 200), via("d", 300)]);
    assert_eq!(routes(&node), "b@100 c@200 d@300");
}

#[test]
fn a_route_without_a_metric_replaces_those_that_would_hide_it() {
    let node = after_commands([via("a", 100), via("b", 2000), via("c", None), via("d", None)]);
    assert_eq!(routes(&node), "d@1024 b@2000");
}

#[test]
fn static_routes_compete_with_the_kernels_by_metric() {
    let mut node = after_commands([via("a", 32), via("b", 500)]);
    set_kernel(&mut node, [via("1", 20), via("2", 32), via("3", 600)]);
    assert_eq!(routes(&node), "1@20 a@32 2@32 b@500 3@600");
}

#[test]
fn a_static_route_without_a_metric_outranks_the_kernels() {
    let mut node = after_commands([via("a", None), via("b", 2000)]);
    set_kernel(&mut node, [via("1", 20), via("2", 32)]);
    assert_eq!(routes(&node), "a@1024 1@20 2@32 b@2000");
}

#[test]
fn a_route_through_a_foreign_device_ranks_last() {
    let mut node = after_commands([via("a", 2000)]);
    set_kernel(&mut node, [Route { target: Target::Foreign, ..via("1", 1) }]);
    assert_eq!(routes(&node), "a@2000 @1");
}

#[test]
fn removing_the_best_route_leaves_the_next() {
    let mut node = after_commands([via("a", 1), via("b", 2)]);
    assert_eq!(remove(&mut node, RouteSelector::default()), Ok(()));
    assert_eq!(routes(&node), "b@2");
}

#[test]
fn a_route_can_be_removed_by_its_metric_or_gateway() {
    let ecmp = Route { metric: Some(3), ..route(PREFIX, 1, &["fe80::c", "fe80::d"]) };
    let mut node = after_commands([via("a", 1), via("b", 2), ecmp]);
    let any = RouteSelector::default();
    remove(&mut node, RouteSelector { metric: Some(2), ..any }).unwrap();
    remove(&mut node, RouteSelector { via: Some(ip("fe80::c")), ..any }).unwrap();
    let missing = remove(&mut node, RouteSelector { interface: Some(ETH0), ..any });
    assert_eq!(missing, Err(TableError::NoMatchingRoute(parse(PREFIX))));
    assert_eq!(routes(&node), "a@1 d@3");
}

#[test]
fn a_flush_removes_only_static_routes() {
    let mut node = after_commands([via("a", 1), via("b", 2), route("fd0a::/32", 0, &["fe80::a"])]);
    set_kernel(&mut node, [via("1", 20)]);
    let on_eth1 = RouteSelector { interface: Some(ETH1), ..RouteSelector::default() };
    assert_eq!(node.change(|stack, now| stack.flush_routes(now, &on_eth1)), 2);
    let left = node.stack(node.id).routes(node.now(), &on_eth1, None, usize::MAX);
    assert!(left.len() > 1 && left.iter().all(|it| it.origin != RouteOrigin::Static));
    assert_eq!(
        (routes(&node), routes_of(&node, parse("fd0a::/32"))),
        ("1@20".into(), "a@1024".into())
    );
}

#[test]
fn a_new_configuration_keeps_the_routes_of_commands() {
    let mut node = SingleNode::router();
    configure(&mut node, [via("a", 1), via("b", 2)]);
    node.add_routes([via("c", 2), via("d", 3)]);
    assert_eq!(configure(&mut node, [via("b", 2)]), RouteChanges { set: 1, removed: 0 });
    assert_eq!(routes(&node), "b@2 d@3");
    assert_eq!(configure(&mut node, [via("b", 2)]), RouteChanges::default());
    assert_eq!(configure(&mut node, []), RouteChanges { set: 0, removed: 1 });
    assert_eq!(routes(&node), "d@3");
}

#[test]
fn a_load_with_too_many_routes_for_a_prefix_changes_nothing() {
    let mut node = after_commands((1..=64).map(|metric| via("a", metric)));
    let (before, other) = (routes(&node), route("fd01::/32", 1, &["fe80::a"]));
    let refused =
        node.change(|stack, now| stack.add_routes(now, vec![other.clone(), via("b", 65)]));
    assert_eq!(refused, Err(TableError::TooManyForPrefix(parse(PREFIX))));
    assert_eq!((routes(&node), routes_of(&node, other.prefix)), (before, String::new()));
}

#[test]
fn a_route_expires_at_the_end_of_its_lifetime() {
    let mut node = after_commands([Route { lifetime: Lifetime(30), ..via("a", 1) }, via("b", 2)]);
    let (stack, due) = (node.stack(node.id).clone(), node.now() + secs(30));
    assert_eq!(stack.route_deadline(), Some(due));
    node.run(secs(29));
    assert_eq!((stack.expire_routes(node.now()), routes(&node)), (vec![], "a@1 b@2".into()));
    assert_eq!((stack.expire_routes(due), routes(&node)), (vec![parse(PREFIX)], "b@2".into()));
    assert_eq!(stack.route_deadline(), Some(Instant::NEVER));
}

#[test]
fn a_replaced_route_does_not_expire_its_successor() {
    let node = after_commands([Route { lifetime: Lifetime(30), ..via("a", 1) }, via("a", 1)]);
    assert_eq!(node.stack(node.id).route_deadline(), Some(Instant::NEVER));
}

#[test]
fn a_transit_packet_above_the_routes_mtu_is_too_big() {
    for (mtu, limit) in [(1300, 1300), (9000, 1500)] {
        let mut node = after_commands([Route { mtu: Some(mtu), ..via("a", 1) }]);
        let (sender, _) = (node.known_peer(0, "fd00:1::7"), node.known_peer(1, "fe80::a"));
        let of_size =
            |size: u16| sender.raw(ip("fd09::1"), 253, 64, &vec![0; usize::from(size) - 40]);
        assert_eq!(node.receive(of_size(limit)).one().interface, 1);
        assert_eq!(node.receive(of_size(limit + 1)).one().error(), Error::too_big(limit));
    }
}

#[test]
fn the_nodes_own_packets_are_fragmented_to_the_routes_mtu() {
    let mut node = after_commands([Route { mtu: Some(1280), ..via("a", 1) }]);
    node.known_peer(1, "fe80::a");
    let sizes = node.send(None, "fd09::1", 1400).each(|it| it.packet().bytes().len());
    assert_eq!((sizes.len(), sizes[0]), (2, 1280));
}

/// Groups are shared, retired and reused all the time here. A model has each prefix's routes.
#[test]
fn random_changes_leave_each_prefix_with_its_own_routes() {
    let (mut node, mut rng) = (SingleNode::router(), StdRng::seed_from_u64(1));
    let sender = node.known_peer(0, "fd00:1::7");
    let gateways = [1, 2, 3, 4].map(|it| node.known_peer(1, &format!("fe80::a:{it}")));
    let mut model = BTreeMap::<Prefix, BTreeMap<u32, Peer>>::new();
    for _ in 0..3000 {
        let prefix: Prefix = parse(&format!("fd09:{}::/32", rng.random_range(1..40)));
        let (metric, gateway) = (rng.random_range(0..3), gateways[rng.random_range(0..4)]);
        let routes = model.entry(prefix).or_default();
        if rng.random_bool(0.6) {
            routes.insert(metric, gateway);
            let route = route(&prefix.to_string(), 1, &[&gateway.address.to_string()]);
            node.add_routes([Route { metric: Some(metric), ..route }]);
        } else {
            let removed = node.change(|stack, now| stack.remove_route(now, prefix));
            assert_eq!(removed.is_ok(), routes.pop_first().is_some());
        }
        let (prefix, routes) = model.iter().nth(rng.random_range(0..model.len())).unwrap();
        let sent = node.receive(sender.echo(prefix.address(), &[])).of(ECHO_REQUEST);
        assert_eq!(sent.first().map(|it| it.to_mac()), routes.values().next().map(|it| it.mac));
    }
}
