//! `trace`, `capture` and `neighbor watch`: the commands that stream records from a node.

mod reader;

use std::fs::OpenOptions;
use std::io::{self, IsTerminal};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::{Args, Subcommand, value_parser};
use sixhop::Prefix;

use crate::client::Client;
use crate::output::Format;
use crate::output::failure::usage_error;
use crate::protocol::filter::FilterOptions;
use crate::protocol::stream::{StreamRequest, Topic};
use reader::{Output, StreamReader};

/// The snap length that capture tools use to mean the whole frame.
const WHOLE_FRAME: u32 = 262_144;

#[derive(Debug, Subcommand)]
pub enum ObserveCommand {
    /// Trace the next packets through the node, each to its interface or its drop reason
    #[command(
        after_help = "Examples:\n  sixhop trace --address 2001:db8::7\n  sixhop trace --dropped -c 0"
    )]
    Trace {
        /// The number of packets to trace; 0 means until Ctrl-C
        #[arg(short, long, value_name = "N", default_value_t = 10)]
        count: u64,
        #[command(flatten)]
        filter: FilterOptions,
    },
    /// Write the received and transmitted frames as pcapng, for tcpdump and Wireshark
    #[command(after_help = "Examples:\n  sixhop capture lan.pcapng -i lan -c 1000\n  \
        sixhop capture - --protocol nd | tcpdump -nlr -")]
    Capture {
        /// The output file; `-` is standard output
        file: PathBuf,
        /// The number of frames to write; 0 means until Ctrl-C
        #[arg(short, long, value_name = "N", default_value_t = 0)]
        count: u64,
        /// Keep at most this many bytes of each frame; 0 keeps all
        #[arg(short, long, value_name = "BYTES", default_value_t = 0)]
        #[arg(value_parser = value_parser!(u32).range(..=i64::from(WHOLE_FRAME)))]
        snap_length: u32,
        #[command(flatten)]
        filter: FilterOptions,
    },
}

#[derive(Debug, Args)]
#[command(override_usage = "sixhop neighbor watch [OPTIONS] [ADDRESS | PREFIX] [dev NAME]")]
pub struct WatchOptions {
    /// An address or a prefix, and `dev NAME`, to show only those neighbors
    #[arg(value_name = "WHICH")]
    words: Vec<String>,
    /// The number of changes to show; 0 means until Ctrl-C
    #[arg(short, long, value_name = "N", default_value_t = 0)]
    count: u64,
}

pub fn execute(command: ObserveCommand, client: &Client, format: Format) -> Result<()> {
    match command {
        ObserveCommand::Trace { count, filter } => {
            let subject = Topic::Trace { filter, json: format == Format::Json };
            StreamReader::open(client, StreamRequest { subject, count })?
                .follow(Output::standard()?)
        }
        ObserveCommand::Capture { file, count, snap_length, filter } => {
            if format == Format::Json {
                return Err(usage_error(
                    "capture writes pcapng: for JSON, use `sixhop trace --json`",
                ));
            }
            if file == Path::new("-") && io::stdout().is_terminal() {
                return Err(usage_error(
                    "pcapng is not for a terminal: name a file, or add `| tcpdump -nlr -`",
                ));
            }
            let snap_length = if snap_length == 0 { WHOLE_FRAME } else { snap_length };
            let subject = Topic::Capture { filter, snap_length };
            // Open the stream first, so that a usage error does not truncate an earlier capture.
            StreamReader::open(client, StreamRequest { subject, count })?.follow(create(&file)?)
        }
    }
}

pub fn watch_neighbors(options: WatchOptions, client: &Client, format: Format) -> Result<()> {
    let words: Vec<_> = options.words.iter().map(String::as_str).collect();
    let (prefix, interface) = match words[..] {
        [] => (None, None),
        ["dev", name] => (None, Some(name)),
        [prefix] if prefix != "dev" => (Some(prefix), None),
        [prefix, "dev", name] | ["dev", name, prefix] => (Some(prefix), Some(name)),
        _ => {
            let found = words.join(" ");
            return Err(usage_error(format!(
                "write `[ADDRESS | PREFIX] [dev NAME]`, not `{found}`"
            )));
        }
    };
    let subject = Topic::Neighbors {
        prefix: prefix
            .map(str::parse::<Prefix>)
            .transpose()
            .map_err(|it| usage_error(it.to_string()))?,
        interface: interface.map(String::from),
        json: format == Format::Json,
    };
    StreamReader::open(client, StreamRequest { subject, count: options.count })?
        .follow(Output::standard()?)
}

/// Creates the output file. Only its owner may read it, because it holds other people's traffic.
fn create(path: &Path) -> Result<Output> {
    if path == Path::new("-") {
        return Output::standard();
    }
    let name = path.display().to_string();
    let file = OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(path);
    Ok(Output { file: file.with_context(|| format!("cannot write to {name}"))?, name })
}
