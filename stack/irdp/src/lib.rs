//! ICMP Router Discovery for IPv4 (RFC 1256), on one interface.
//!
//! It stands apart from the rest of the engine, since IPv4 itself stays with the kernel. A
//! [`Router`] or a [`Host`] is told of its [`Link`] and of the packets that arrive, and is polled
//! at its deadline for the [`Datagram`]s to send.

mod host;
mod link;
mod router;
#[cfg(test)]
mod tests;
mod wire;

use std::time::Duration;

pub use host::{DefaultRouter, Host, HostConfig, MAX_ROUTERS};
pub use link::{Address, Link};
use rand::Rng;
pub use router::{OutOfRange, Router, RouterConfig, Solicited, Timing};
pub use wire::{
    ADVERTISEMENT, ALL_ROUTERS, ALL_SYSTEMS, Datagram, Discard, Entry, Message, NEVER_DEFAULT,
    SOLICITATION,
};

/// A random time up to `longest`, at the clock's full resolution (§4.3, §5.3).
fn up_to(rng: &mut impl Rng, longest: Duration) -> Duration {
    rng.random_range(Duration::ZERO..=longest)
}
