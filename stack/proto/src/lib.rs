//! The protocols of sixhop: no I/O, no clock and no threads. Time and randomness are passed in.
//!
//! This crate is a part of the `sixhop` library, not an interface of its own: it changes freely.

pub mod config;
pub mod report;
pub mod route;
pub mod time;
pub mod wire;
