//! Floods of Redirects and Packet Too Big, and of packets that make a router send errors.

use super::{kinds::*, *};
use crate::prelude::*;

const OLD: Ipv6Addr = Ipv6Addr::new(0xfd09, 0xffff, 0, 0, 0, 0, 0, 1);
const NEW: Ipv6Addr = Ipv6Addr::new(0xfd09, 0xffff, 0, 0, 0, 0, 0, 2);

/// Makes the active host send to `destination`, and receive `message` about it a long round trip
/// later.
fn send_and_receive(
    flood: &mut Flood,
    destination: Ipv6Addr,
    message: fn(Mac, Ipv6Addr) -> Vec<u8>,
) {
    let (active_host, mac) =
        (flood.network.active_host, flood.network.mac(flood.network.active_host, 0));
    flood.network.ping_from(active_host, Some(ACTIVE_HOST), destination, 8).unwrap();
    flood.run(millis(700));
    flood.network.feed(active_host, 0, message(mac, destination));
}

#[test]
fn a_flood_of_redirects_does_not_evict_those_in_use() {
    let mut flood = Flood::new(Topology::new(), REDIRECTS, 8000);
    send_and_receive(&mut flood, OLD, redirect);
    flood.admit_new_host();
    send_and_receive(&mut flood, NEW, redirect);
    flood.run_in_use(1);
    let (network, active_host) = (&flood.network, flood.network.active_host);
    assert_eq!(
        [OLD, NEW].map(|it| network.destination_entry(active_host, it).unwrap().next_hop),
        [ip("fe80::3"); 2]
    );
    assert!(network.count(active_host, "destinations_evicted") > 40_000);
    flood.finish();
}

#[test]
fn a_flood_of_packet_too_big_does_not_evict_path_mtus_in_use() {
    let mut flood = Flood::new(Topology::new(), TOO_BIG, 16_000);
    send_and_receive(&mut flood, OLD, |mac, about| too_big(mac, about, 1400));
    flood.admit_new_host();
    send_and_receive(&mut flood, NEW, |mac, about| too_big(mac, about, 1300));
    flood.run_in_use(1);
    let (network, active_host) = (&flood.network, flood.network.active_host);
    assert_eq!(
        [OLD, NEW].map(|it| network.destination_entry(active_host, it).unwrap().mtu),
        [1400, 1300]
    );
    assert!(
        network.count(active_host, "icmp_errors_in") > 40_000,
        "the flood's errors must be accepted"
    );
    flood.finish();
}

/// Returns whether the server gets Time Exceeded and Packet Too Big for its packets.
fn gets_errors(flood: &mut Flood) -> [bool; 2] {
    let (router, mac) = (flood.network.router, flood.network.mac(flood.network.router, 0));
    // At the moment when the flood has just emptied the buckets.
    let frames = flood.frames(40);
    flood.network.feed_worker(router, 0, 0, frames);
    [0, 1].map(|error| {
        !flood.network.feed(router, 0, error_trigger(SERVER, mac, error)).errors().is_empty()
    })
}

#[test]
fn a_flood_that_triggers_errors_does_not_starve_other_senders_of_errors() {
    for (kind, at_first_try) in [(ERRORS, true), (FORGED_ERRORS, false)] {
        let mut flood = Flood::new(Topology::new(), kind, 20_000);
        flood.admit_new_host();
        assert_eq!(gets_errors(&mut flood), [at_first_try; 2]);
        flood.run_in_use(1);
        assert_eq!(gets_errors(&mut flood), [true; 2]);
        // Two buckets, for a little over six seconds.
        let sent = flood.network.count(flood.network.router, "icmp_errors_out");
        assert!((2 * 6000..=2 * (6020 + 120)).contains(&sent), "{sent}");
        flood.finish();
    }
}
