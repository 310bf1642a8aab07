//! The `sixhop` program: runs a node, and inspects or changes one through its control socket.
//!
//! It is a library only so that the fuzz targets can reach its parsers.

#![forbid(unsafe_code)]

mod arguments;
mod commands;
mod control;
mod demo;
mod failure;
pub mod fuzzing;
mod import;
mod irdp;
mod log;
mod manual;
mod observe;
mod replay;
mod run;
mod show;
mod tools;
mod top;

use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;
use tracing::level_filters::LevelFilter;

use arguments::{Arguments, Command};
use control::{Client, SocketPath};
use failure::Failure;
use log::{Log, Style};
use show::{Format, OutputClosed};

/// Does what the command line says.
pub fn main() -> ExitCode {
    match execute(Arguments::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if error.is::<OutputClosed>() => ExitCode::SUCCESS,
        Err(error) => {
            let failure = Failure::from(error);
            let mut stderr = io::stderr();
            let lines: Vec<_> = failure.message.lines().map(show::printable).collect();
            if !lines.is_empty() {
                let _ = writeln!(stderr, "sixhop: {}", lines.join("\n"));
            }
            ExitCode::from(failure.status)
        }
    }
}

fn execute(arguments: Arguments) -> Result<()> {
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
        Command::Check { config } => commands::check(&config, format),
        Command::Demo { shell } => demo::demo(shell, format),
        Command::Replay { capture, mac } => replay::replay(&capture, mac, format),
        Command::Import { source } => import::import(source, format),
        Command::Irdp { role } => irdp::run(role, format),
        Command::Manual(command) => manual::execute(command, format),
        Command::Observe(command) => observe::execute(command, &Client::new(socket), format),
        Command::Top(options) => top::top(options, Client::new(socket), format),
        Command::Tool(command) => tools::execute(command, &Client::new(socket), format),
        Command::Node(command) => commands::execute(command, &Client::new(socket), format),
    }
}
