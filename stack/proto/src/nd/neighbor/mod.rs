//! The Neighbor Cache: address resolution and Neighbor Unreachability Detection (RFC 4861 §7).

mod cache;
mod gateway;
mod history;
mod index;
mod queue;
mod table;
mod word;

pub(crate) use cache::{NeighborCache, Update, solicit};
pub(crate) use gateway::Gateway;
pub use history::{Cause, Change};
pub(crate) use index::{Index, Window};
pub(crate) use queue::Waiting;
pub(crate) use word::Word;
