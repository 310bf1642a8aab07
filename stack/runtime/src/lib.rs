//! A userspace IPv6 host and router over TAP and AF_XDP.

#![forbid(unsafe_code)]
#![allow(dead_code, reason = "the node that reads the configuration is not written yet")]

mod config;
pub mod report;
mod route_file;
mod text;

pub use config::{Config, Driver};
pub use sixhop_proto::{
    config::{Preference, Role},
    wire::{InterfaceAddress, Mac, ParseMacError, ParsePrefixError, Prefix},
};
pub use text::InputError;
