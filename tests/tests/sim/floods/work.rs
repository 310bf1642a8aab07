//! What one packet of a flood allocates does not grow with the table that it has filled.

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

/// The bytes allocated for each frame, once tables of `size` are full.
fn cost(kind: Kind, size: usize) -> u64 {
    let mut limits = Limits::default();
    (limits.neighbors, limits.unresolved_neighbors) = (2 * size, size);
    (limits.destinations, limits.reassemblies, limits.connections) = (size, size, size);
    let town = Town::with(limits);
    let _listener = Listener::bind(town.stack(town.server).transport(), parse("[::]:80")).unwrap();
    let mut flood = Flood::new(town, kind, 0);
    let (victim, interface) = flood.victims[0];
    let mut pour = || {
        let frames = flood.frames(SAMPLE);
        let heap =
            allocation_counter::measure(|| flood.town.feed_worker(victim, 0, interface, frames));
        flood.town.watch(millis(1));
        heap.bytes_total / SAMPLE
    };
    (0..(kind.frames_to_fill)(&limits) as u64 / SAMPLE + 2).for_each(|_| _ = pour());
    [(); 5].map(|()| pour()).into_iter().min().unwrap()
}

#[test]
fn a_packet_allocates_no_more_in_a_large_table_than_in_a_small_one() {
    for kind in KINDS {
        let [small, large] = [64, 4096].map(|size| cost(kind, size));
        assert!(large <= 2 * small + 256, "{}: {small} bytes, then {large}", kind.table);
    }
}
