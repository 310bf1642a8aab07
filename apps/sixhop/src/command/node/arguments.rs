//! The arguments of the commands that show or change a node. Doc comments here are `--help` text.

use std::net::Ipv6Addr;
use std::path::PathBuf;

use clap::Subcommand;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use sixhop::{InterfaceAddress, Prefix, Role};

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
    Watch(crate::command::observe::WatchOptions),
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
