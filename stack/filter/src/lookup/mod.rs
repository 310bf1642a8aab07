//! Immutable structures that map the value of a field to a number.

mod eytzinger;
mod intervals;
mod names;
mod table;
mod tree;
mod tuples;

pub(crate) use intervals::{Intervals, MISS, Range};
pub(crate) use names::Names;
pub(crate) use table::Table;
pub(crate) use tree::{Keys, Tree};
pub(crate) use tuples::{MAX_OPERANDS, TupleSpace};

/// The most packets that are evaluated together.
pub(crate) const BATCH: usize = 64;
