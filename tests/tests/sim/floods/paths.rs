//! Floods of what routers say about paths, and of packets that make a router say it.

use super::{kinds::*, *};
use crate::prelude::*;

const OLD: Ipv6Addr = Ipv6Addr::new(0xfd09, 0xffff, 0, 0, 0, 0, 0, 1);
const NEW: Ipv6Addr = Ipv6Addr::new(0xfd09, 0xffff, 0, 0, 0, 0, 0, 2);

/// Has the resident send to `destination`, and hear `advice` about that a long round trip later.
fn send_and_hear(flood: &mut Flood, destination: Ipv6Addr, advice: fn(Mac, Ipv6Addr) -> Vec<u8>) {
    let (resident, mac) = (flood.town.resident, flood.town.mac(flood.town.resident, 0));
    flood.town.ping_from(resident, Some(RESIDENT), destination, 8).unwrap();
    flood.run(millis(700));
    flood.town.feed(resident, 0, advice(mac, destination));
}

#[test]
fn redirects_for_ever_new_destinations_leave_those_in_use() {
    let mut flood = Flood::new(Town::new(), REDIRECTS, 8000);
    send_and_hear(&mut flood, OLD, redirect);
    flood.admit_newcomer();
    send_and_hear(&mut flood, NEW, redirect);
    flood.run_in_use(1);
    let (town, resident) = (&flood.town, flood.town.resident);
    assert_eq!([OLD, NEW].map(|it| town.way(resident, it).unwrap().next_hop), [ip("fe80::3"); 2]);
    assert!(town.count(resident, "destinations_evicted") > 40_000);
    flood.finish();
}

#[test]
fn packet_too_big_for_ever_new_destinations_leaves_the_paths_in_use() {
    let mut flood = Flood::new(Town::new(), TOO_BIG, 16_000);
    send_and_hear(&mut flood, OLD, |mac, about| too_big(mac, about, 1400));
    flood.admit_newcomer();
    send_and_hear(&mut flood, NEW, |mac, about| too_big(mac, about, 1300));
    flood.run_in_use(1);
    let (town, resident) = (&flood.town, flood.town.resident);
    assert_eq!([OLD, NEW].map(|it| town.way(resident, it).unwrap().mtu), [1400, 1300]);
    assert!(town.count(resident, "icmp_errors_in") > 40_000, "the flood was believed");
    flood.finish();
}

/// Whether the server hears of a packet whose hop limit ran out, and of one that was too big.
fn hears_of_errors(flood: &mut Flood) -> [bool; 2] {
    let (router, mac) = (flood.town.router, flood.town.mac(flood.town.router, 0));
    // At the moment when the flood has just emptied the buckets.
    let frames = flood.frames(40);
    flood.town.feed_worker(router, 0, 0, frames);
    [0, 1].map(|error| {
        !flood.town.feed(router, 0, earn_error(SERVER, mac, error)).errors().is_empty()
    })
}

#[test]
fn packets_that_each_earn_an_error_do_not_use_up_the_errors_of_others() {
    for (kind, at_first_try) in [(ERRORS, true), (FORGED_ERRORS, false)] {
        let mut flood = Flood::new(Town::new(), kind, 20_000);
        flood.admit_newcomer();
        assert_eq!(hears_of_errors(&mut flood), [at_first_try; 2]);
        flood.run_in_use(1);
        assert_eq!(hears_of_errors(&mut flood), [true; 2]);
        // Two buckets, for a little over six seconds.
        let sent = flood.town.count(flood.town.router, "icmp_errors_out");
        assert!((2 * 6000..=2 * (6020 + 120)).contains(&sent), "{sent}");
        flood.finish();
    }
}
