//! The work for one packet of a flood does not grow with the table that it has filled.

use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};
use sixhop_proto::Listener;

use super::{kinds::*, *};
use crate::prelude::*;

const KINDS: [Kind; 9] = [
    SCAN,
    FORGED_SCAN,
    SOLICITATIONS,
    NEIGHBOR_ADVERTISEMENTS,
    REDIRECTS,
    TOO_BIG,
    FORGED_FRAGMENTS,
    SYNS,
    ROUTERS,
];
const SAMPLE: u64 = 2048;

/// The bytes allocated and the processor's time for each frame, once tables of `size` are full.
fn cost(kind: Kind, size: usize) -> (u64, Duration) {
    let mut limits = Limits::default();
    (limits.neighbors, limits.unresolved_neighbors) = (2 * size, size);
    (limits.destinations, limits.reassemblies, limits.connections) = (size, size, size);
    let town = Town::with(limits);
    let _listener = Listener::bind(town.stack(town.server), parse("[::]:80")).unwrap();
    let mut flood = Flood::new(town, kind, 0);
    let (victim, interface) = flood.victims[0];
    let mut pour = || {
        let (frames, clock) = (flood.frames(SAMPLE), || clock_gettime(ClockId::ThreadCPUTime));
        let start = clock();
        let heap =
            allocation_counter::measure(|| flood.town.feed_worker(victim, 0, interface, frames));
        let time = Duration::try_from(clock() - start).unwrap();
        flood.town.watch(millis(1));
        (heap.bytes_total / SAMPLE, time / SAMPLE as u32)
    };
    (0..(kind.frames_to_fill)(&limits) as u64 / SAMPLE + 2).for_each(|_| _ = pour());
    [(); 5].map(|()| pour()).into_iter().min_by_key(|(_, time)| *time).unwrap()
}

#[test]
fn a_packet_allocates_no_more_in_a_large_table_than_in_a_small_one() {
    for kind in KINDS {
        let [(small, _), (large, _)] = [64, 4096].map(|size| cost(kind, size));
        assert!(large <= 2 * small + 256, "{}: {small} bytes, then {large}", kind.table);
    }
}

#[test]
#[ignore = "it compares times, so it wants a quiet machine"]
fn a_packet_takes_little_longer_in_a_table_a_thousand_times_as_large() {
    for kind in KINDS {
        let [(_, small), (_, large)] = [64, 65_536].map(|size| cost(kind, size));
        println!("{}: {small:?}, then {large:?}", kind.table);
        assert!(large < 5 * small);
    }
}
