//! The routing table and the structure that looks addresses up in it.

mod entry;
pub mod trie;

pub use entry::{MAX_PATHS, MAX_ROUTES, Path, Route, Target};
