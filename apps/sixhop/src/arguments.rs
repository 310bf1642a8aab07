//! The command line. Doc comments here are the text of `--help`.

use std::net::Ipv6Addr;
use std::path::PathBuf;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, Parser, Subcommand};
use sixhop::{InterfaceAddress, Mac, Prefix, Role};

use crate::run::Devices;
use crate::tools::ToolCommand;

/// A userspace IPv6 host and router over TAP, AF_XDP and memif.
#[derive(Debug, Parser)]
#[command(name = "sixhop", version, after_help = "New here? Try `sixhop demo`.")]
pub struct Arguments {
    /// The control socket [default: sixhop.sock in /run/sixhop for root, else in $XDG_RUNTIME_DIR]
    #[arg(long, global = true, env = "SIXHOP_SOCKET", value_name = "PATH", display_order = 100)]
    pub socket: Option<PathBuf>,
    /// Print JSON in place of tables
    #[arg(long, global = true, display_order = 101)]
    pub json: bool,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Run a node in the foreground
    Run(RunOptions),
    /// Validate a configuration and its route files, without privileges or devices
    Check {
        /// The configuration file
        config: PathBuf,
    },
    /// Show a router at work between two Linux hosts, in private namespaces
    Demo {
        /// Afterwards, stay in a shell on one of the hosts
        #[arg(long)]
        shell: bool,
    },
    /// Show what a host would learn from a capture, and which messages it would refuse
    Replay {
        /// A pcap or pcapng file, plain or gzip; `-` is standard input
        capture: PathBuf,
        /// Be the station with this MAC [default: the host of which the capture tells most]
        #[arg(long)]
        mac: Option<Mac>,
    },
    /// Turn another program's configuration into one for sixhop
    Import {
        #[command(subcommand)]
        source: crate::import::Source,
    },
    /// Advertise or discover IPv4 routers with ICMP (RFC 1256)
    Irdp {
        #[command(subcommand)]
        role: crate::irdp::Role,
    },
    #[command(flatten)]
    Node(NodeCommand),
    #[command(flatten)]
    Observe(crate::observe::ObserveCommand),
    /// Show the running node's rates live, with graphs
    Top(crate::top::Options),
    #[command(flatten)]
    Tool(ToolCommand),
    #[command(flatten)]
    Manual(crate::manual::ManualCommand),
}

#[derive(Debug, Args)]
#[command(
    override_usage = "sixhop run [OPTIONS] CONFIG\n       \
        sixhop run [OPTIONS] [--router] (--tap NAME | --xdp NAME) [--address ADDRESS/LENGTH]... ...",
    after_help = "Example: sixhop run --router --xdp eth1 --address fd00:1::1/64 \
        --tap tap0 --address fd00:2::1/64"
)]
pub struct RunOptions {
    /// The configuration file
    #[arg(conflicts_with_all = ["tap", "xdp", "address", "router"])]
    pub config: Option<PathBuf>,
    #[command(flatten)]
    pub devices: Devices,
    /// Forward between the interfaces, and advertise their prefixes
    #[arg(long)]
    pub router: bool,
    /// The least level to log: off, error, warn, info, debug or trace
    #[arg(long, env = "SIXHOP_LOG", value_name = "LEVEL", default_value = "info")]
    pub log: tracing::level_filters::LevelFilter,
}

/// The commands that talk to a running node.
#[derive(Debug, Subcommand)]
pub enum NodeCommand {
    /// Show the running node's role, workers and table sizes
    Status,
    /// Show or change interfaces
    #[command(alias = "interfaces")]
    Interface {
        #[command(subcommand)]
        action: Option<InterfaceAction>,
    },
    /// Show or change addresses
    #[command(aliases = ["addresses", "addr"])]
    Address {
        #[command(subcommand)]
        action: Option<AddressAction>,
    },
    /// Show or change the neighbour cache
    #[command(aliases = ["neighbors", "neighbour", "neigh"])]
    Neighbor {
        #[command(subcommand)]
        action: Option<NeighborAction>,
    },
    /// Show, search or change the routing table
    #[command(alias = "routes")]
    Route {
        #[command(subcommand)]
        action: Option<RouteAction>,
    },
    /// Show what a host has learned from routers
    #[command(alias = "routers")]
    Router,
    /// Show the first hop and path MTU of the node's own recent destinations
    #[command(alias = "destinations")]
    Destination,
    /// Show packet counts, and drops by reason
    Counters,
    /// Read the configuration file again, and apply what has changed
    Reload,
    /// Make the running node a host or a router
    Role {
        /// The new role
        #[arg(value_parser = PossibleValuesParser::new(["host", "router"])
            .map(|role| if role == "host" { Role::Host } else { Role::Router }))]
        role: Role,
    },
}

#[derive(Debug, Subcommand)]
pub enum InterfaceAction {
    /// List the interfaces (the default)
    #[command(alias = "show")]
    List,
    /// Change an interface's link-local address
    #[command(override_usage = "sixhop interface set NAME link-local ADDRESS")]
    Set {
        /// The interface
        name: String,
        /// `link-local ADDRESS`
        words: Vec<String>,
    },
}

#[derive(Debug, Subcommand)]
pub enum AddressAction {
    /// List the addresses (the default)
    #[command(alias = "show")]
    List,
    /// Add an address, and make its prefix on-link
    #[command(override_usage = "sixhop address add ADDRESS/LENGTH dev NAME")]
    Add {
        /// The address, with the length of its prefix
        address: InterfaceAddress,
        /// `dev NAME`
        words: Vec<String>,
    },
    /// Remove an address
    #[command(alias = "delete", override_usage = "sixhop address del ADDRESS[/LENGTH] dev NAME")]
    Del {
        /// The address
        #[arg(value_parser = address_with_any_length)]
        address: Ipv6Addr,
        /// `dev NAME`
        words: Vec<String>,
    },
}

#[derive(Debug, Subcommand)]
pub enum NeighborAction {
    /// List the neighbours (the default)
    #[command(alias = "show")]
    List,
    /// Add a static neighbour, which is never probed or replaced
    #[command(override_usage = "sixhop neighbor add ADDRESS lladdr MAC dev NAME")]
    Add {
        /// The neighbour's address
        address: Ipv6Addr,
        /// `lladdr MAC` and `dev NAME`, in either order
        words: Vec<String>,
    },
    /// Remove a neighbour, static or learned
    #[command(alias = "delete", override_usage = "sixhop neighbor del ADDRESS dev NAME")]
    Del {
        /// The neighbour's address
        address: Ipv6Addr,
        /// `dev NAME`
        words: Vec<String>,
    },
    /// Forget the learned neighbours; static ones stay
    #[command(override_usage = "sixhop neighbor flush [dev NAME]")]
    Flush {
        /// `dev NAME`, for one interface only
        words: Vec<String>,
    },
    /// Show each change of a neighbour as it happens, with its cause
    #[command(alias = "monitor")]
    Watch(crate::observe::WatchOptions),
}

#[derive(Debug, Subcommand)]
pub enum RouteAction {
    /// List the routes (the default)
    #[command(alias = "show")]
    List,
    /// Add a route, or replace the one for its prefix
    #[command(
        alias = "replace",
        override_usage = "sixhop route add PREFIX [via ADDRESS] dev NAME\n       \
            sixhop route add (blackhole | unreachable | prohibit) PREFIX"
    )]
    Add {
        /// The route, as `ip -6 route` prints it
        #[arg(required = true)]
        words: Vec<String>,
    },
    /// Remove the route for a prefix
    #[command(alias = "delete")]
    Del {
        /// The route's prefix
        prefix: Prefix,
    },
    /// Show the longest match for an address
    Get {
        /// The destination
        address: Ipv6Addr,
    },
    /// Add all the routes of a file, or none if a line is wrong
    Load {
        /// Lines as `ip -6 route` prints them, plain or gzip; `-` is standard input
        file: PathBuf,
    },
}

fn address_with_any_length(text: &str) -> Result<Ipv6Addr, sixhop::ParsePrefixError> {
    text.parse().or_else(|_| text.parse().map(InterfaceAddress::address))
}
