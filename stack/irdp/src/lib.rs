//! ICMP Router Discovery for IPv4 (RFC 1256), on one interface.
//!
//! This crate is separate from the IPv6 stack, because the kernel handles IPv4 itself. The caller
//! passes the state of the [`Link`] and the received packets to a [`Router`] or a [`Host`], and
//! polls it at its deadline for the [`Datagram`]s to send.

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

/// Returns a random time up to `longest`, at the clock's full resolution (§4.3, §5.3).
fn up_to(rng: &mut impl Rng, longest: Duration) -> Duration {
    rng.random_range(Duration::ZERO..=longest)
}
