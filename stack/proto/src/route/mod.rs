//! The routing table.

pub mod trie;
