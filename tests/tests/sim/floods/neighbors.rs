//! Floods that target the Neighbor Cache.

use super::{kinds::*, *};
use crate::prelude::*;

/// Starts a scan that fills the unresolved entries ten times per second. Returns it with the
/// address of a host for which the router has no entry.
fn scan(kind: Kind) -> (Flood, Ipv6Addr) {
    let (mut network, silent) = (Topology::new(), ip("fd00:2::7"));
    let lan = network.lan;
    network.add(host([interface("fd00:2::7/64")]), &[lan]);
    network.watch(secs(10));
    assert!(network.stack(network.router).remove_neighbor(network.now(), ETH1, silent));
    let mut flood = Flood::new(network, kind, 41_000);
    flood.admit_new_host();
    // Entries are created, and so evicted, in the first tenth of each second.
    flood.run(millis(400));
    (flood, silent)
}

fn finish_scan(flood: Flood) {
    let (network, router) = (&flood.network, flood.network.router);
    // In each of six or seven seconds, a new entry is solicited once, and then once more.
    let most = 7 * 2 * (network.limits.unresolved_neighbors as u64 + 300);
    assert!(network.count(router, "neighbor_solicitations_out") <= most);
    assert!(network.count(router, "neighbor_cache_full") > 100_000);
    flood.finish();
}

#[test]
fn in_a_scan_the_first_packet_for_a_silent_host_gets_through() {
    let (mut flood, silent) = scan(SCAN);
    assert!(flood.ping(flood.network.server, silent));
    finish_scan(flood);
}

#[test]
fn in_a_scan_from_forged_sources_the_second_packet_for_a_silent_host_gets_through() {
    let (mut flood, silent) = scan(FORGED_SCAN);
    assert!(!flood.ping(flood.network.server, silent), "the table has room, so this tests nothing");
    flood.run(secs(1));
    assert!(flood.ping(flood.network.server, silent));
    finish_scan(flood);
}

/// Runs a flood of ten times the cache's limit, during which a new host starts.
fn crowded(kind: Kind, neighbors: usize) -> Flood {
    let network = Topology::with(Limits { neighbors, ..Limits::default() });
    let per_second = (neighbors as u64).next_multiple_of(1000).min(45_000);
    let mut flood = Flood::new(network, kind, per_second);
    flood.run_in_use((10 * neighbors as u64).div_ceil(per_second) - 4);
    flood.admit_new_host();
    let victim = flood.victims[0].0;
    let [evicted, refused] =
        ["neighbors_evicted", "neighbors_refused"].map(|it| flood.network.count(victim, it));
    assert!(evicted > 10_000 && evicted + refused > 8 * neighbors as u64, "{evicted}, {refused}");
    assert_eq!(refused > 0, per_second > 5000);
    assert!(flood.network.stack(victim).sizes().neighbors <= neighbors + 4, "four are on eth0");
    flood
}

#[test]
fn the_cache_survives_a_flood_of_advertisements_from_new_addresses() {
    crowded(NEIGHBOR_ADVERTISEMENTS, Limits::default().neighbors).finish();
}

#[test]
fn a_new_host_gets_through_a_flood_of_solicitations_from_new_addresses() {
    for kind in [SOLICITATIONS, SOLICITATIONS_OF_A_HOST, ROUTER_SOLICITATIONS] {
        let mut flood = crowded(kind, 4096);
        let new_host = flood.network.add_new_host();
        flood.run_in_use(5);
        assert!(flood.ping(new_host, ACTIVE_HOST) && flood.ping(new_host, ROUTER));
        flood.finish();
    }
}

#[test]
fn an_anycast_address_is_answered_for_in_a_flood_of_solicitations() {
    let mut flood = crowded(ANYCAST_SOLICITATIONS, 4096);
    let (active_host, before) = (flood.network.active_host, flood.network.now());
    assert!(flood.network.count(flood.network.router, "answers_hurried") > 10_000);
    for _ in 0..10 {
        flood.network.stack(active_host).remove_neighbor(before, ETH0, ip("fd00:2::"));
        flood.ping(active_host, ip("fd00:2::"));
        flood.run(millis(980));
        assert!(flood.network.neighbor(active_host, ip("fd00:2::")).unwrap().mac.is_some());
    }
    flood.finish();
}
