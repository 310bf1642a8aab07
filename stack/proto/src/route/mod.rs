//! The routing information base (RIB), and the forwarding information base (FIB) that workers read.
//!
//! The RIB keeps every route of every prefix, in order of rank. Prefixes whose routes are all the
//! same share one *next-hop group*, and the FIB maps each prefix to the number of its group. A
//! worker selects the best route of the group that is alive, so a link or a gateway that fails or
//! recovers changes neither the FIB nor the groups.

mod candidate;
mod entry;
mod fib;
pub(crate) mod flow_hash;
mod groups;
mod next_hop_group;
mod reader;
mod rib;
mod selector;

pub(crate) use candidate::{Candidate, Origin, Precedence};
pub use entry::{
    DEFAULT_METRIC, MAX_PATHS, MAX_ROUTES, MAX_ROUTES_PER_PREFIX, Path, Route, Target,
};
pub(crate) use fib::Match;
pub(crate) use next_hop_group::{NextHop, NextHopGroup, Selection};
pub(crate) use reader::{GroupTable, RouteReader};
pub(crate) use rib::{Rib, RibEntry};
pub use rib::{RouteChanges, TableError};
pub use selector::RouteSelector;
