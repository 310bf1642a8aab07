//! The memory that one flood packet allocates does not grow with the size of the full table.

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

/// Returns the bytes allocated per frame once tables of `size` entries are full.
fn cost(kind: Kind, size: usize) -> u64 {
    let mut limits = Limits::default();
    (limits.neighbors, limits.unresolved_neighbors) = (2 * size, size);
    (limits.destinations, limits.reassemblies, limits.connections) = (size, size, size);
    let network = Topology::with(limits);
    let _listener =
        Listener::bind(network.stack(network.server).transport(), parse("[::]:80")).unwrap();
    let mut flood = Flood::new(network, kind, 0);
    let (victim, interface) = flood.victims[0];
    let mut feed_sample = || {
        let frames = flood.frames(SAMPLE);
        let heap =
            allocation_counter::measure(|| flood.network.feed_worker(victim, 0, interface, frames));
        flood.network.watch(millis(1));
        heap.bytes_total / SAMPLE
    };
    (0..(kind.frames_to_fill)(&limits) as u64 / SAMPLE + 2).for_each(|_| _ = feed_sample());
    [(); 5].map(|()| feed_sample()).into_iter().min().unwrap()
}

#[test]
fn a_packet_allocates_no_more_in_a_large_table_than_in_a_small_one() {
    for kind in KINDS {
        let [small, large] = [64, 4096].map(|size| cost(kind, size));
        assert!(large <= 2 * small + 256, "{}: {small} bytes, then {large}", kind.table);
    }
}
