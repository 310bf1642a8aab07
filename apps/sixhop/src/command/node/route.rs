//! `sixhop route`.

use std::fs::File;
use std::io::{self, Read};
use std::net::Ipv6Addr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::Subcommand;
use sixhop::Prefix;
use sixhop::report::Route;

use super::Remote;
use crate::client::load_routes;
use crate::output::failure::usage_error;
use crate::output::{self, RouteList};
use crate::protocol::{MAX_ROUTE_FILE_BYTES, Request};

#[derive(Debug, Subcommand)]
pub enum Action {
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

pub fn execute(node: &Remote, action: Option<Action>) -> Result<()> {
    match action.unwrap_or(Action::List) {
        Action::List => list(node),
        Action::Add { words } => node.change(Request::AddRoute { line: words.join(" ") }),
        Action::Del { prefix } => node.change(Request::RemoveRoute { prefix }),
        Action::Get { address } => {
            let route: Option<Route> = node.client.request(&Request::RouteTo { address })?;
            let route = route.with_context(|| format!("no route to {address}"))?;
            node.print(&route, || output::route(&route))
        }
        Action::Load { file } => {
            let (name, content) = read_route_file(&file)?;
            node.print_count("loaded", load_routes(node.client, &name, &content)?, "route")
        }
    }
}

/// Requests each page only after the previous one is printed, so that a pager delays nothing else.
fn list(node: &Remote) -> Result<()> {
    let mut list = RouteList::new(node.format);
    let mut after = None;
    loop {
        let page: Vec<Route> = node.client.request(&Request::Routes { after })?;
        let Some(last) = page.last() else { return list.finish() };
        after = Some(last.prefix);
        list.print(&page)?;
    }
}

/// The client reads the file, so that its folder, its rights and its pipes are the ones that count.
fn read_route_file(path: &Path) -> Result<(String, Vec<u8>)> {
    let (name, source): (String, io::Result<Box<dyn Read>>) = match path.to_str() {
        Some("-") => ("standard input".into(), Ok(Box::new(io::stdin()))),
        _ => (path.display().to_string(), File::open(path).map(|file| Box::new(file) as _)),
    };
    let mut content = Vec::new();
    source
        .and_then(|source| source.take(MAX_ROUTE_FILE_BYTES + 1).read_to_end(&mut content))
        .map_err(|error| usage_error(format!("cannot read {name}: {error}")))?;
    if content.len() as u64 > MAX_ROUTE_FILE_BYTES {
        let limit = MAX_ROUTE_FILE_BYTES >> 20;
        return Err(usage_error(format!("{name} is over {limit} MiB: compress it or split it")));
    }
    Ok((name, content))
}
