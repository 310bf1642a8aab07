//! A packet filter for IPv6 with the semantics of nftables. It has no I/O, clock or randomness.

pub mod model;
