//! Checks that a received frame was forwarded, and to the correct neighbor.
//!
//! The correct neighbor is found by a simple search that uses none of sixhop's code.

use std::collections::BTreeSet;
use std::net::Ipv6Addr;
use std::sync::Arc;

use sixhop_proto::wire::Prefix;

use crate::traffic::neighbors::mac_of;
use crate::traffic::table::{Table, prefix};
use crate::traffic::{
    DESTINATIONS, FRAME_BYTES, GATEWAYS, GENERATOR_MAC, HOP_LIMIT, HOP_LIMIT_AT, Traffic, gateway,
};

/// The hop limit and the next hop that a forwarded frame must have.
#[derive(Clone)]
pub struct Check {
    pub hop_limit: u8,
    pub next_hops: NextHops,
}

/// The next hops that are correct for each frame.
#[derive(Clone)]
pub enum NextHops {
    /// For each frame of the traffic, a bitmap of the gateways that it may be sent to.
    Gateways(Arc<[u64]>),
    /// Each frame is sent directly to its destination.
    OnLink,
}

impl Check {
    pub fn routed(next_hops: NextHops) -> Self {
        Self { hop_limit: HOP_LIMIT - 1, next_hops }
    }

    #[inline]
    pub fn passes(&self, start: &[u8; FRAME_BYTES], length: usize) -> bool {
        let (next_hop, is_allowed) = match &self.next_hops {
            NextHops::OnLink => (Traffic::destination_of(start), true),
            NextHops::Gateways(allowed) => {
                let number = usize::from(start[5]) % GATEWAYS;
                (gateway(number), allowed[Traffic::index_of(start)] >> number & 1 != 0)
            }
        };
        is_allowed
            && start[..6] == mac_of(next_hop)
            && start[6..12] != GENERATOR_MAC
            && start[HOP_LIMIT_AT] == self.hop_limit
            && length == Traffic::length_of(start)
    }
}

impl NextHops {
    pub fn any_gateway() -> Self {
        Self::Gateways(vec![u64::MAX; DESTINATIONS].into())
    }

    /// Allows each frame only the gateway of its longest match.
    pub fn of_table(table: &Table, traffic: &Traffic) -> Self {
        let lengths = table.prefixes.iter().map(|prefix| prefix.length()).collect();
        Self::by_destination(traffic, |destination| {
            let found =
                covers(destination, &lengths).find_map(|it| table.prefixes.binary_search(&it).ok());
            found.map_or(0, |index| 1 << (index % GATEWAYS))
        })
    }

    pub fn by_destination(traffic: &Traffic, gateways: impl FnMut(Ipv6Addr) -> u64) -> Self {
        Self::Gateways(traffic.0.iter().map(Traffic::destination_of).map(gateways).collect())
    }
}

/// Returns the prefixes of `address` that have one of `lengths`, longest first.
pub fn covers(address: Ipv6Addr, lengths: &BTreeSet<u8>) -> impl Iterator<Item = Prefix> {
    lengths.iter().rev().filter_map(move |&length| prefix(address.to_bits(), length))
}
