//! The routing table and the structure that looks addresses up in it.

mod entry;
mod fib;
pub(crate) mod flow_hash;
mod groups;
mod next_hop_group;
mod table;

pub use entry::{MAX_PATHS, MAX_ROUTES, Path, Route, Target};
pub(crate) use groups::Action;
pub(crate) use next_hop_group::NextHopGroup;
pub use table::TableError;
pub(crate) use table::{RouteReader, RouteTable};
