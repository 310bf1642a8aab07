//! Simulated networks in virtual time: real stacks, scripted peers, and links that misbehave on
//! request. A run depends on its seed alone.

mod net;
mod peer;
mod provider;
pub mod setup;
mod traffic;

use std::{fmt::Debug, net::Ipv6Addr, str::FromStr, time::Duration};

pub use net::{Faults, LinkId, Net, NodeId, ProviderId};
pub use peer::Peer;
pub use provider::{Provider, Script};
pub use traffic::{SentFrame, Traffic};

/// Parses an address, prefix or MAC address that is written in a test.
pub fn parse<T: FromStr<Err: Debug>>(text: &str) -> T {
    text.parse().expect("the test's own text")
}

/// Parses an address that is written in a test.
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
