//! `[[forward]]`, `[socks5]`, `[metrics]` and `[dns]`: the services for programs on the host.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use sixhop_proto::config::{InterfaceConfig, MAX_LIST};

use super::{
    advertise::domain_name,
    once::Once,
    route_file::{InterfaceList, Interfaces},
    value::{Result, Section, Table, Value},
};

pub const FORWARD: Section =
    Section { title: "[[forward]]", keys: &["listen", "to", "connections"] };
pub const SOCKS5: Section =
    Section { title: "[socks5]", keys: &["listen", "allow_remote", "connections"] };
pub const METRICS: Section = Section { title: "[metrics]", keys: &["listen"] };
pub const DNS: Section = Section { title: "[dns]", keys: &["servers", "search"] };

const SOCKS_PORT: u16 = 1080;
const DEFAULT_CONNECTIONS: usize = 4096;
const MAX_SERVERS: usize = 8;

/// `[[forward]]`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct PortForward {
    pub listen: u16,
    pub to: SocketAddr,
    pub connections: usize,
}

/// `[socks5]`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Socks {
    pub listen: SocketAddr,
    pub connections: usize,
}

/// `[dns]`. A configured list replaces the one that routers advertise (RFC 8106 §5.3.1).
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct DnsSettings {
    /// The addresses, each with the name of its interface if it has a zone.
    pub servers: Vec<(Ipv6Addr, Option<String>)>,
    pub search: Option<Vec<String>>,
}

/// Reads the port forwards. `ports` holds the ports that `[services]` uses.
pub fn forwards<'a>(top: Table<'a>, ports: &mut Once<'a, u16>) -> Vec<PortForward> {
    top.list("forward", MAX_LIST, |value| {
        let table = value.table(&FORWARD)?;
        let listen = table.read_required("listen", "PORT", |value| {
            ports.claim_or(value, value.integer(1..=u16::MAX)?, "choose another port")
        });
        let to = table.read_required("to", "\"[::1]:PORT\"", socket_address);
        let connections = connections(table);
        Ok(PortForward { listen: listen?, to: to?, connections })
    })
}

pub fn socks(value: Value) -> Result<Socks> {
    let table = value.table(&SOCKS5)?;
    let listen = table.optional("listen", socket_address);
    let listen = listen.unwrap_or((Ipv4Addr::LOCALHOST, SOCKS_PORT).into());
    let connections = connections(table);
    let allow_remote = table.optional("allow_remote", Value::boolean).unwrap_or(false);
    table.place_of("listen").check(
        allow_remote || !table.is_sound("allow_remote") || listen.ip().to_canonical().is_loopback(),
        format_args!(
            "anyone who can reach {listen} could use the proxy, which has no password: \
             write a loopback address, or add allow_remote = true"
        ),
    )?;
    Ok(Socks { listen, connections })
}

pub fn metrics(value: Value) -> Result<SocketAddr> {
    socket_address(value.table(&METRICS)?.required("listen", "\"[::1]:9464\"")?)
}

fn connections(table: Table) -> usize {
    let limit = table.optional("connections", |value| value.integer(1..=8192));
    limit.unwrap_or(DEFAULT_CONNECTIONS)
}

fn socket_address(value: Value) -> Result<SocketAddr> {
    let address = value.raw().as_str().and_then(|text| text.trim().parse::<SocketAddr>().ok());
    address.filter(|address| address.port() != 0 && !address.ip().is_multicast()).ok_or_else(|| {
        value.expected("an address and a port, such as \"[::1]:8080\" or \"127.0.0.1:8080\"")
    })
}

pub fn dns(value: Value, interfaces: &[InterfaceConfig]) -> Result<DnsSettings> {
    let table = value.table(&DNS)?;
    let names: Vec<_> = interfaces.iter().map(|interface| interface.name.as_str()).collect();
    let search = table.list("search", MAX_LIST, |value| domain_name(value).map(String::from));
    Ok(DnsSettings {
        servers: table.list("servers", MAX_SERVERS, |value| server(value, &names)),
        search: table.get("search").map(|_| search),
    })
}

fn server(value: Value, names: &[&str]) -> Result<(Ipv6Addr, Option<String>)> {
    let text = value.text()?.trim();
    let (address, zone) = text.split_once('%').map_or((text, None), |(it, zone)| (it, Some(zone)));
    let wanted = "an IPv6 address, such as \"2001:db8::53\" or \"fe80::53%lan\"";
    let address = value.unicast(address.parse().map_err(|_| value.expected(wanted))?)?;
    if let Some(zone) = zone {
        InterfaceList::new(names.iter().copied())
            .named(zone)
            .map_err(|problem| value.error(problem))?;
    }
    value.check(
        zone.is_some() || names.len() == 1 || !address.is_unicast_link_local(),
        format_args!("{address} could be on any link: write \"{address}%NAME\""),
    )?;
    Ok((address, zone.map(String::from)))
}
