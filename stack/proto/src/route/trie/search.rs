//! The lookups. A batch goes down the trie a level at a time, so that its cache misses overlap.

use super::node::{self, Entry, Nodes, Words};

/// The addresses that go down together: one for each bit of a mask.
const LANES: usize = u64::BITS as usize;

pub fn one(words: &Words, destination: u128) -> u32 {
    let nodes = words.nodes();
    let mut entry = nodes.entry(node::root_slot(destination));
    while entry.is_node() {
        entry = step(nodes, entry, &destination);
    }
    entry.0
}

pub fn many(words: &Words, destinations: &[u128], values: &mut [u32]) {
    for (destinations, values) in destinations.chunks(LANES).zip(values.chunks_mut(LANES)) {
        #[cfg(target_arch = "x86_64")]
        if x86::try_batch(words, destinations, values) {
            continue;
        }
        batch(words, destinations, values);
    }
}

/// The plain version, for up to `LANES` addresses.
#[inline(always)]
pub fn batch(words: &Words, destinations: &[u128], values: &mut [u32]) {
    let nodes = words.nodes();
    let values = &mut values[..destinations.len()];
    let mut unfinished = 0u64;
    for (lane, (&destination, value)) in destinations.iter().zip(&mut *values).enumerate() {
        let entry = nodes.entry(node::root_slot(destination));
        *value = entry.0;
        unfinished |= u64::from(entry.is_node()) << lane;
    }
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
    nodes.entry(if node.is_skip() {
        nodes.skip_slot(node, *destination)
    } else {
        nodes.slot(node, byte(destination, node.byte()))
    })
}

/// The `n`th byte from the top, read straight from memory.
#[inline(always)]
fn byte(address: &u128, n: usize) -> u8 {
    bytemuck::bytes_of(address)[if cfg!(target_endian = "little") { 15 - n } else { n }]
}

#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code)]
mod x86 {
    use super::Words;

    /// Looks a batch up with the instructions that count and shift bits, if this processor has them.
    #[inline]
    pub fn try_batch(words: &Words, destinations: &[u128], values: &mut [u32]) -> bool {
        let supported = is_x86_feature_detected!("popcnt")
            && is_x86_feature_detected!("bmi1")
            && is_x86_feature_detected!("bmi2")
            && is_x86_feature_detected!("lzcnt");
        if supported {
            // SAFETY: the processor has every feature that `batch` is compiled for.
            unsafe { batch(words, destinations, values) };
        }
        supported
    }

    #[target_feature(enable = "popcnt,bmi1,bmi2,lzcnt")]
    fn batch(words: &Words, destinations: &[u128], values: &mut [u32]) {
        super::batch(words, destinations, values);
    }
}
