//! DHCPv6 (RFC 8415), with no I/O, clock or randomness of its own.
//!
//! [`wire`] has the messages of clients and servers. A [`Client`] serves one interface. It takes
//! messages through [`Client::receive`] and produces them through [`Client::poll_transmit`]. The
//! caller supplies the time and a random seed, calls again at [`Client::deadline`], and puts the
//! [leases](Client::leases) to use.
//!
//! Each module imports only from those before it: `wire`, `base`, `stateful`, `stateless`, `client`.

#![forbid(unsafe_code)]

mod base;
mod client;
mod stateful;
mod stateless;
pub mod wire;

pub use base::{
    config::{AddressPolicy, Config},
    event::{Cause, Discard, Event, Problem},
    flags::{Flags, RouterFlags},
    lease::{Kind, Lease, MAX_LEASES},
    settings::{MAX_SETTINGS, Settings},
    state::DhcpState,
    time::Instant,
};
pub use client::{Client, Record};
