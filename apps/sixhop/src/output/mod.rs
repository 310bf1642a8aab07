//! Printing: tables for people, JSON for programs.

pub mod failure;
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

pub use learned::learned;
pub use reports::{addresses, counters, destinations, interfaces, neighbors, status};
pub use routes::{RouteList, route};
pub use table::Table;
pub(crate) use table::row;
pub use values::{count_of, grouped, lifetime, or_dash, printable, span, variant_name};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Format {
    Text,
    Json,
}

impl Format {
    /// Prints `value` as JSON, or else what `text` makes.
    pub fn print(self, value: &impl Serialize, text: impl FnOnce() -> String) -> Result<()> {
        match self {
            Format::Text => print(&text()),
            Format::Json => print(&(serde_json::to_string_pretty(value)? + "\n")),
        }
    }
}

/// The reader of standard output has had enough, as `head` does. That is no failure.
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

/// A line on standard error, which does not end the tool.
pub fn print_stderr(line: &str) {
    let _ = writeln!(io::stderr(), "{}", printable(line));
}
