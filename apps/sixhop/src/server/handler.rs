//! What each request does to the node.

use std::io::{Read, Write};

use anyhow::{Context, Result, bail, ensure};
use serde_json::value::{RawValue, to_raw_value as json};
use sixhop::Node;

use super::{explain::explain, files, progress::ProgressReader};
use crate::protocol::{MAX_ROUTE_FILE_BYTES, Request};

const ROUTES_PER_PAGE: usize = 4096;

/// Carries out a request. `rest` is what follows its line, and `client` takes news of progress.
pub fn handle(
    node: &Node,
    request: Request,
    rest: impl Read,
    client: impl Write,
) -> Result<Box<RawValue>> {
    Ok(match request {
        Request::Tool(_) => bail!("a tool needs a connection of its own"),
        Request::Status => json(&node.status()),
        Request::Interfaces => json(&node.interfaces()),
        Request::Addresses => json(&node.addresses()),
        Request::Neighbors => json(&node.neighbors()),
        Request::Counters => json(&node.counters()),
        Request::Learned => json(&node.learned()),
        Request::Destinations => json(&node.destinations()),
        Request::Explain(query) => json(&explain(node, *query)?),
        Request::Routes { after } => json(&node.routes(after, ROUTES_PER_PAGE)),
        Request::RouteTo { address } => json(&node.route_to(address)),
        Request::AddRoute { line } => json(&node.add_route(&line)?),
        Request::RemoveRoute { prefix } => json(&node.remove_route(prefix)?),
        Request::LoadRoutes { name, bytes } => json(
            &node.load_routes(ProgressReader::new(&receive_file(rest, bytes)?, client), &name)?,
        ),
        Request::AddNeighbor { interface, address, mac } => {
            json(&node.add_neighbor(&interface, address, mac)?)
        }
        Request::RemoveNeighbor { interface, address } => {
            json(&node.remove_neighbor(&interface, address)?)
        }
        Request::FlushNeighbors { interface } => json(&node.flush_neighbors(interface.as_deref())?),
        Request::AddAddress { interface, address } => json(&node.add_address(&interface, address)?),
        Request::RemoveAddress { interface, address } => {
            json(&node.remove_address(&interface, address)?)
        }
        Request::SetLinkLocal { interface, address } => {
            json(&node.set_link_local(&interface, address)?)
        }
        Request::Reload => json(&files::reload()?),
        Request::SetRole { role } => {
            node.set_role(role);
            json(&())
        }
    }?)
}

fn receive_file(source: impl Read, bytes: u64) -> Result<Vec<u8>> {
    ensure!(bytes <= MAX_ROUTE_FILE_BYTES, "the route file is too large");
    let mut file = Vec::new();
    source.take(bytes).read_to_end(&mut file).context("cannot receive the route file")?;
    ensure!(file.len() as u64 == bytes, "only a part of the route file arrived");
    Ok(file)
}
