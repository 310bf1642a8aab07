//! Fragmentation of the node's own packets, and reassembly of those sent to it (RFC 8200 §4.5).

mod reassembly;
mod split;

pub(crate) use reassembly::{Reassembler, expire, reassemble};
pub(crate) use split::split;
