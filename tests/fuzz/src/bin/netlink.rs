//! rtnetlink messages about routes, next hops and links.

#![cfg_attr(fuzzing, no_main)]

use sixhop_drivers::kernel::{Action, Change, NextHopObject, Route, RouteMonitor, changes_in};
use sixhop_tests::sim::ip;

sixhop_fuzz::target!(check, seeds, dictionary);

fn check(datagram: &[u8]) -> bool {
    let changes = |datagram: &[u8]| {
        let mut changes = Vec::new();
        changes_in(datagram, RouteMonitor::MAIN_TABLE, |change| changes.push(change))
            .map(|()| changes)
    };
    let Ok(found) = changes(datagram) else { return false };
    // The output is bounded by the input: each change, next hop and group member needs its own
    // bytes.
    let bytes = found.iter().map(|change| match change {
        Change::Added(it) | Change::Replaced(it) | Change::Removed(it) => check_route(it),
        Change::Object(_, Some(NextHopObject::Group(members))) => 24 + 8 * members.len(),
        _ => 24,
    });
    assert!(bytes.sum::<usize>() <= datagram.len());
    // A message means the same whatever follows it.
    if datagram.len().is_multiple_of(4) {
        assert_eq!(changes(&datagram.repeat(2)).unwrap(), [&found[..], &found].concat());
    }
    !found.is_empty()
}

/// Returns the minimum number of bytes that can encode `route`.
fn check_route(route: &Route) -> usize {
    let Action::Gateways(hops) = &route.action else { return 28 };
    assert!(hops.iter().all(|hop| (1..=256).contains(&hop.weight)));
    28 + 8 * hops.len()
}

fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    [&(4 + value.len() as u16).to_ne_bytes(), &kind.to_ne_bytes(), value].concat()
}

fn message(kind: u16, header: &[u8], attributes: &[&[u8]]) -> Vec<u8> {
    let body = [header, &attributes.concat()].concat();
    [&(16 + body.len() as u32).to_ne_bytes()[..], &kind.to_ne_bytes(), &[0; 10], &body].concat()
}

fn seeds() -> Vec<Vec<u8>> {
    let (one, router) = (1u32.to_ne_bytes(), ip("fe80::1").octets());
    let route = |kind, rest: &[&[u8]]| {
        let destination = attribute(1, &ip("fd09::").octets());
        message(kind, &[10, 48, 0, 0, 254, 12, 0, 1, 0, 0, 0, 0], &[&destination, &rest.concat()])
    };
    let next_hop = |rest: &[u8]| message(104, &[0; 8], &[&attribute(1, &one), rest]);
    let hop = [&28u16.to_ne_bytes()[..], &[0, 2], &one, &attribute(5, &router)].concat();
    vec![
        route(24, &[&attribute(4, &one), &attribute(5, &router), &attribute(6, &one)]),
        route(25, &[&attribute(9, &hop.repeat(2))]),
        route(24, &[&attribute(30, &one)]),
        next_hop(&[attribute(5, &one), attribute(6, &router)].concat()),
        [next_hop(&attribute(2, &[1; 16])), message(16, &[0; 16], &[])].concat(),
    ]
}

fn dictionary() -> Vec<Vec<u8>> {
    (1..=30).map(|kind| attribute(kind, &RouteMonitor::MAIN_TABLE.to_ne_bytes())).collect()
}
