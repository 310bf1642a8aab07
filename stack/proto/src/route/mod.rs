//! The routing table and the structure that looks addresses up in it.

mod entry;
pub(crate) mod flow_hash;
mod groups;
mod hop;
mod table;
pub mod trie;

pub use entry::{MAX_PATHS, MAX_ROUTES, Path, Route, Target};
pub(crate) use groups::Action;
pub(crate) use hop::Hop;
pub use table::TableError;
pub(crate) use table::{Match, RouteReader, RouteTable};
