//! Fragmentation of the node's own packets, and reassembly of those sent to it (RFC 8200 §4.5).

mod reassembly;
mod split;
mod table;

pub(crate) use reassembly::{expire, reassemble};
pub(crate) use split::split;
pub(crate) use table::Reassembler;
