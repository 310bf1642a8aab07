//! The lookups. A batch goes down the trie a level at a time, so that its cache misses overlap.

use super::node::{self, Entry, Kind, Nodes};

/// The addresses that go down together: one for each bit of a mask.
pub const LANES: usize = u64::BITS as usize;

pub fn one(nodes: Nodes, destination: u128) -> u32 {
    let mut entry = nodes.entry(node::root_slot(destination));
    while entry.is_node() {
        entry = step(nodes, entry, &destination);
    }
    entry.0
}

pub fn many(nodes: Nodes, destinations: &[u128], values: &mut [u32]) {
    for (destinations, values) in destinations.chunks(LANES).zip(values.chunks_mut(LANES)) {
        #[cfg(target_arch = "x86_64")]
        if super::vector::try_batch(nodes, destinations, values) {
            continue;
        }
        batch(nodes, destinations, values);
    }
}

/// The plain version, for up to `LANES` addresses.
#[inline(always)]
pub fn batch(nodes: Nodes, destinations: &[u128], values: &mut [u32]) {
    let values = &mut values[..destinations.len()];
    let mut unfinished = 0u64;
    for (lane, (&destination, value)) in destinations.iter().zip(&mut *values).enumerate() {
        let entry = nodes.entry(node::root_slot(destination));
        *value = entry.0;
        unfinished |= u64::from(entry.is_node()) << lane;
    }
    finish(nodes, destinations, values, unfinished);
}

/// Goes on from the pointers in `values`, for which `unfinished` has a bit each.
#[inline(always)]
pub fn finish(nodes: Nodes, destinations: &[u128], values: &mut [u32], mut unfinished: u64) {
    while unfinished != 0 {
        let mut lanes = std::mem::take(&mut unfinished);
        while lanes != 0 {
            let lane = lanes.trailing_zeros() as usize;
            lanes &= lanes - 1;
            let entry = step(nodes, Entry(values[lane]), &destinations[lane]);
            values[lane] = entry.0;
            unfinished |= u64::from(entry.is_node()) << lane;
        }
    }
}

#[inline(always)]
fn step(nodes: Nodes<'_>, node: Entry, destination: &u128) -> Entry {
    nodes.entry(if node.is(Kind::Skip) {
        nodes.skip_slot(node, *destination)
    } else {
        node.slot(byte(destination, node.byte()))
    })
}

/// The `n`th byte from the top, read straight from memory.
#[inline(always)]
fn byte(address: &u128, n: usize) -> u8 {
    bytemuck::bytes_of(address)[if cfg!(target_endian = "little") { 15 - n } else { n }]
}
