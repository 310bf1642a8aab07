//! The prefixes themselves, which only the writer reads.

use std::{collections::BTreeMap, ops::Bound};

use crate::base::{node::Match, prefix::Prefix};

/// Every prefix with its value. Unlike the trees, it also has prefixes that longer ones hide.
#[derive(Default)]
pub struct Prefixes(pub BTreeMap<Prefix, u32>);

impl Prefixes {
    /// The prefixes that sort after `last`, or all of them.
    pub fn after(&self, last: Option<Prefix>) -> impl Iterator<Item = (Prefix, u32)> {
        let range = (last.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded);
        self.0.range(range).map(|(&prefix, &value)| (prefix, value))
    }

    /// The prefixes in `region` that are longer than it, in order.
    pub fn inside(&self, region: Prefix) -> impl Iterator<Item = (Prefix, u32)> {
        self.after(Some(region)).take_while(move |(prefix, _)| region.contains(prefix.address()))
    }

    /// The longest prefix of at least `shortest` bits that covers `region`, which may be `region`.
    pub fn longest_cover(&self, mut region: Prefix, shortest: u8) -> Option<(Prefix, u32)> {
        while region.length() >= shortest {
            let (&previous, &value) = self.0.range(..=region).next_back()?;
            if previous.contains(region.address()) {
                return (previous.length() >= shortest).then_some((previous, value));
            }
            // A cover of the region sorts before `previous`, so it covers `previous` too.
            region = region.truncate(previous.shared_bits(region.address()));
        }
        None
    }

    /// The same prefix, as a match.
    pub fn longest_match(&self, region: Prefix, shortest: u8) -> Match {
        let cover = self.longest_cover(region, shortest);
        cover.map_or(Match::NONE, |(prefix, value)| Match::new(prefix.length(), value))
    }
}
