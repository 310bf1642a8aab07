//! `route_files`, `[[route]]` and `[[neighbor]]`: what refers to the interfaces.

use std::{fmt, net::Ipv6Addr};

use sixhop_proto::{
    config::{InterfaceConfig, InterfaceId, MAX_INTERFACES, MAX_LIST, StackConfig},
    route::{DEFAULT_METRIC, MAX_PATHS, MAX_ROUTES, MAX_ROUTES_PER_PREFIX, Route, Target},
    wire::{Prefix, ipv6::MIN_MTU},
};

use super::{
    StaticNeighbor,
    once::Once,
    route_file::{self, InterfaceList, Interfaces, check_destination},
    value::{Result, Section, Table, Value},
};

pub const ROUTE: Section =
    Section { title: "[[route]]", keys: &["prefix", "via", "interface", "type", "metric", "mtu"] };
pub const NEIGHBOR: Section =
    Section { title: "[[neighbor]]", keys: &["interface", "address", "mac"] };

/// Returns the names and the addresses that the routes of a configuration can refer to.
pub fn interfaces_of(stack: &StackConfig) -> InterfaceList<'_> {
    let mut known = InterfaceList::new(stack.interfaces.iter().map(|it| it.name.as_str()));
    for (id, interface) in (0..).map(InterfaceId).zip(&stack.interfaces) {
        let unicast = interface.addresses.iter().map(|it| it.address());
        for address in unicast.chain(interface.link_local).chain(interface.anycast.clone()) {
            known.add_own_address(address, Some(id));
        }
    }
    known
}

/// Reads `route_files` and `[[route]]`. The routes are sorted by prefix.
pub fn read(top: Table, stack: &StackConfig, warnings: &mut Vec<String>) -> Result<Vec<Route>> {
    let known = interfaces_of(stack);
    let listed = listed(top, &stack.interfaces, &known)?;
    let mut routes = Vec::new();
    for value in top.list("route_files", MAX_LIST, Ok)? {
        let (file, name) = value.file()?;
        let parsed = route_file::read(file, &name, &known)?;
        warnings.extend(parsed.warnings);
        routes = overlay(routes, parsed.routes);
        let problem = format_args!("there are more than {MAX_ROUTES} routes: leave some out");
        value.check(routes.len() + listed.len() <= MAX_ROUTES, problem)?;
    }
    let routes = overlay(routes, listed);
    let crowded =
        routes.chunk_by(|a, b| a.prefix == b.prefix).find(|it| it.len() > MAX_ROUTES_PER_PREFIX);
    match crowded.map(|routes| routes[0].prefix) {
        Some(prefix) => Err(top.get("route").unwrap_or(top.place_of("route_files")).error(
            format_args!("{prefix} has more than {MAX_ROUTES_PER_PREFIX} routes: leave some out"),
        )),
        None => Ok(routes),
    }
}

/// Adds `later` to `routes`, in place of the routes that they replace. Both are sorted by prefix.
fn overlay(mut routes: Vec<Route>, later: Vec<Route>) -> Vec<Route> {
    // The first file, which is often the only one, is not copied.
    if routes.is_empty() {
        return later;
    }
    if later.is_empty() {
        return routes;
    }
    routes.retain(|old| {
        let from_there = later[later.partition_point(|it| it.prefix < old.prefix)..].iter();
        !from_there.take_while(|it| it.prefix == old.prefix).any(|it| it.replaces(old.metric))
    });
    routes.extend(later);
    routes.sort_by_key(|route| route.prefix);
    routes
}

/// What identifies a `[[route]]`.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct RouteId(Prefix, u32);

impl fmt::Display for RouteId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

fn listed(
    top: Table,
    interfaces: &[InterfaceConfig],
    known: &dyn Interfaces,
) -> Result<Vec<Route>> {
    let mut given = Once::default();
    let mut routes = top.list("route", MAX_ROUTES, |value| {
        let table = value.table(&ROUTE)?;
        let place = table.required("prefix", "\"::/0\" or another prefix")?;
        let prefix = place.parsed()?;
        check_destination(prefix).map_err(|problem| place.error(problem))?;
        let metric = table.optional("metric", |value| value.integer(0..=u32::MAX))?;
        let fix = "keep one route, with a list in via for equal-cost paths, or give each route \
                   its own metric";
        given.claim_or(place, RouteId(prefix, metric.unwrap_or(DEFAULT_METRIC)), fix)?;
        let mtu = table.optional("mtu", |value| value.integer(MIN_MTU..=u16::MAX))?;
        Ok(Route { metric, mtu, ..Route::new(prefix, target(table, prefix, interfaces, known)?) })
    })?;
    routes.sort_by_key(|route| route.prefix);
    Ok(routes)
}

fn target(
    table: Table,
    prefix: Prefix,
    interfaces: &[InterfaceConfig],
    known: &dyn Interfaces,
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
        return Ok(Target::OnLink(interface(table.required("interface", "\"NAME\"")?, known)?));
    };
    let id = table.optional("interface", |value| interface(value, known))?;
    let paths = table.list("via", MAX_PATHS, |value| {
        let path = known.path(value.text()?.trim(), id).map_err(|problem| value.error(problem))?;
        if let Some(gateway) = path.gateway {
            check_not_own(value, gateway, &interfaces[path.interface.index()])?;
        }
        Ok(path)
    })?;
    via.check(!paths.is_empty(), "the list is empty: add a gateway, or remove the key")?;
    route_file::with_paths(prefix, paths).map_err(|problem| via.error(problem))
}

pub fn neighbors(top: Table, stack: &StackConfig) -> Result<Vec<StaticNeighbor>> {
    let known = interfaces_of(stack);
    let limit = stack.limits.neighbors;
    let mut given: Vec<_> = stack.interfaces.iter().map(|_| (0, Once::default())).collect();
    top.list("neighbor", MAX_INTERFACES * limit, |value| {
        let table = value.table(&NEIGHBOR)?;
        let interface = interface(table.required("interface", "\"NAME\"")?, &known)?;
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

fn interface(value: Value, known: &dyn Interfaces) -> Result<InterfaceId> {
    known.named(value.text()?).map_err(|problem| value.error(problem))
}

fn check_not_own(place: Value, address: Ipv6Addr, interface: &InterfaceConfig) -> Result<()> {
    let is_own = interface.link_local == Some(address)
        || interface.addresses.iter().any(|own| own.address() == address);
    place
        .check(!is_own, format_args!("{address} is this node's own address: give the other node's"))
}
