//! `sixhop route`.

mod change;
mod select;

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::Subcommand;
use sixhop::RouteFilter;
use sixhop::report::{Learned, Route};
use sixhop_proto::trace::explanation::Explanation;

use super::Remote;
use super::words::Keyword::{Alias, Flag, Unsupported, Value};
use super::words::{Keyword, Syntax};
use crate::client::load_routes;
use crate::output::failure::usage_error;
use crate::output::{self, RouteList, print_stderr};
use crate::protocol::explain::{Content, ExplainQuery, Incoming};
use crate::protocol::tool::ScopedAddress;
use crate::protocol::{MAX_ROUTE_FILE_BYTES, Request};

#[derive(Debug, Subcommand)]
pub enum Action {
    /// List the routes (the default)
    #[command(alias = "show", override_usage = select::LIST_USAGE)]
    List {
        /// Conditions that a route must meet, as in `ip route show`
        #[arg(value_name = "SELECTOR")]
        words: Vec<String>,
    },
    /// Add a route, or replace the one with its prefix and metric
    #[command(
        alias = "replace",
        override_usage = "sixhop route add PREFIX [via ADDRESS] dev NAME [metric N]\n       \
            sixhop route add (blackhole | unreachable | prohibit) PREFIX [metric N]"
    )]
    Add {
        /// The route, as `ip -6 route` prints it
        #[arg(required = true)]
        words: Vec<String>,
    },
    /// Like `add`, but only if a static route with that prefix and metric exists
    #[command(override_usage = "sixhop route change PREFIX [via ADDRESS] dev NAME [metric N]")]
    Change {
        /// The route, as `ip -6 route` prints it
        #[arg(required = true)]
        words: Vec<String>,
    },
    /// Add an ECMP path to the static route with that prefix and metric
    #[command(override_usage = "sixhop route append PREFIX via ADDRESS dev NAME [metric N]")]
    Append {
        /// The route, as `ip -6 route` prints it
        #[arg(required = true)]
        words: Vec<String>,
    },
    /// Remove a static route, or one of its paths
    #[command(alias = "delete", override_usage = select::DEL_USAGE)]
    Del {
        /// The route's prefix, and conditions that the route must meet
        #[arg(required = true)]
        words: Vec<String>,
    },
    /// Remove all static routes that match
    #[command(override_usage = select::FLUSH_USAGE)]
    Flush {
        /// Conditions that a route must meet, as for `list`, or `all`
        #[arg(value_name = "SELECTOR")]
        words: Vec<String>,
    },
    /// Show the longest prefix match for an address
    #[command(override_usage = GET.usage)]
    Get {
        /// The destination, and optionally the packet's source and interface
        #[arg(required = true)]
        words: Vec<String>,
    },
    /// Add all the routes of a file, or none if a line is invalid
    Load {
        /// Lines as `ip -6 route` prints them, plain or gzip; `-` is standard input
        file: PathBuf,
    },
}

const NOT_ROUTED_BY: Keyword = Unsupported("sixhop routes by destination only");
const USE_EXPLAIN: Keyword = Unsupported("`sixhop explain` shows the ECMP path of a flow");

const GET: Syntax = Syntax {
    usage: "sixhop route get ADDRESS [from ADDRESS] [iif NAME | oif NAME]",
    implied: "to",
    keywords: &[
        ("to", Value),
        ("from", Value),
        ("iif", Value),
        ("oif", Value),
        ("dev", Alias("oif")),
        // The reply is always the matching route.
        ("fibmatch", Flag),
        ("mark", NOT_ROUTED_BY),
        ("tos", NOT_ROUTED_BY),
        ("uid", NOT_ROUTED_BY),
        ("vrf", NOT_ROUTED_BY),
        ("ipproto", USE_EXPLAIN),
        ("sport", USE_EXPLAIN),
        ("dport", USE_EXPLAIN),
    ],
};

pub fn execute(node: &Remote, action: Option<Action>) -> Result<()> {
    match action.unwrap_or(Action::List { words: Vec::new() }) {
        Action::List { words } => list(node, select::filter(&words, select::LIST_USAGE)?),
        Action::Add { words } => change::add(node, &words),
        Action::Change { words } => change::change(node, &words),
        Action::Append { words } => change::append(node, &words),
        Action::Del { words } => {
            for filter in select::removals(&words)? {
                node.client.request::<()>(&Request::RemoveRoute(filter))?;
            }
            node.print_nothing()
        }
        Action::Flush { words } => flush(node, &words),
        Action::Get { words } => get(node, &words),
        Action::Load { file } => {
            let (name, content) = read_route_file(&file)?;
            let added = load_routes(node.client, &name, &content)?;
            print_warnings(&added.warnings);
            node.print_count("loaded", added.loaded, "route")
        }
    }
}

/// Requests each page only after the previous one is printed, so that a pager delays nothing else.
fn list(node: &Remote, filter: RouteFilter) -> Result<()> {
    node.note_missing_statistics("route");
    let mut list = RouteList::new(node.format, node.has_color());
    let mut after = None;
    loop {
        let request = Request::Routes { after, filter: filter.clone() };
        let page: Vec<Route> = node.client.request(&request)?;
        let Some(last) = page.last() else { break };
        after = Some(last.prefix);
        list.print(&page)?;
    }
    list.finish()?;
    // `ip` would list an advertised default route here, so an empty table needs an explanation.
    if after.is_none() {
        let learned: Vec<Learned> = node.client.request(&Request::Learned)?;
        if learned.iter().any(|interface| !interface.routes.is_empty()) {
            print_stderr("sixhop: routes from Router Advertisements are listed by `sixhop router`");
        }
    }
    Ok(())
}

fn print_warnings(warnings: &[String]) {
    warnings.iter().for_each(|warning| print_stderr(&format!("sixhop: warning: {warning}")));
}

fn flush(node: &Remote, words: &[String]) -> Result<()> {
    if words.is_empty() {
        let advice = "write `sixhop route flush all` to remove every static route";
        return Err(usage_error(format!("a selector is missing: {advice}")));
    }
    let filter = select::filter(words, select::FLUSH_USAGE)?;
    let count = node.client.request(&Request::FlushRoutes(filter.clone()))?;
    let kept: Vec<Route> = node.client.request(&Request::Routes { after: None, filter })?;
    if !kept.is_empty() {
        print_stderr("sixhop: the routes that are not static were kept");
    }
    node.print_count("flushed", count, "route")
}

fn get(node: &Remote, words: &[String]) -> Result<()> {
    let words = GET.parse(words)?;
    let text: String = words.required("to", "ADDRESS")?;
    let mut destination: ScopedAddress = super::words::parse(text.trim_end_matches("/128"))?;
    let address = destination.address;
    destination.zone = words.optional("oif")?.or(destination.zone);
    let (from, ingress) = (words.optional("from")?, words.optional("iif")?);
    if ingress.is_some() && from.is_none() {
        return Err(words.error("`iif` describes an incoming packet, so it needs `from ADDRESS`"));
    }
    let route: Option<Route> = if from.is_none() && destination.zone.is_none() {
        node.client.request(&Request::RouteTo { address })?
    } else {
        let incoming = Incoming { ingress, ..Incoming::default() };
        let content = Content { is_unfiltered: true, ..Content::default() };
        let request =
            Request::Explain(ExplainQuery { content, destination, from, incoming }.into());
        let explanation: Explanation = node.client.request(&request)?;
        let is_unusable = explanation.dropped.is_some_and(|reason| reason.name == "no_route");
        explanation.route.filter(|_| !is_unusable)
    };
    let route = route.with_context(|| format!("no route to {address}"))?;
    node.print(&route, || output::route(&route))
}

/// Reads the file in the client, so that its working directory, permissions and pipes apply.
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
