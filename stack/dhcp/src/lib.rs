//! DHCPv6 (RFC 8415), with no I/O, clock or randomness of its own.
//!
//! [`wire`] has the messages of clients and servers.

#![forbid(unsafe_code)]

pub mod wire;
