//! Simulated networks in virtual time: real stacks, scripted peers, and links that misbehave on
//! request. A run depends on its seed alone.

mod net;
mod peer;
mod seen;
pub mod setup;

use std::{fmt::Debug, net::Ipv6Addr, str::FromStr, time::Duration};

pub use net::{Faults, LinkId, Net, NodeId};
pub use peer::Peer;
pub use seen::{Seen, Traffic};

/// An address, prefix or MAC written in a test.
pub fn parse<T: FromStr<Err: Debug>>(text: &str) -> T {
    text.parse().expect("the test's own text")
}

/// An address written in a test.
pub fn ip(text: &str) -> Ipv6Addr {
    parse(text)
}

/// Seconds.
pub const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

/// Milliseconds.
pub const fn millis(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}
