//! The argument parser and the dispatch to commands. Doc comments here are the text of `--help`.

mod iproute2;
mod manual;
#[cfg(test)]
mod tests;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{Parser, Subcommand};
use sixhop::Mac;
use tracing::level_filters::LevelFilter;

use crate::client::Client;
use crate::command::{check, demo, explain, import, irdp, node, observe, replay, run, tools, top};
use crate::output::failure::{Failure, usage_error};
use crate::output::log::{Log, Style};
use crate::output::{self, Format, OutputClosed};
use crate::protocol::SocketPath;
use crate::protocol::explain::ExplainQuery;

/// A userspace IPv6 host and router over TAP, AF_XDP and memif.
#[derive(Debug, Parser)]
#[command(name = "sixhop", version, infer_subcommands = true)]
#[command(
    after_help = "`address`, `route`, `neighbor` and `link` accept the syntax of `ip -6`, with its \
    abbreviations and its options -6, -j, -br and -c.\n\nNew here? Try `sixhop demo`."
)]
pub struct Arguments {
    /// The control socket [default: sixhop.sock in /run/sixhop for root, else in $XDG_RUNTIME_DIR]
    #[arg(long, global = true, env = "SIXHOP_SOCKET", value_name = "PATH", display_order = 100)]
    pub socket: Option<PathBuf>,
    /// Print JSON instead of tables
    #[arg(short, long, global = true, display_order = 101)]
    pub json: bool,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Run a node in the foreground
    Run(run::RunOptions),
    /// Validate a configuration and its route and rule files, without privileges or devices
    Check {
        /// The configuration file
        config: PathBuf,
    },
    /// Demonstrate a router between two Linux hosts, in private namespaces
    Demo {
        /// Afterward, open a shell on one of the hosts
        #[arg(long)]
        shell: bool,
    },
    /// Show what a host would learn from a capture, and which messages it would refuse
    Replay {
        /// A pcap or pcapng file, plain or gzip; `-` is standard input
        capture: PathBuf,
        /// Simulate the node with this MAC address [default: the most likely host in the capture]
        #[arg(long)]
        mac: Option<Mac>,
    },
    /// Convert another program's configuration into one for sixhop
    Import {
        #[command(subcommand)]
        source: import::Source,
    },
    /// Advertise or discover IPv4 routers with ICMP (RFC 1256)
    Irdp {
        #[command(subcommand)]
        role: irdp::Role,
    },
    #[command(flatten)]
    Node(node::NodeCommand),
    /// Show what the node would do with a packet to an address, and why
    Explain(ExplainQuery),
    #[command(flatten)]
    Observe(observe::ObserveCommand),
    /// Show the running node's rates live, with graphs
    Top(top::Options),
    #[command(flatten)]
    Tool(tools::ToolCommand),
    #[command(flatten)]
    Manual(manual::ManualCommand),
}

/// Runs the command line, and returns the exit status.
pub fn main() -> ExitCode {
    let translated = iproute2::translate(std::env::args_os());
    match translated.and_then(|(line, style)| execute(Arguments::parse_from(line), style)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if error.is::<OutputClosed>() => ExitCode::SUCCESS,
        Err(error) => {
            let failure = Failure::from(error);
            let mut stderr = io::stderr();
            let lines: Vec<_> = failure.message.lines().map(output::printable).collect();
            if !lines.is_empty() {
                let _ = writeln!(stderr, "sixhop: {}", lines.join("\n"));
            }
            ExitCode::from(failure.status)
        }
    }
}

fn execute(arguments: Arguments, style: node::Style) -> Result<()> {
    if style != node::Style::default() && !matches!(arguments.command, Command::Node(_)) {
        return Err(usage_error(
            "-brief, -color, -details and -stats apply only to the commands that show tables, such as `address`",
        ));
    }
    let format = if arguments.json { Format::Json } else { Format::Text };
    let socket = SocketPath::new(arguments.socket);
    let _log = match &arguments.command {
        Command::Run(options) => Some(Log::start(options.log, Style::Stamped)?),
        Command::Check { .. } | Command::Irdp { .. } => {
            Some(Log::start(LevelFilter::INFO, Style::Plain)?)
        }
        _ => None,
    };
    match arguments.command {
        Command::Run(options) => run::run(&options, &socket),
        Command::Check { config } => check::check(&config, format),
        Command::Demo { shell } => demo::demo(shell, format),
        Command::Replay { capture, mac } => replay::replay(&capture, mac, format),
        Command::Import { source } => import::import(source, format),
        Command::Irdp { role } => irdp::run(role, format),
        Command::Manual(command) => manual::execute(command, format),
        Command::Observe(command) => observe::execute(command, &Client::new(socket), format),
        Command::Explain(query) => explain::explain(query, &Client::new(socket), format),
        Command::Top(options) => top::top(options, Client::new(socket), format),
        Command::Tool(command) => tools::execute(command, &Client::new(socket), format),
        Command::Node(command) => node::execute(command, &Client::new(socket), format, style),
    }
}
