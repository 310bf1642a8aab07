//! Packet traces, packet captures and notifications of neighbor changes.
//!
//! Nothing here changes what the stack does. While there is no [`Subscription`], a batch costs one
//! relaxed load. Workers never wait for a subscriber: a record that does not fit in the
//! subscriber's queue is counted as lost.

mod capture_filter;
mod decisions;
pub mod explanation;
mod neighbor_change;
mod packet_trace;
mod subscriptions;
mod tracer;

pub use capture_filter::{CaptureFilter, Direction, Drops, Protocol};
pub use decisions::Decisions;
pub use explanation::Transit;
pub use neighbor_change::{Cause, Change};
pub use packet_trace::{Arrived, PacketTrace, Summary, Verdict};
pub(crate) use subscriptions::Subscriptions;
pub use subscriptions::{CAPACITY, Captured, Record, Subscription, Topic};
pub(crate) use tracer::{Routing, Tracer};

pub use crate::metadata::MatchedRoute;
