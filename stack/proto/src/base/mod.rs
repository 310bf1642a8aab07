//! Building blocks that know nothing of IPv6 state: time, timers, rate limiters and hashing.

mod drop_reason;
pub mod fair_limiter;
pub mod hash;
pub mod log_limit;
pub mod memory;
mod named;
pub mod time;
pub mod timer_queue;
pub mod token_bucket;

pub use drop_reason::DropReason;
pub(crate) use named::named;
