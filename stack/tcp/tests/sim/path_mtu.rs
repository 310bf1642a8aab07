//! A path MTU that changes, with and without Packet Too Big.

use std::{cell::Cell, rc::Rc};

use sixhop_bottleneck::Profile;

use crate::{
    millis,
    network::{IPV6_HEADER, Network, SERVER},
    secs,
};

/// Makes the path drop packets above `mtu`. Returns the length of the largest that has passed.
pub fn drop_above(network: &mut Network, mtu: u16) -> Rc<Cell<usize>> {
    let largest = Rc::new(Cell::new(0));
    let record = largest.clone();
    network.middlebox = Box::new(move |_, _, packet| {
        let length = IPV6_HEADER + packet.bytes.len();
        record.update(|largest| if length <= mtu.into() { largest.max(length) } else { largest });
        length <= mtu.into()
    });
    largest
}

#[test]
fn packet_too_big_costs_no_window() {
    let profile = Profile::new(100, millis(100));
    let clean = Network::downloading(profile, 1, 1_000_000).finish();
    let mut network = Network::downloading(profile, 1, 1_000_000);
    drop_above(&mut network, 1280);
    network.run(millis(200));
    network.host(SERVER).mtu = 1280;
    network.finish();
    assert!(network.now < clean + millis(100), "{:?} against {clean:?}", network.now);
    let statistics = network.statistics();
    assert_eq!((statistics.fast_recoveries, statistics.timeouts), (0, 0));
}

#[test]
fn a_black_hole_delays_a_transfer_only_briefly() {
    let mut network = Network::downloading(Profile::new(20, millis(20)), 1, 5_000_000);
    drop_above(&mut network, 1400);
    let time = network.finish();
    assert!(time < millis(3500), "{time:?}");
    assert_eq!(network.statistics().black_holes, 1);
}

#[test]
fn probing_finds_the_mtu_of_a_black_hole() {
    for mtu in [1280, 1400, 1492] {
        let mut network = Network::downloading(Profile::new(5, millis(20)), 1, usize::MAX);
        let largest = drop_above(&mut network, mtu);
        network.run(secs(20));
        assert!(usize::from(mtu) - largest.get() <= 8, "{} of {mtu}", largest.get());
    }
}

#[test]
fn probing_finds_that_a_black_hole_has_gone() {
    let mut network = Network::downloading(Profile::new(1, millis(100)), 1, usize::MAX);
    drop_above(&mut network, 1300);
    network.run(secs(60));
    let largest = drop_above(&mut network, 1500);
    network.run(secs(400));
    assert!(largest.get() <= 1300);
    network.run(secs(240));
    assert_eq!(largest.get(), 1500);
}

#[test]
fn an_outage_does_not_leave_the_segments_small() {
    let mut network = Network::downloading(Profile::new(20, millis(20)), 1, usize::MAX);
    network.run(secs(1));
    drop_above(&mut network, 0);
    network.run(secs(2));
    assert_eq!(network.statistics().black_holes, 1);
    let largest = drop_above(&mut network, 1500);
    network.run(secs(3));
    assert_eq!(largest.get(), 1500);
}
