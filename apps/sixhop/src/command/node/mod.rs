//! The commands that show or change a running node. Each turns its arguments into requests.

mod address;
mod conntrack;
mod dhcp;
mod interface;
mod neighbor;
mod route;
mod words;

use std::io::{self, IsTerminal};

use anyhow::Result;
use clap::Subcommand;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::json;
use sixhop::Role;
use sixhop::report::{Interface, Reload};

use crate::client::Client;
use crate::output::failure::usage_error;
use crate::output::{self, Format, count_of, print_stderr, printable};
use crate::protocol::Request;

/// The commands that talk to a running node.
#[derive(Debug, Subcommand)]
pub enum NodeCommand {
    /// Show the running node's role, workers and table sizes
    Status,
    /// Show or change interfaces
    #[command(visible_alias = "link", alias = "interfaces")]
    Interface {
        #[command(subcommand)]
        action: Option<interface::Action>,
    },
    /// Show or change addresses
    #[command(aliases = ["addresses", "addr"])]
    Address {
        #[command(subcommand)]
        action: Option<address::Action>,
    },
    /// Show or change the Neighbor Cache
    #[command(aliases = ["neighbors", "neighbour", "neigh"])]
    Neighbor {
        #[command(subcommand)]
        action: Option<neighbor::Action>,
    },
    /// Show, search or change the routing table
    #[command(alias = "routes")]
    Route {
        #[command(subcommand)]
        action: Option<route::Action>,
    },
    /// Show what a host has learned from routers
    #[command(alias = "routers")]
    Router,
    /// Show, renew or release DHCPv6 leases and delegated prefixes
    Dhcp {
        #[command(subcommand)]
        action: Option<dhcp::Action>,
    },
    /// Show the next hop and path MTU of the node's own recent destinations
    #[command(alias = "destinations")]
    Destination,
    /// Show packet counts, and drops by reason
    Counters,
    /// Show the filter rules in force, with their counters
    Filter,
    /// Show or remove tracked connections
    Conntrack(conntrack::Options),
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

/// The options of `ip` that change how tables look.
#[derive(Debug, Default, Clone, Copy, PartialEq)]
pub struct Style {
    /// `-brief` or `-oneline`: one line for each item.
    pub brief: bool,
    pub statistics: bool,
    pub details: bool,
    pub color: Color,
}

/// When tables are colored.
#[derive(Debug, Default, Clone, Copy, PartialEq)]
pub enum Color {
    #[default]
    Never,
    /// When standard output is a terminal.
    Auto,
    Always,
}

pub fn execute(command: NodeCommand, client: &Client, format: Format, style: Style) -> Result<()> {
    let node = Remote { client, format, style };
    if style.details && format == Format::Text {
        print_stderr("sixhop: -details adds nothing to the tables: --json has every field");
    }
    match command {
        NodeCommand::Status => node.show(Request::Status, output::status),
        NodeCommand::Counters => node.show(Request::Counters, output::counters),
        NodeCommand::Filter => node.show(Request::Filter, output::filter::rules),
        NodeCommand::Router => node.list(Request::Learned, output::learned),
        NodeCommand::Destination => node.list(Request::Destinations, output::destinations),
        NodeCommand::Conntrack(options) => conntrack::execute(&node, options),
        NodeCommand::Reload => node.reload(),
        NodeCommand::Role { role } => node.change(Request::SetRole { role }),
        NodeCommand::Dhcp { action } => dhcp::execute(&node, action),
        NodeCommand::Interface { action } => interface::execute(&node, action),
        NodeCommand::Address { action } => address::execute(&node, action),
        NodeCommand::Neighbor { action } => neighbor::execute(&node, action),
        NodeCommand::Route { action } => route::execute(&node, action),
    }
}

/// A running node, and the way in which to print its replies.
struct Remote<'a> {
    client: &'a Client,
    format: Format,
    style: Style,
}

impl Remote<'_> {
    fn reload(&self) -> Result<()> {
        let report: Reload = self.client.request(&Request::Reload)?;
        self.print(&report, || match &report.changes[..] {
            [] => "nothing has changed\n".into(),
            changes => changes.iter().map(|change| printable(change) + "\n").collect(),
        })?;
        report.warnings.iter().for_each(|it| print_stderr(&format!("sixhop: warning: {it}")));
        if !report.needs_restart.is_empty() {
            let keys = report.needs_restart.join(", ");
            print_stderr(&format!("sixhop: not applied until a restart: {keys}"));
        }
        Ok(())
    }

    /// Returns all interfaces, or only the one called `name`, which must exist.
    fn interfaces(&self, name: Option<&str>) -> Result<Vec<Interface>> {
        let mut all: Vec<Interface> = self.client.request(&Request::Interfaces)?;
        if let Some(name) = name.filter(|name| all.iter().all(|it| it.name != *name)) {
            let names = all.iter().map(|it| &*it.name).collect::<Vec<_>>().join(", ");
            return Err(usage_error(format!(
                "there is no interface {name:?}: the node has {names}"
            )));
        }
        all.retain(|it| name.is_none_or(|name| it.name == name));
        Ok(all)
    }

    fn show<T>(&self, request: Request, text: impl Fn(&T) -> String) -> Result<()>
    where
        T: Serialize + DeserializeOwned,
    {
        let report = self.client.request(&request)?;
        self.print(&report, || text(&report))
    }

    fn list<T>(&self, request: Request, text: fn(&[T]) -> String) -> Result<()>
    where
        T: Serialize + DeserializeOwned,
    {
        self.show(request, |items: &Vec<T>| text(items))
    }

    /// Sends a request whose reply is empty.
    fn change(&self, request: Request) -> Result<()> {
        self.client.request::<()>(&request)?;
        self.print_nothing()
    }

    fn print_nothing(&self) -> Result<()> {
        self.print(&json!({}), String::new)
    }

    fn print_count(&self, verb: &str, count: usize, noun: &str) -> Result<()> {
        self.print(&json!({ verb: count }), || format!("{verb} {}\n", count_of(count, noun)))
    }

    fn print(&self, value: &impl Serialize, text: impl FnOnce() -> String) -> Result<()> {
        let text = || if self.has_color() { output::colorize(&text()) } else { text() };
        self.format.print(value, text)
    }

    fn has_color(&self) -> bool {
        match self.style.color {
            Color::Never => false,
            Color::Auto => io::stdout().is_terminal(),
            Color::Always => true,
        }
    }

    /// Tells a user who gave `-stats` that there are no counters for each `noun`.
    fn note_missing_statistics(&self, noun: &str) {
        if self.style.statistics {
            print_stderr(&format!(
                "sixhop: there are no statistics for each {noun}: see `sixhop link` and `sixhop counters`"
            ));
        }
    }
}
