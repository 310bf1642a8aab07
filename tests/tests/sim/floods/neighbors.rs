//! Floods that aim at the Neighbor Cache.

use super::{kinds::*, *};
use crate::prelude::*;

/// A scan of ten times the unresolved entries in each second, on a link with a host that the
/// router has never heard from.
fn scan(kind: Kind) -> (Flood, Ipv6Addr) {
    let (mut town, silent) = (Town::new(), ip("fd00:2::7"));
    let lan = town.lan;
    town.add(host([interface("fd00:2::7/64")]), &[lan]);
    town.watch(secs(10));
    assert!(town.stack(town.router).remove_neighbor(town.now(), ETH1, silent));
    let mut flood = Flood::new(town, kind, 41_000);
    flood.admit_newcomer();
    // The entries are made, and so give way, in the first tenth of each second.
    flood.run(millis(400));
    (flood, silent)
}

fn finish_scan(flood: Flood) {
    let (town, router) = (&flood.town, flood.town.router);
    // In each of six or seven seconds, a new entry is solicited once, and then once more.
    let most = 7 * 2 * (town.limits.unresolved_neighbors as u64 + 300);
    assert!(town.count(router, "neighbor_solicitations_out") <= most);
    assert!(town.count(router, "neighbor_cache_full") > 100_000);
    flood.finish();
}

#[test]
fn in_a_scan_the_first_packet_for_a_silent_host_gets_through() {
    let (mut flood, silent) = scan(SCAN);
    assert!(flood.ping(flood.town.server, silent));
    finish_scan(flood);
}

#[test]
fn in_a_scan_from_forged_sources_the_second_packet_for_a_silent_host_gets_through() {
    let (mut flood, silent) = scan(FORGED_SCAN);
    assert!(!flood.ping(flood.town.server, silent), "the table has room, so this tests nothing");
    flood.run(secs(1));
    assert!(flood.ping(flood.town.server, silent));
    finish_scan(flood);
}

/// A cache for which ten times its limit ask while a newcomer starts.
fn crowded(kind: Kind, neighbors: usize) -> Flood {
    let town = Town::with(Limits { neighbors, ..Limits::default() });
    let per_second = (neighbors as u64).next_multiple_of(1000).min(45_000);
    let mut flood = Flood::new(town, kind, per_second);
    flood.run_in_use((10 * neighbors as u64).div_ceil(per_second) - 4);
    flood.admit_newcomer();
    let victim = flood.victims[0].0;
    let [evicted, refused] =
        ["neighbors_evicted", "neighbors_refused"].map(|it| flood.town.count(victim, it));
    assert!(evicted > 10_000 && evicted + refused > 8 * neighbors as u64, "{evicted}, {refused}");
    assert_eq!(refused > 0, per_second > 5000);
    assert!(flood.town.stack(victim).sizes().neighbors <= neighbors + 4, "four are on eth0");
    flood
}

#[test]
fn advertisements_from_ever_new_neighbors() {
    crowded(NEIGHBOR_ADVERTISEMENTS, Limits::default().neighbors).finish();
}

#[test]
fn solicitations_from_ever_new_neighbors() {
    for kind in [SOLICITATIONS, SOLICITATIONS_OF_A_HOST, ROUTER_SOLICITATIONS] {
        let mut flood = crowded(kind, 4096);
        let newcomer = flood.town.add_newcomer();
        flood.run_in_use(5);
        assert!(flood.ping(newcomer, RESIDENT) && flood.ping(newcomer, ROUTER));
        flood.finish();
    }
}

#[test]
fn an_anycast_address_is_answered_for_in_a_flood_of_solicitations() {
    let mut flood = crowded(ANYCAST_SOLICITATIONS, 4096);
    let (resident, before) = (flood.town.resident, flood.town.now());
    assert!(flood.town.count(flood.town.router, "answers_hurried") > 10_000);
    for _ in 0..10 {
        flood.town.stack(resident).remove_neighbor(before, ETH0, ip("fd00:2::"));
        flood.ping(resident, ip("fd00:2::"));
        flood.run(millis(980));
        assert!(flood.town.neighbor(resident, ip("fd00:2::")).unwrap().mac.is_some());
    }
    flood.finish();
}
