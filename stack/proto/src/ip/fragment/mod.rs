//! Fragmentation of locally originated packets, and reassembly of packets for this node (RFC 8200
//! §4.5).

mod reassembly;
mod split;
mod table;

pub(crate) use reassembly::{expire, reassemble};
pub(crate) use split::split;
pub(crate) use table::Reassembler;
