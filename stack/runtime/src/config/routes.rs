//! `route_files`, `[[route]]` and `[[neighbor]]`: what refers to the interfaces.

use std::net::Ipv6Addr;

use sixhop_proto::{
    config::{InterfaceConfig, InterfaceId, MAX_INTERFACES, MAX_LIST, StackConfig},
    route::{MAX_PATHS, MAX_ROUTES, Route, Target},
    wire::Prefix,
};

use super::{
    StaticNeighbor,
    once::Once,
    route_file::{self, Interfaces, check_destination},
    value::{Result, Section, Table, Value},
};

pub const ROUTE: Section =
    Section { title: "[[route]]", keys: &["prefix", "via", "interface", "type"] };
pub const NEIGHBOR: Section =
    Section { title: "[[neighbor]]", keys: &["interface", "address", "mac"] };

fn names(interfaces: &[InterfaceConfig]) -> Vec<&str> {
    interfaces.iter().map(|interface| interface.name.as_str()).collect()
}

/// The routes of `route_files`, of which there is room for `room`.
pub fn from_files(top: Table, interfaces: &[InterfaceConfig], room: usize) -> Result<Vec<Route>> {
    let mut routes = Vec::new();
    for value in top.list("route_files", MAX_LIST, Ok)? {
        let (file, name) = value.file()?;
        let more = route_file::read(file, &name, &names(interfaces))?;
        let problem = format_args!("there are more than {MAX_ROUTES} routes: leave some out");
        value.check(routes.len() + more.len() <= room, problem)?;
        // The first file, often the only one, is not copied.
        if routes.is_empty() { routes = more } else { routes.extend(more) }
    }
    Ok(routes)
}

/// The routes of `[[route]]`.
pub fn listed(top: Table, interfaces: &[InterfaceConfig]) -> Result<Vec<Route>> {
    let names = names(interfaces);
    let mut given = Once::default();
    top.list("route", MAX_ROUTES, |value| {
        let table = value.table(&ROUTE)?;
        let place = table.required("prefix", "\"::/0\" or another prefix")?;
        let prefix = place.parsed()?;
        check_destination(prefix).map_err(|problem| place.error(problem))?;
        given.claim_or(place, prefix, "keep one route, with a list in via for equal-cost paths")?;
        Ok(Route { prefix, target: target(table, prefix, interfaces, Interfaces(&names))? })
    })
}

fn target(
    table: Table,
    prefix: Prefix,
    interfaces: &[InterfaceConfig],
    names: Interfaces,
) -> Result<Target> {
    let types = [
        ("unicast", None),
        ("blackhole", Some(&Target::Blackhole)),
        ("unreachable", Some(&Target::Unreachable)),
        ("prohibit", Some(&Target::Prohibit)),
    ];
    if let Some(target) = table.optional("type", |value| value.choice(&types))?.flatten() {
        return match table.get("via").or(table.get("interface")) {
            Some(value) => Err(value.error("this type of route drops packets: remove the key")),
            None => Ok(target.clone()),
        };
    }
    let Some(via) = table.get("via") else {
        return Ok(Target::OnLink(interface(table.required("interface", "\"NAME\"")?, names)?));
    };
    let id = table.optional("interface", |value| interface(value, names))?;
    let paths = table.list("via", MAX_PATHS, |value| {
        let path = names.path(value.text()?.trim(), id).map_err(|problem| value.error(problem))?;
        check_not_own(value, path.gateway, &interfaces[path.interface.index()])?;
        Ok(path)
    })?;
    via.check(!paths.is_empty(), "the list is empty: add a gateway, or remove the key")?;
    route_file::via(prefix, paths).map_err(|problem| via.error(problem))
}

pub fn neighbors(top: Table, stack: &StackConfig) -> Result<Vec<StaticNeighbor>> {
    let names = names(&stack.interfaces);
    let limit = stack.limits.neighbors;
    let mut given: Vec<_> = names.iter().map(|_| (0, Once::default())).collect();
    top.list("neighbor", MAX_INTERFACES * limit, |value| {
        let table = value.table(&NEIGHBOR)?;
        let interface = interface(table.required("interface", "\"NAME\"")?, Interfaces(&names))?;
        let place = table.required("address", "\"ADDRESS\"")?;
        let (count, addresses) = &mut given[interface.index()];
        let address = addresses.claim(place, place.unicast_address()?)?;
        check_not_own(place, address, &stack.interfaces[interface.index()])?;
        *count += 1;
        let problem = format_args!("an interface holds {limit}: raise neighbors in [limits]");
        value.check(*count <= limit, problem)?;
        let mac = table.required("mac", "\"MAC\"")?.unicast_mac()?;
        Ok(StaticNeighbor { interface, address, mac })
    })
}

fn interface(value: Value, names: Interfaces) -> Result<InterfaceId> {
    names.named(value.text()?).map_err(|problem| value.error(problem))
}

fn check_not_own(place: Value, address: Ipv6Addr, interface: &InterfaceConfig) -> Result<()> {
    let is_own = interface.link_local == Some(address)
        || interface.addresses.iter().any(|own| own.address() == address);
    place
        .check(!is_own, format_args!("{address} is this node's own address: give the other node's"))
}
