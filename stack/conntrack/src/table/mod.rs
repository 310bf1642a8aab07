//! The connection table.
//!
//! The hash of a key selects a shard, and each shard has a lock. What the packets of known flows need
//! is in the [`Index`], which workers read without that lock. The rest is in the [`Shard`].

mod index;
mod mapping;
mod queues;
mod shard;
mod slot;

pub use index::{Index, MAX_SHARDS, Reader, SlotNumber};
pub use shard::Shard;
pub use slot::Comparison;
