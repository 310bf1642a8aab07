//! The types and the retransmission rules that all parts of the client share.

pub mod config;
pub mod context;
pub mod event;
pub mod exchange;
pub mod flags;
pub mod lease;
pub mod settings;
pub mod state;
pub mod time;
