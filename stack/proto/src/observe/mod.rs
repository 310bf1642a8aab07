//! Seeing into a running stack: what it would do with a packet, what it did with each, and how its
//! neighbours change.
//!
//! Nothing here changes what the stack does. While nobody has a [`Subscription`], a batch costs one
//! relaxed load. While somebody has, workers never wait for it: what does not fit is counted.

mod explain;
pub mod explanation;
mod filter;
mod taps;
mod trace;
mod witness;

pub use explain::Transit;
pub use filter::{CaptureFilter, Direction, Drops, Protocol};
pub(crate) use taps::Taps;
pub use taps::{CAPACITY, Captured, Record, Subscription, Topic};
pub use trace::{Arrived, PacketTrace, Routed, Summary, Verdict};
pub(crate) use witness::{Routing, Witness};

pub use crate::nd::neighbor::{Cause, Change};
