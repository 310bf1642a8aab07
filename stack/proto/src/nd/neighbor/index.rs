//! The fast lane's view of an interface's neighbours: a hash table that readers never lock.
//!
//! It may miss a neighbour that the cache has, which only costs a trip through the slow lane. It
//! never gives another neighbour's word. There is one writer: the holder of the interface's lock.

use std::{
    net::Ipv6Addr,
    sync::atomic::{
        AtomicU64,
        Ordering::{Acquire, Relaxed, Release},
        fence,
    },
};

use super::Word;
use crate::hash::{GOLDEN, mix};

/// A neighbour lies at most this far from its hash's slot.
const WINDOW: usize = 16;

/// A version, the address's two halves and the word. The version is odd while the address changes.
type Slot = [AtomicU64; 4];

pub(crate) struct Index {
    /// Zero pages that cost no memory until they are written.
    words: Box<[AtomicU64]>,
    /// Words to skip so that no slot straddles two cache lines.
    skip: usize,
    mask: usize,
    key: [u64; 2],
}

impl Index {
    /// Room for `limit` neighbours. `key` keeps outsiders from choosing addresses that collide.
    pub fn new(limit: usize, key: [u64; 2]) -> Self {
        let slots = (2 * limit).next_power_of_two();
        let words: Box<[AtomicU64]> = bytemuck::zeroed_slice_box(4 * (slots + WINDOW + 1));
        let skip = words.as_ptr().align_offset(size_of::<Slot>()) % 4;
        Self { words, skip, mask: slots - 1, key }
    }

    #[inline]
    fn window(&self, high: u64, low: u64) -> &[Slot] {
        let hash = mix(mix(high ^ self.key[0], low ^ self.key[1]), GOLDEN);
        &self.words[self.skip..].as_chunks().0[hash as usize & self.mask..][..WINDOW]
    }

    #[inline]
    pub fn get(&self, address: Ipv6Addr) -> Word {
        let (high, low) = halves(address);
        for [version, slot_high, slot_low, word] in self.window(high, low) {
            let before = version.load(Acquire);
            if slot_low.load(Relaxed) == low && slot_high.load(Relaxed) == high {
                let word = word.load(Relaxed);
                fence(Acquire);
                let whole = before % 2 == 0 && version.load(Relaxed) == before;
                return if whole { Word(word) } else { Word::UNKNOWN };
            }
        }
        Word::UNKNOWN
    }

    /// Sets a neighbour's word. [`Word::UNKNOWN`] frees its slot.
    pub fn set(&self, address: Ipv6Addr, new: Word) {
        let (high, low) = halves(address);
        let window = self.window(high, low);
        let holds = |[_, a, b, _]: &&Slot| (a.load(Relaxed), b.load(Relaxed)) == (high, low);
        let is_free = |[.., word]: &&Slot| Word(word.load(Relaxed)) == Word::UNKNOWN;
        if let Some([.., word]) = window.iter().find(holds) {
            word.store(new.0, Release);
        } else if new != Word::UNKNOWN
            && let Some([version, slot_high, slot_low, word]) = window.iter().find(is_free)
        {
            let before = version.load(Relaxed);
            version.store(before + 1, Relaxed);
            fence(Release);
            slot_high.store(high, Relaxed);
            slot_low.store(low, Relaxed);
            word.store(new.0, Relaxed);
            version.store(before + 2, Release);
        }
    }
}

#[inline]
fn halves(address: Ipv6Addr) -> (u64, u64) {
    let bits = address.to_bits();
    ((bits >> 64) as u64, bits as u64)
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::AtomicBool;

    use super::*;
    use crate::wire::Mac;

    fn neighbor(number: u64) -> (Ipv6Addr, Word) {
        (
            Ipv6Addr::from_bits(0xfd00 << 112 | u128::from(number)),
            Word::usable(Mac::from_word(number)),
        )
    }

    #[test]
    fn a_full_table_finds_nearly_all_and_confuses_none() {
        let index = Index::new(65_536, [0x243f_6a88_85a3_08d3, 0x1319_8a2e_0370_7344]);
        (1..=65_536).map(neighbor).for_each(|(address, word)| index.set(address, word));
        let found = |range: std::ops::RangeInclusive<u64>| {
            let words = range.map(neighbor).map(|(address, word)| (index.get(address), word));
            words
                .filter(|(got, _)| *got != Word::UNKNOWN)
                .inspect(|(a, b)| assert_eq!(a, b))
                .count()
        };
        assert!(found(1..=65_536) > 65_400);
        assert_eq!(found(65_537..=70_000), 0);
        (1..=100).map(neighbor).for_each(|(address, _)| index.set(address, Word::UNKNOWN));
        assert_eq!(found(1..=100), 0);
    }

    #[test]
    fn a_reader_never_gets_the_word_of_a_slots_next_owner() {
        let index = Index::new(1, [1, 2]);
        let done = AtomicBool::new(false);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                for (address, word) in (1..=4).cycle().take(400_000).map(neighbor) {
                    index.set(address, word);
                    index.set(address, Word::UNKNOWN);
                }
                done.store(true, Relaxed);
            });
            for (address, word) in (1..=4).cycle().map(neighbor).take_while(|_| !done.load(Relaxed))
            {
                assert!([word, Word::UNKNOWN].contains(&index.get(address)));
            }
        });
    }
}
