//! Fragmentation of locally originated packets, and reassembly (RFC 8200 §4.5): of packets for this
//! node, and of all packets while connections are tracked.

pub(crate) mod defrag;
mod partial;
mod reassembly;
mod split;
mod table;

pub(crate) use partial::Arrival;
pub(crate) use reassembly::{expire, reassemble};
pub(crate) use split::split;
pub(crate) use table::Reassembler;
