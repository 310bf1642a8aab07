//! The Destination Cache (RFC 4861 §5.1): one worker's memory of next-hop determination.
//!
//! It holds nothing that cannot be worked out again. Redirects and path MTUs, which every worker
//! must see, are kept by the interfaces.

use std::{collections::VecDeque, net::Ipv6Addr};

use super::next_hop::{Query, Way};
use crate::{config::InterfaceId, hash::WireMap};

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

    /// Whether it has lately been asked about packets from `source` to `destination`.
    pub fn knows(&self, source: Ipv6Addr, destination: Ipv6Addr, zone: InterfaceId) -> bool {
        let zones = |source| [None, Some(zone)].map(|zone| Query { destination, source, zone });
        [Some(source), None]
            .into_iter()
            .flat_map(zones)
            .any(|query| self.entries.contains_key(&query))
    }

    pub fn queries(&self) -> impl Iterator<Item = Query> {
        self.oldest_first.iter().copied()
    }
}
