//! A bottleneck for testing and measuring TCP: a [`Link`] in virtual time, and a [`Relay`] that
//! applies the same model to real frames between two network namespaces.

mod frame;
mod link;
mod relay;
mod tally;

pub use link::{Link, Profile};
pub use relay::{CLIENT, Direction, LINUX_SERVER, Mtu, Relay};
pub use tally::Tally;
