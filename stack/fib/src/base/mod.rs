//! What the readers and the writer have in common: the layout in memory, and RCU.

pub mod mapping;
pub mod node;
pub mod prefix;
pub mod rcu;
pub mod shared;
