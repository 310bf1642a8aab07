//! `route_files`, `[[route]]` and `[[neighbor]]`: the keys that refer to the interfaces.

use std::{collections::HashMap, fmt, net::Ipv6Addr};

use sixhop_proto::{
    config::{AddressMode, InterfaceConfig, InterfaceId, MAX_INTERFACES, MAX_LIST, StackConfig},
    route::{DEFAULT_METRIC, MAX_PATHS, MAX_ROUTES, MAX_ROUTES_PER_PREFIX, Path, Route, Target},
    wire::{Mac, Prefix, ipv6::MIN_MTU},
};

use super::{
    DeviceConfig, StaticNeighbor,
    once::Once,
    route_file::{self, InterfaceList, Interfaces, check_destination},
    value::{Result, Section, Table, Value},
};

pub const ROUTE: Section =
    Section { title: "[[route]]", keys: &["prefix", "via", "interface", "type", "metric", "mtu"] };
pub const NEIGHBOR: Section =
    Section { title: "[[neighbor]]", keys: &["interface", "address", "mac"] };

/// Returns the names and the addresses that the routes of a configuration can refer to.
pub fn interfaces_of<'a>(stack: &'a StackConfig, devices: &[DeviceConfig]) -> InterfaceList<'a> {
    let mut known = InterfaceList::new(stack.interfaces.iter().map(|it| it.name.as_str()));
    stack.addresses.iter().for_each(|address| known.add_own_address(*address, None));
    for ((id, interface), device) in (0..).map(InterfaceId).zip(&stack.interfaces).zip(devices) {
        let from_mac = device.mac.filter(|_| interface.address_mode == AddressMode::Eui64);
        let link_local = interface.link_local.or(from_mac.map(eui64_link_local));
        let unicast = interface.addresses.iter().map(|it| it.address());
        for address in unicast.chain(link_local).chain(interface.anycast.iter().copied()) {
            known.add_own_address(address, Some(id));
        }
    }
    known
}

/// RFC 2464 §4 and §5.
fn eui64_link_local(Mac([a, b, c, d, e, f]): Mac) -> Ipv6Addr {
    [0xfe, 0x80, 0, 0, 0, 0, 0, 0, a ^ 2, b, c, 0xff, 0xfe, d, e, f].into()
}

/// Reads `route_files` and `[[route]]`. The routes are sorted by prefix.
pub fn read(top: Table, interfaces: &[InterfaceConfig], known: &dyn Interfaces) -> Vec<Route> {
    let mut listed = Reader::new(interfaces, known).routes(top);
    listed.sort_by_key(|route| route.prefix);
    let mut routes = Vec::new();
    // Without its interfaces, every line of a route file would be an error.
    if !interfaces.is_empty() {
        top.list("route_files", MAX_LIST, |value| {
            let (file, name) = value.file()?;
            let parsed = route_file::read(file, &name, known)?;
            value.pass_on(parsed.warnings);
            overlay(&mut routes, parsed.routes, value, &name)
        });
    }
    let place = top.place_of("route");
    _ = place.record(overlay(&mut routes, listed, place, "[[route]]"));
    routes
}

/// Adds `later`, which `name` gives at `place`, in place of the `routes` that they replace. Both
/// lists are sorted by prefix.
fn overlay(routes: &mut Vec<Route>, later: Vec<Route>, place: Value, name: &str) -> Result<()> {
    // The first file, which is often the only one, is not copied.
    if routes.is_empty() {
        *routes = later;
    } else if !later.is_empty() {
        let replaced = routes.extract_if(.., |old| {
            let from_there = later[later.partition_point(|it| it.prefix < old.prefix)..].iter();
            from_there.take_while(|it| it.prefix == old.prefix).any(|it| it.replaces(old.metric))
        });
        if let [first, others @ ..] = &replaced.map(|route| route.prefix).collect::<Vec<_>>()[..] {
            let more = if others.is_empty() {
                String::new()
            } else {
                format!(", and {} more", others.len())
            };
            place.warn(format_args!(
                "{name} replaces the route for {first} in an earlier route file{more}: to keep \
                 both, give them different metrics"
            ));
        }
        routes.extend(later);
        routes.sort_by_key(|route| route.prefix);
    }
    let too_many = format_args!("there are more than {MAX_ROUTES} routes: leave some out");
    place.check(routes.len() <= MAX_ROUTES, too_many).inspect_err(|_| routes.clear())?;
    let mut by_prefix = routes.chunk_by(|a, b| a.prefix == b.prefix);
    by_prefix.find(|it| it.len() > MAX_ROUTES_PER_PREFIX).map_or(Ok(()), |crowded| {
        let prefix = crowded[0].prefix;
        Err(place.error(format!(
            "{prefix} has more than {MAX_ROUTES_PER_PREFIX} routes: leave some out"
        )))
    })
}

/// The prefix and the metric, which identify a `[[route]]`.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct RouteId(Prefix, u32);

impl fmt::Display for RouteId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Reads and checks the `[[route]]` tables. The builder uses its checks too.
pub struct Reader<'a> {
    interfaces: &'a [InterfaceConfig],
    known: &'a dyn Interfaces,
    /// An interface that has each connected prefix.
    connected: HashMap<Prefix, &'a InterfaceConfig>,
}

impl<'a> Reader<'a> {
    pub fn new(interfaces: &'a [InterfaceConfig], known: &'a dyn Interfaces) -> Self {
        let prefixes =
            |it: &'a InterfaceConfig| it.addresses.iter().map(move |own| (own.prefix(), it));
        Self { interfaces, known, connected: interfaces.iter().flat_map(prefixes).collect() }
    }

    fn routes(&self, top: Table) -> Vec<Route> {
        let mut given = Once::default();
        top.list("route", MAX_ROUTES, |value| {
            let table = value.table(&ROUTE)?;
            let metric = table.optional("metric", |value| value.integer(0..=u32::MAX));
            let mtu = table.optional("mtu", |value| value.integer(MIN_MTU..=u16::MAX));
            let prefix = table.read_required("prefix", "\"::/0\" or another prefix", |value| {
                let prefix = value.parsed()?;
                check_destination(prefix).map_err(|problem| value.error(problem))?;
                if table.is_sound("metric") {
                    let fix = "keep one route, with a list in via for equal-cost paths, or give \
                               each route its own metric";
                    given.claim_or(
                        value,
                        RouteId(prefix, metric.unwrap_or(DEFAULT_METRIC)),
                        fix,
                    )?;
                }
                Ok(prefix)
            });
            let target = self.target(table)?;
            let prefix = prefix?;
            // With a metric, it is evidently meant as a standby route.
            if let Some(warning) = self.prefix_warning(prefix).filter(|_| metric.is_none()) {
                table.place_of("prefix").warn(warning);
            }
            // Without a target, an error has been recorded, and the route will never be used.
            let target = target.unwrap_or(Target::Unreachable);
            Ok(Route { metric, mtu, ..Route::new(prefix, target) })
        })
    }

    /// Returns `None` if the target depends on a key that is invalid.
    fn target(&self, table: Table) -> Result<Option<Target>> {
        let types = [
            ("unicast", None),
            ("blackhole", Some(&Target::Blackhole)),
            ("unreachable", Some(&Target::Unreachable)),
            ("prohibit", Some(&Target::Prohibit)),
        ];
        if let Some(target) = table.optional("type", |value| value.choice(&types)).flatten() {
            return match table.get("via").or(table.get("interface")) {
                Some(value) => Err(value.error("this type of route drops packets: remove the key")),
                None => Ok(Some(target.clone())),
            };
        }
        if self.interfaces.is_empty() {
            return Ok(None);
        }
        let id = table.optional("interface", |value| interface(value, self.known));
        let Some(via) = table.get("via") else {
            if table.is_sound("via") && table.is_sound("type") {
                table.required("interface", "\"NAME\"")?;
            }
            return Ok(id.map(Target::OnLink));
        };
        let paths = table.list("via", MAX_PATHS, |value| {
            let gateway = value.text()?.trim();
            if !table.is_sound("interface") {
                // The address can be checked without its interface.
                let address = gateway.split('%').next().unwrap_or_default();
                return self
                    .known
                    .path(address, Some(InterfaceId(0)))
                    .map_err(|it| value.error(it));
            }
            let path = self.known.path(gateway, id).map_err(|problem| value.error(problem))?;
            let warning = self.check_gateway(path).map_err(|problem| value.error(problem))?;
            warning.into_iter().for_each(|it| value.warn(it));
            Ok(path)
        });
        let is_empty = paths.is_empty() && table.is_sound("via");
        via.check(!is_empty, "the list is empty: add a gateway, or remove the key")?;
        Ok(Target::from_paths(paths))
    }

    /// Returns a warning if a connected route hides the routes for `prefix`.
    pub fn prefix_warning(&self, prefix: Prefix) -> Option<String> {
        let name = &self.connected.get(&prefix)?.name;
        Some(format!(
            "{prefix} is connected on {name}: this route is used only while that link is down"
        ))
    }

    /// Checks the gateway of `path`. Returns a warning if it is valid, but probably a mistake.
    pub fn check_gateway(&self, path: Path) -> std::result::Result<Option<String>, String> {
        let Some(gateway) = path.gateway else { return Ok(None) };
        let interface = &self.interfaces[path.interface.index()];
        let own = check_not_own(gateway, path.interface, interface, self.known)?;
        let is_on_link = interface.addresses.iter().any(|it| it.prefix().contains(gateway));
        let elsewhere = Prefix::new(gateway, 64).and_then(|subnet| self.connected.get(&subnet));
        Ok(own.or(elsewhere.filter(|_| !is_on_link).map(|other| {
            format!(
                "{gateway} is in the prefix of {}, but the route leaves through {}: check the interface",
                other.name, interface.name
            )
        })))
    }
}

pub fn neighbors(top: Table, stack: &StackConfig, known: &dyn Interfaces) -> Vec<StaticNeighbor> {
    let limit = stack.limits.neighbors;
    let mut given: Vec<_> = stack.interfaces.iter().map(|_| (0, Once::default())).collect();
    top.list("neighbor", MAX_INTERFACES * limit, |value| {
        let table = value.table(&NEIGHBOR)?;
        let id = table.read_required("interface", "\"NAME\"", |value| interface(value, known));
        let address = table.read_required("address", "\"ADDRESS\"", Value::unicast_address);
        let mac = table.read_required("mac", "\"MAC\"", Value::unicast_mac);
        let (id, address, place) = (id?, address?, table.place_of("address"));
        let (count, addresses) = &mut given[id.index()];
        addresses.claim(place, address)?;
        let warning = check_not_own(address, id, &stack.interfaces[id.index()], known);
        warning.map_err(|problem| place.error(problem))?.into_iter().for_each(|it| place.warn(it));
        *count += 1;
        let problem = format_args!("an interface holds {limit}: raise neighbors in [limits]");
        value.check(*count != limit + 1, problem)?;
        Ok(StaticNeighbor { interface: id, address, mac: mac? })
    })
}

fn interface(value: Value, known: &dyn Interfaces) -> Result<InterfaceId> {
    known.named(value.text()?).map_err(|problem| value.error(problem))
}

/// An address that the file gives to the same interface is an error. The node's other addresses get
/// a warning, because the first release accepted them.
fn check_not_own(
    address: Ipv6Addr,
    id: InterfaceId,
    interface: &InterfaceConfig,
    known: &dyn Interfaces,
) -> std::result::Result<Option<String>, String> {
    let problem = || format!("{address} is this node's own address: give the other node's");
    let is_here = interface.link_local == Some(address)
        || interface.addresses.iter().any(|own| own.address() == address);
    if is_here { Err(problem()) } else { Ok(known.is_own(address, id).then(problem)) }
}
