//! A TCP state machine (RFC 9293) for IPv6, with no I/O, clock or randomness of its own.
//!
//! A [`Connection`] takes segments through [`Connection::receive`] and produces them through
//! [`Connection::poll_transmit`]. The caller supplies the time, and calls again at
//! [`Connection::deadline`]. The caller also keeps the table of connections, computes checksums,
//! and decides how long to wait for a silent peer and how long TIME-WAIT lasts.
//!
//! smoltcp provides the wire format, the ring buffers and the record of out-of-order data.
//!
//! Each module imports only from those before it: `base`, `congestion`, `receiver`, `sender`,
//! `connection`.

#![forbid(unsafe_code)]

mod base;
mod congestion;
mod connection;
mod receiver;
mod sender;

pub use base::{
    budget::Budget,
    segment::{Control, Ecn, Header, Malformed, Segment, Timestamp, Transmit},
    statistics::Statistics,
    time::Instant,
};
pub use connection::{
    Connection, Effect, Setup, State,
    cookie::{COOKIE_LIFETIME, Cookie},
    secret::Secret,
};
