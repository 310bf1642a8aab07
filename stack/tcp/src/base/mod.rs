//! Types that both directions of a connection use.

pub mod budget;
pub mod buffer;
pub mod rtt;
pub mod segment;
pub mod sequence;
pub mod statistics;
pub mod time;
