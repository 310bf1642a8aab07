//! Executes requests on the node.

use std::io::{Read, Write};

use anyhow::{Context, Result, bail, ensure};
use serde_json::value::{RawValue, to_raw_value as json};
use sixhop::Node;
use sixhop::report::{Neighbor, NeighborState};

use super::{explain::explain, files, interfaces::interface_id, progress::ProgressReader};
use crate::protocol::{MAX_LISTED_CONNECTIONS, MAX_ROUTE_FILE_BYTES, NeighborSelector, Request};

const ROUTES_PER_PAGE: usize = 4096;

/// Executes a request. `rest` is the input after its line, and progress is written to `client`.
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
        Request::Filter => json(&node.filter()),
        Request::Conntrack { filter, most } => {
            json(&node.conntrack(&filter, most.min(MAX_LISTED_CONNECTIONS) as usize))
        }
        Request::FlushConntrack(filter) => json(&node.flush_conntrack(&filter)),
        Request::Learned => json(&node.learned()),
        Request::Destinations => json(&node.destinations()),
        Request::DhcpClients => json(&node.dhcp_clients()),
        Request::RenewDhcp { interface } => json(&node.renew_dhcp(interface.as_deref())?),
        Request::ReleaseDhcp { interface } => json(&node.release_dhcp(interface.as_deref())?),
        Request::Explain(query) => json(&explain(node, *query)?),
        Request::Routes { after, filter } => {
            json(&node.matching_routes(&filter, after, ROUTES_PER_PAGE)?)
        }
        Request::RouteTo { address } => json(&node.route_to(address)),
        Request::AddRoute { line } => json(&node.add_route_with_warnings(&line)?.warnings),
        Request::RemoveRoute(filter) => json(&node.remove_matching_route(&filter)?),
        Request::FlushRoutes(filter) => json(&node.flush_routes(&filter)?),
        Request::LoadRoutes { name, bytes } => json(&node.load_routes_with_warnings(
            ProgressReader::new(&receive_file(rest, bytes)?, client),
            &name,
        )?),
        Request::AddNeighbor { interface, address, mac } => {
            json(&node.add_neighbor(&interface, address, mac)?)
        }
        Request::RemoveNeighbor { interface, address } => {
            json(&node.remove_neighbor(&interface, address)?)
        }
        Request::FlushNeighbors(selector) => json(&flush_neighbors(node, &selector)?),
        Request::AddAddress { interface, address, skip_dad: false } => {
            json(&node.add_address(&interface, address)?)
        }
        Request::AddAddress { interface, address, skip_dad: true } => {
            json(&node.add_address_without_dad(&interface, address)?)
        }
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

/// Removes the neighbors that match, and returns their number.
fn flush_neighbors(node: &Node, selector: &NeighborSelector) -> Result<usize> {
    let interface = selector.interface.as_deref();
    if selector.prefix.is_none() && selector.states.is_none() {
        return Ok(node.flush_neighbors(interface)?);
    }
    interface.map(|name| interface_id(node.engine().0, name)).transpose()?;
    let is_selected = |it: &&Neighbor| {
        selector.matches(it) && (selector.states.is_some() || it.state != NeighborState::Static)
    };
    let remove = |it: &&Neighbor| node.remove_neighbor(&it.interface, it.address).is_ok();
    Ok(node.neighbors().iter().filter(is_selected).filter(remove).count())
}

fn receive_file(source: impl Read, bytes: u64) -> Result<Vec<u8>> {
    ensure!(bytes <= MAX_ROUTE_FILE_BYTES, "the route file is too large");
    let mut file = Vec::new();
    source.take(bytes).read_to_end(&mut file).context("cannot receive the route file")?;
    ensure!(file.len() as u64 == bytes, "only a part of the route file arrived");
    Ok(file)
}
