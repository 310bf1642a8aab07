//! A forwarding information base (FIB): longest-prefix match for IPv6, with one writer and any
//! number of readers that take no lock.
//!
//! # Structure
//!
//! The prefixes cut the address space into intervals, in each of which one prefix is the longest
//! match. The first 20 bits of an address index the root table, whose entry points to a B-tree of
//! intervals keyed by the next 32 bits. Each node is one cache line, searched with vector compares.
//!
//! - Prefixes that end beyond a tree's 32 key bits are kept under a *skip node*, which compares the
//!   address with the bits that they share. It leads to one prefix, or to a tree on later bits.
//! - A prefix that covers all of an inner node is stored once in that node, as in a segment tree, and
//!   not in the leaves below. So a change takes logarithmic time however many prefixes it covers.
//! - Prefixes of up to 20 bits are in a tree of their own, which is searched if no longer one matches.
//!
//! # Changes
//!
//! Adding or removing a prefix copies the nodes on its path and publishes the copy with one store.
//! The old nodes are reused after an RCU grace period. A new value for an existing prefix is normally
//! stored in place. Each answer was the right one at some moment during the lookup.
//!
//! ```
//! use sixhop_fib::{Fib, Prefix};
//!
//! let mut fib = Fib::new();
//! fib.insert(Prefix::new(0xfd00 << 112, 32), 7);
//! let found = fib.reader().enter().lookup_one(0xfd00 << 112 | 1);
//! assert_eq!((found.value(), found.length()), (7, 32));
//! ```

mod base;
mod fib;
mod lookup;
#[cfg(test)]
mod tests;
mod update;

pub use base::{node::Match, prefix::Prefix, rcu::Epoch};
pub use fib::Fib;
pub use lookup::{ReadGuard, Reader};
