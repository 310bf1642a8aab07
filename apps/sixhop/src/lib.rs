//! The `sixhop` program: runs a node, and inspects or changes one through its control socket.
//!
//! The directories are layers, and each imports only from those before it:
//!
//! - `output`: tables, JSON, the log and exit statuses;
//! - `protocol`: the messages of the control socket;
//! - `client` and `server`: the two ends of that socket;
//! - `command`: one module for each command, with its arguments;
//! - `cli`: the argument parser, the dispatch to commands, and the man pages.
//!
//! This crate is a library only so that the fuzz targets can reach its parsers.

#![forbid(unsafe_code)]

mod cli;
mod client;
mod command;
pub mod fuzzing;
mod output;
mod protocol;
mod server;

pub use cli::main;
