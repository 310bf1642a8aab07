//! The prefixes themselves, which only the writer reads.

use std::{collections::BTreeMap, net::Ipv6Addr, ops::Bound};

use super::node::{ROOT_BITS, STRIDE};
use crate::wire::Prefix;

const LEVELS: usize = level(128) + 1;

/// The level of the trie at which a prefix of this length ends. The root is level 0.
const fn level(length: u8) -> usize {
    length.saturating_sub(ROOT_BITS).div_ceil(STRIDE) as usize
}

/// A map for each level, so that the prefixes which end in one node lie side by side.
#[derive(Default)]
pub struct Prefixes([BTreeMap<Prefix, u32>; LEVELS]);

impl Prefixes {
    pub fn len(&self) -> usize {
        self.0.iter().map(BTreeMap::len).sum()
    }

    pub fn get(&self, prefix: Prefix) -> Option<u32> {
        self.0[level(prefix.length())].get(&prefix).copied()
    }

    pub fn insert(&mut self, prefix: Prefix, value: u32) -> Option<u32> {
        self.0[level(prefix.length())].insert(prefix, value)
    }

    pub fn remove(&mut self, prefix: Prefix) -> Option<u32> {
        self.0[level(prefix.length())].remove(&prefix)
    }

    /// The longest prefix that covers all of `region`, which may be `region` itself.
    pub fn longest_cover(&self, region: Prefix) -> Option<(Prefix, u32)> {
        (0..=region.length())
            .rev()
            .filter_map(|length| Prefix::new(region.address(), length))
            .find_map(|prefix| Some((prefix, self.get(prefix)?)))
    }

    /// The prefixes inside `region` that end at the same level as one of `length` bits. Each comes
    /// before those that it covers.
    pub fn within(&self, region: Prefix, length: u8) -> impl Iterator<Item = (Prefix, u32)> {
        self.0[level(length)]
            .range(region..)
            .map(|(&prefix, &value)| (prefix, value))
            .take_while(move |(prefix, _)| region.contains(prefix.address()))
    }

    pub fn iter_after(&self, last: Option<Prefix>) -> impl Iterator<Item = (Prefix, u32)> {
        let range = (last.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded);
        let in_use = self.0.iter().filter(|level| !level.is_empty());
        let mut levels: Vec<_> = in_use.map(|level| level.range(range).peekable()).collect();
        std::iter::from_fn(move || {
            let heads = levels.iter_mut().filter_map(|level| Some((*level.peek()?.0, level)));
            let (_, first) = heads.min_by_key(|&(prefix, _)| prefix)?;
            first.next().map(|(&prefix, &value)| (prefix, value))
        })
    }
}

/// The first `length` bits of `address`.
pub fn region(address: u128, length: u8) -> Prefix {
    Prefix::new(Ipv6Addr::from_bits(address), length).expect("the trie is 128 bits deep")
}
