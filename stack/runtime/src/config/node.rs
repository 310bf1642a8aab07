//! The top level of the file, and the tables that apply to the whole node.

use std::{net::Ipv6Addr, time::Instant};

use sixhop_drivers::kernel::RouteMonitor;
use sixhop_proto::config::{
    IcmpConfig, Limits, MAX_LIST, MAX_WORKERS, Role, Services, StackConfig,
};

use super::{
    Config, Poll, filter, interface, keys,
    once::Once,
    routes,
    rules::LAST_CORE,
    services,
    value::{Result, Section, Table, Value},
};

#[rustfmt::skip]
pub const TOP: Section = Section {
    title: "the top level, before the first [table]",
    keys: &[
        "role", "addresses", "cores", "poll", "route_files", "secret_file", "interface", "route", "neighbor",
        "services", "icmp", "limits", "forward", "socks5", "metrics", "dns", "kernel_table", "filter",
        "state_dir",
    ],
};
pub const SERVICES: Section =
    Section { title: "[services]", keys: &["echo", "discard", "chargen"] };
pub const ICMP: Section = Section { title: "[icmp]", keys: &["error_rate", "error_burst"] };
pub const LIMITS: Section = Section {
    title: "[limits]",
    keys: &[
        "neighbors",
        "unresolved_neighbors",
        "destinations",
        "reassemblies",
        "connections",
        "tracked_connections",
        "tcp_buffer_megabytes",
        "policer_rate",
    ],
};

pub fn read(root: Value) -> Result<Config> {
    let top = root.table(&TOP)?;
    let role = top.optional("role", role).unwrap_or_default();
    let cores = top.list("cores", MAX_WORKERS, Once::default().each(|v| v.integer(0..=LAST_CORE)));
    let polls = [("adaptive", Poll::Adaptive), ("busy", Poll::Busy)];
    let poll = top.optional("poll", |value| value.choice(&polls)).unwrap_or_default();
    let mut unicast = Once::default();
    let known_role = top.is_sound("role").then_some(role);
    let (interfaces, devices): (_, Vec<_>) =
        interface::read_all(top, known_role, &mut unicast).into_iter().unzip();
    let addresses =
        top.list("addresses", MAX_LIST, |value| unicast.claim(value, node_address(value)?));
    let kernel_table = top.optional("kernel_table", |value| kernel_table(value, top));
    let mut ports = Once::default();
    let stack = StackConfig {
        role,
        addresses,
        interfaces,
        services: top.optional("services", |value| services(value, &mut ports)).unwrap_or_default(),
        icmp: top.optional("icmp", icmp).unwrap_or_default(),
        limits: top.optional("limits", limits).unwrap_or_default(),
        secret: top.optional("secret_file", keys::secret),
    };
    let forwards = services::forwards(top, &mut ports);
    let socks = top.optional("socks5", services::socks);
    let metrics = top.optional("metrics", services::metrics);
    let dns = top.optional("dns", |value| services::dns(value, &stack.interfaces));
    let dns = dns.unwrap_or_default();
    let known = routes::interfaces_of(&stack, &devices);
    let neighbors = routes::neighbors(top, &stack, &known);

    let filter = top.optional("filter", filter::read);
    if let Some(rules) = &filter {
        root.pass_on(super::filter_warnings::of(rules, &stack, &devices));
    }

    let started = Instant::now();
    let routes = routes::read(top, &stack.interfaces, &known);
    let route_read_time = started.elapsed();
    Ok(Config {
        stack,
        devices,
        cores,
        poll,
        routes,
        route_read_time,
        kernel_table,
        neighbors,
        filter,
        forwards,
        socks,
        metrics,
        dns,
        state_dir: top.optional("state_dir", Value::path),
        file: None,
        warnings: Vec::new(),
    })
}

fn role(value: Value) -> Result<Role> {
    value.choice(&[("host", Role::Host), ("router", Role::Router)])
}

/// Reads one of the node's own addresses, with or without `/128`.
fn node_address(value: Value) -> Result<Ipv6Addr> {
    let text = value.text()?.trim();
    let address = text.strip_suffix("/128").unwrap_or(text);
    let on_no_link = "the node's own addresses are on no link";
    let fix = "remove the length, or move the address to an [interface.NAME]";
    value.check(!address.contains('/'), format_args!("{on_no_link}: {fix}"))?;
    let wanted = "an IPv6 address, such as \"2001:db8::1\"";
    let address = value.unicast(address.parse().map_err(|_| value.expected(wanted))?)?;
    let fix = format_args!("write link_local = \"{address}\" in an [interface.NAME]");
    value.check(!address.is_unicast_link_local(), format_args!("{on_no_link}: {fix}"))?;
    Ok(address)
}

fn kernel_table(value: Value, top: Table) -> Result<u32> {
    let unused = "no interface has a kernel interface: \
                  give one kernel_interface = \"NAME\", or remove this key";
    let has_one = |it: Value| it.peek("kernel_interface").or(it.peek("mirror")).is_some();
    let interfaces = top.get("interface").and_then(|it| it.entries().ok()).unwrap_or_default();
    value.check(interfaces.into_iter().any(has_one), unused)?;
    match value.raw().as_str() {
        Some(name) if name.eq_ignore_ascii_case("main") => Ok(RouteMonitor::MAIN_TABLE),
        Some(_) => Err(value.expected("\"main\" or a table's number")),
        None => value.integer(1..=u32::MAX),
    }
}

fn services<'a>(value: Value<'a>, ports: &mut Once<'a, u16>) -> Result<Services> {
    let table = value.table(&SERVICES)?;
    let mut port = |value: Value<'a>| ports.claim(value, value.integer(1..=u16::MAX)?);
    Ok(Services {
        echo: table.optional("echo", &mut port),
        discard: table.optional("discard", &mut port),
        chargen: table.optional("chargen", &mut port),
    })
}

fn icmp(value: Value) -> Result<IcmpConfig> {
    let table = value.table(&ICMP)?;
    let mut icmp = IcmpConfig::default();
    table.set("error_rate", &mut icmp.error_rate, |v| v.integer(0..=1_000_000));
    table.set("error_burst", &mut icmp.error_burst, |v| v.integer(1..=1_000_000));
    Ok(icmp)
}

fn limits(value: Value) -> Result<Limits> {
    let table = value.table(&LIMITS)?;
    let mut limits = Limits::default();
    for (key, limit, range) in [
        ("neighbors", &mut limits.neighbors, 4..=1 << 22),
        ("unresolved_neighbors", &mut limits.unresolved_neighbors, 1..=1 << 22),
        ("destinations", &mut limits.destinations, 4..=1 << 20),
        ("reassemblies", &mut limits.reassemblies, 1..=1 << 16),
        ("connections", &mut limits.connections, 1..=1 << 20),
        ("tracked_connections", &mut limits.tracked_connections, 1..=1 << 24),
        ("tcp_buffer_megabytes", &mut limits.tcp_buffer_megabytes, 1..=1 << 20),
        ("policer_rate", &mut limits.policer_rate, 100..=100_000_000),
    ] {
        table.set(key, limit, |value| value.integer(range));
    }
    Ok(limits)
}
