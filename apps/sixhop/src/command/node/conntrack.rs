//! `sixhop conntrack`.

use anyhow::Result;
use clap::{Args, Subcommand, value_parser};
use sixhop::Prefix;
use sixhop::report::{ConnectionFilter, Conntrack, TrackedState};

use super::Remote;
use crate::output::conntrack::{PROTOCOLS, connections};
use crate::protocol::{MAX_LISTED_CONNECTIONS, Request};

#[derive(Debug, Args)]
#[command(args_conflicts_with_subcommands = true)]
pub struct Options {
    #[command(subcommand)]
    action: Option<Action>,
    #[command(flatten)]
    list: ListOptions,
}

#[derive(Debug, Subcommand)]
enum Action {
    /// List the connections (the default)
    #[command(alias = "show")]
    List(ListOptions),
    /// Remove all connections, or those that the options select
    Flush(Selection),
}

#[derive(Debug, Args)]
struct ListOptions {
    /// List at most this many connections. 0 only counts them
    #[arg(short = 'n', long, default_value_t = 1000, value_name = "COUNT")]
    #[arg(value_parser = value_parser!(u32).range(..=i64::from(MAX_LISTED_CONNECTIONS)))]
    limit: u32,
    #[command(flatten)]
    selection: Selection,
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Selection (a connection must match every option that is given)")]
struct Selection {
    /// An address or prefix at either end
    #[arg(short, long, value_name = "PREFIX")]
    address: Option<Prefix>,
    /// The address or prefix that started the connection
    #[arg(long, value_name = "PREFIX")]
    from: Option<Prefix>,
    /// The address or prefix at the other end
    #[arg(long, value_name = "PREFIX")]
    to: Option<Prefix>,
    /// The upper-layer protocol: a name such as tcp, udp or icmp, or a number
    #[arg(long, value_parser = parse_protocol)]
    protocol: Option<u8>,
    /// The port at either end
    #[arg(short, long)]
    port: Option<u16>,
    /// One or more states, such as established, unreplied or time-wait
    #[arg(long, value_parser = parse_state, value_delimiter = ',')]
    state: Vec<TrackedState>,
}

impl From<Selection> for ConnectionFilter {
    fn from(Selection { address, from, to, protocol, port, state }: Selection) -> Self {
        let mut filter = Self::default();
        (filter.address, filter.source, filter.destination) = (address, from, to);
        (filter.protocol, filter.port, filter.states) = (protocol, port, state);
        filter
    }
}

fn parse_protocol(text: &str) -> Result<u8, String> {
    let named = PROTOCOLS.iter().find(|(name, _)| name.eq_ignore_ascii_case(text));
    named.map(|(_, number)| *number).or(text.parse().ok()).ok_or_else(|| {
        format!("write {} or a number up to 255", PROTOCOLS.map(|(name, _)| name).join(", "))
    })
}

/// Also accepts the spelling of Linux's tools, such as `TIME_WAIT`.
fn parse_state(text: &str) -> Result<TrackedState, serde_json::Error> {
    serde_json::from_value(text.to_ascii_lowercase().replace('_', "-").into())
}

pub fn execute(node: &Remote, options: Options) -> Result<()> {
    match options.action.unwrap_or(Action::List(options.list)) {
        Action::List(ListOptions { limit, selection }) => {
            let request = Request::Conntrack { filter: selection.into(), most: limit };
            node.note_missing_statistics("connection");
            node.show(request, |report: &Conntrack| connections(report))
        }
        Action::Flush(selection) => {
            let flushed = node.client.request(&Request::FlushConntrack(selection.into()))?;
            node.print_count("flushed", flushed, "connection")
        }
    }
}
