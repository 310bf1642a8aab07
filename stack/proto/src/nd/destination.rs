//! The Destination Cache (RFC 4861 §5.1): one worker's memory of next-hop determination.
//!
//! It holds nothing that cannot be worked out again. Redirects and path MTUs, which every worker
//! must see, are kept by the interfaces.

use std::collections::VecDeque;

use super::next_hop::{Query, Way};
use crate::hash::WireMap;

#[derive(Default)]
pub(crate) struct DestinationCache {
    /// Each way with the generation in which it was found.
    entries: WireMap<Query, (u64, Way)>,
    oldest_first: VecDeque<Query>,
}

impl DestinationCache {
    pub fn get(&self, query: &Query, generation: u64) -> Option<Way> {
        self.entries.get(query).filter(|(found_in, _)| *found_in == generation).map(|(_, way)| *way)
    }

    /// Says whether another entry had to go to keep within `limit`.
    pub fn insert(&mut self, limit: usize, query: Query, generation: u64, way: Way) -> bool {
        if self.entries.insert(query, (generation, way)).is_none() {
            self.oldest_first.push_back(query);
        }
        let full = self.entries.len() > limit;
        if full && let Some(oldest) = self.oldest_first.pop_front() {
            self.entries.remove(&oldest);
        }
        full
    }

    pub fn queries(&self) -> impl Iterator<Item = Query> {
        self.oldest_first.iter().copied()
    }
}
