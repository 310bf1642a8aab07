//! `ping`, `traceroute` and `nc`, which work through a running node's sockets.

mod nc;
mod ping;
mod probes;
mod traceroute;

use std::time::Duration;

use anyhow::{Result, bail};
use clap::Subcommand;

use crate::client::{Client, unexpected};
use crate::output::Format;
use crate::protocol::tool::{ScopedAddress, ServerMessage, Tool};

#[derive(Debug, Subcommand)]
pub enum ToolCommand {
    /// Send Echo Requests from the running node
    #[command(alias = "ping6")]
    Ping(ping::Options),
    /// Show the routers between the running node and a host
    #[command(alias = "traceroute6")]
    Traceroute(traceroute::Options),
    /// Connect standard input and output to a TCP or UDP socket of the running node
    Nc(nc::Options),
}

pub fn execute(command: ToolCommand, client: &Client, format: Format) -> Result<()> {
    match command {
        ToolCommand::Ping(options) => ping::ping(&options, client, format),
        ToolCommand::Traceroute(options) => traceroute::traceroute(&options, client, format),
        ToolCommand::Nc(options) => nc::nc(&options, client, format),
    }
}

/// Resolves a name or an address, which may have a zone. Returns at least one address.
fn resolve(client: &Client, name: &str) -> Result<Vec<ScopedAddress>> {
    match client.open(Tool::Resolve { name: name.into() })?.message()? {
        ServerMessage::Hosts(hosts) if !hosts.is_empty() => Ok(hosts),
        other => bail!(unexpected(&other)),
    }
}

/// Parses a number of seconds, which may have a fraction.
fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.0..=1e9).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("write a number of seconds, such as 2 or 0.5")
}

/// Converts `time` to milliseconds, with a resolution of one microsecond.
fn milliseconds(time: Duration) -> f64 {
    time.as_micros() as f64 / 1000.0
}
