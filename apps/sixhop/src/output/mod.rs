//! Output: tables for people, JSON for programs, the log, and exit statuses.

mod color;
pub mod conntrack;
mod dhcp;
pub mod failure;
pub mod filter;
mod learned;
pub mod log;
pub mod packets;
mod reports;
mod routes;
mod table;
mod values;

use std::io::{self, ErrorKind, Write};

use anyhow::{Context, Result};
use serde::Serialize;

pub use color::colorize;
pub use dhcp::dhcp_clients;
pub use learned::learned;
pub use reports::{
    addresses, counters, destinations, interfaces, interfaces_briefly, neighbors, status,
};
pub use routes::{RouteList, route};
pub use table::Table;
pub(crate) use table::row;
pub use values::{count_of, grouped, lifetime, or_dash, printable, span, variant_name};

/// The output format that `--json` selects.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Format {
    Text,
    Json,
}

impl Format {
    /// Prints `value` as JSON, or the result of `text`.
    pub fn print(self, value: &impl Serialize, text: impl FnOnce() -> String) -> Result<()> {
        match self {
            Format::Text => print(&text()),
            Format::Json => print(&(serde_json::to_string_pretty(value)? + "\n")),
        }
    }
}

/// The reader has closed standard output, as `head` does. This is not a failure.
#[derive(Debug, thiserror::Error)]
#[error("standard output is closed")]
pub struct OutputClosed;

pub fn print(text: &str) -> Result<()> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(text.as_bytes()).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Err(OutputClosed.into()),
        other => other.context("cannot write to standard output"),
    }
}

/// Prints one escaped line on standard error.
pub fn print_stderr(line: &str) {
    let _ = writeln!(io::stderr(), "{}", printable(line));
}
