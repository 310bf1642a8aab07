//! The commands that print something and end: each turns its arguments into a request.

mod arguments;

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;
use std::{fmt::Display, str::FromStr};

use anyhow::{Context, Result};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::json;
use sixhop::report::{Reload, Route};

pub use self::arguments::NodeCommand;
use self::arguments::{AddressAction, InterfaceAction, NeighborAction, RouteAction};
use crate::client::{Client, load_routes};
use crate::output::failure::usage_error;
use crate::output::{self, Format, RouteList, count_of, printable};
use crate::protocol::{MAX_ROUTE_FILE_BYTES, Request};

pub fn execute(command: NodeCommand, client: &Client, format: Format) -> Result<()> {
    let node = Remote { client, format };
    match command {
        NodeCommand::Status => node.show(Request::Status, output::status),
        NodeCommand::Counters => node.show(Request::Counters, output::counters),
        NodeCommand::Router => node.list(Request::Learned, output::learned),
        NodeCommand::Destination => node.list(Request::Destinations, output::destinations),
        NodeCommand::Reload => node.reload(),
        NodeCommand::Role { role } => node.change(Request::SetRole { role }),
        NodeCommand::Interface { action } => node.interface(action),
        NodeCommand::Address { action } => node.address(action),
        NodeCommand::Neighbor { action } => node.neighbor(action),
        NodeCommand::Route { action } => node.route(action),
    }
}

/// A running node, and the format in which to print its answers.
struct Remote<'a> {
    client: &'a Client,
    format: Format,
}

impl Remote<'_> {
    fn interface(&self, action: Option<InterfaceAction>) -> Result<()> {
        match action.unwrap_or(InterfaceAction::List) {
            InterfaceAction::List => self.list(Request::Interfaces, output::interfaces),
            InterfaceAction::Set { name, words } => {
                let [address] = keywords(&words, ["link-local ADDRESS"])?;
                self.change(Request::SetLinkLocal { interface: name, address: parse(address)? })
            }
        }
    }

    fn address(&self, action: Option<AddressAction>) -> Result<()> {
        match action.unwrap_or(AddressAction::List) {
            AddressAction::List => self.list(Request::Addresses, output::addresses),
            AddressAction::Add { address, words } => {
                self.change(Request::AddAddress { interface: device(&words)?, address })
            }
            AddressAction::Del { address, words } => {
                self.change(Request::RemoveAddress { interface: device(&words)?, address })
            }
        }
    }

    fn neighbor(&self, action: Option<NeighborAction>) -> Result<()> {
        match action.unwrap_or(NeighborAction::List) {
            NeighborAction::List => self.list(Request::Neighbors, output::neighbors),
            NeighborAction::Add { address, words } => {
                let [mac, interface] = keywords(&words, ["lladdr MAC", "dev NAME"])?;
                let (mac, interface) = (parse(mac)?, interface.to_owned());
                self.change(Request::AddNeighbor { interface, address, mac })
            }
            NeighborAction::Del { address, words } => {
                self.change(Request::RemoveNeighbor { interface: device(&words)?, address })
            }
            NeighborAction::Watch(options) => {
                super::observe::watch_neighbors(options, self.client, self.format)
            }
            NeighborAction::Flush { words } => {
                let interface = (!words.is_empty()).then(|| device(&words)).transpose()?;
                let flushed = self.client.request(&Request::FlushNeighbors { interface })?;
                self.print_count("flushed", flushed, "neighbour")
            }
        }
    }

    fn route(&self, action: Option<RouteAction>) -> Result<()> {
        match action.unwrap_or(RouteAction::List) {
            RouteAction::List => self.all_routes(),
            RouteAction::Add { words } => self.change(Request::AddRoute { line: words.join(" ") }),
            RouteAction::Del { prefix } => self.change(Request::RemoveRoute { prefix }),
            RouteAction::Get { address } => {
                let route: Option<Route> = self.client.request(&Request::RouteTo { address })?;
                let route = route.with_context(|| format!("no route to {address}"))?;
                self.format.print(&route, || output::route(&route))
            }
            RouteAction::Load { file } => {
                let (name, content) = read_route_file(&file)?;
                self.print_count("loaded", load_routes(self.client, &name, &content)?, "route")
            }
        }
    }

    fn reload(&self) -> Result<()> {
        let report: Reload = self.client.request(&Request::Reload)?;
        self.format.print(&report, || match &report.changes[..] {
            [] => "nothing has changed\n".into(),
            changes => changes.iter().map(|change| printable(change) + "\n").collect(),
        })?;
        if !report.needs_restart.is_empty() {
            let keys = printable(&report.needs_restart.join(", "));
            _ = writeln!(io::stderr(), "sixhop: not applied until a restart: {keys}");
        }
        Ok(())
    }

    /// A page is asked for only when the last has been printed, so a pager holds nothing up.
    fn all_routes(&self) -> Result<()> {
        let mut list = RouteList::new(self.format);
        let mut after = None;
        loop {
            let page: Vec<Route> = self.client.request(&Request::Routes { after })?;
            let Some(last) = page.last() else { return list.finish() };
            after = Some(last.prefix);
            list.print(&page)?;
        }
    }

    fn show<T>(&self, request: Request, text: impl Fn(&T) -> String) -> Result<()>
    where
        T: Serialize + DeserializeOwned,
    {
        let report = self.client.request(&request)?;
        self.format.print(&report, || text(&report))
    }

    fn list<T>(&self, request: Request, text: fn(&[T]) -> String) -> Result<()>
    where
        T: Serialize + DeserializeOwned,
    {
        self.show(request, |items: &Vec<T>| text(items))
    }

    fn change(&self, request: Request) -> Result<()> {
        self.client.request::<()>(&request)?;
        self.format.print(&json!({}), String::new)
    }

    fn print_count(&self, verb: &str, count: usize, noun: &str) -> Result<()> {
        self.format.print(&json!({ verb: count }), || format!("{verb} {}\n", count_of(count, noun)))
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

/// The values of `ip`-style pairs. Each of `forms`, such as `dev NAME`, comes once, in any order.
fn keywords<'a, const N: usize>(words: &'a [String], forms: [&str; N]) -> Result<[&'a str; N]> {
    let value = |form: &str| {
        let keyword = form.split(' ').next()?;
        words.chunks_exact(2).find(|pair| pair[0] == keyword).map(|pair| pair[1].as_str())
    };
    let values = forms.map(value);
    if words.len() != 2 * N || values.contains(&None) {
        let found =
            if words.is_empty() { String::new() } else { format!(", not `{}`", words.join(" ")) };
        return Err(usage_error(format!("the command must end with `{}`{found}", forms.join(" "))));
    }
    Ok(values.map(Option::unwrap_or_default))
}

fn device(words: &[String]) -> Result<String> {
    keywords(words, ["dev NAME"]).map(|[name]| name.to_owned())
}

fn parse<T: FromStr<Err: Display>>(word: &str) -> Result<T> {
    word.parse().map_err(|error| usage_error(format!("invalid value '{word}': {error}")))
}
