//! `[interface.NAME]`: an interface, its device and its addresses.

use std::net::Ipv6Addr;

use sixhop_proto::{
    config::{AddressMode, InterfaceConfig, LinkType, MAX_INTERFACES, MAX_LIST, Role},
    wire::{InterfaceAddress, Prefix},
};

use super::{
    DeviceConfig, advertise,
    device::Devices,
    keys, nd, node,
    once::Once,
    rules,
    value::{Result, Section, Table, Value},
};

#[rustfmt::skip]
pub const INTERFACE: Section = Section {
    title: "[interface.NAME]",
    keys: &[
        "driver", "device", "mac", "mtu", "role", "addresses", "link_local", "address_mode",
        "anycast", "proxy", "extra_macs", "link_type", "peers", "nd", "host", "advertise",
        "authentication", "offloads", "socket", "id", "side", "queues", "secret_file",
        "kernel_interface", "mirror", "xdp_mode", "vlan",
    ],
};

/// RFC 8200 §5.
pub const MIN_MTU: u16 = 1280;
/// IEEE 802.1Q reserves the VLAN IDs 0 and 4095.
const MAX_VLAN: u16 = 4094;
const MAX_EXTRA_MACS: usize = 8;

/// What the earlier interfaces of the file have taken.
#[derive(Default)]
struct Taken<'a> {
    devices: Devices<'a>,
    addresses: Once<'a, Ipv6Addr>,
}

pub fn read_all(top: Table, role: Role) -> Result<Vec<(InterfaceConfig, DeviceConfig)>> {
    let place = top.place_of("interface");
    let example = "a table such as [interface.lan], with driver = \"tap\"";
    if top.get("interface").is_some_and(|value| !value.raw().is_table()) {
        return Err(place.expected(example));
    }
    let interfaces = top.optional("interface", Value::entries)?.unwrap_or_default();
    place.check(!interfaces.is_empty(), format_args!("there is no interface: add {example}"))?;
    let too_many = format_args!("there are {}: give at most {MAX_INTERFACES}", interfaces.len());
    place.check(interfaces.len() <= MAX_INTERFACES, too_many)?;
    let mut taken = Taken::default();
    let interfaces = interfaces.into_iter().map(|value| read(value, role, &mut taken));
    let mut interfaces = interfaces.collect::<Result<Vec<_>>>()?;
    interfaces.iter_mut().for_each(|(_, device)| taken.devices.complete(device));
    Ok(interfaces)
}

fn read<'a>(
    value: Value<'a>,
    node_role: Role,
    taken: &mut Taken<'a>,
) -> Result<(InterfaceConfig, DeviceConfig)> {
    let name = value.key();
    value.check(value.raw().is_table(), "an interface needs a name: write [interface.NAME]")?;
    rules::interface_name(name).map_err(|problem| value.error(problem))?;
    let table = value.table(&INTERFACE)?;
    let vlan = table.optional("vlan", |value| value.integer(1..=MAX_VLAN))?;
    let device = taken.devices.read(table, name, vlan)?;

    let mut config = InterfaceConfig { name: name.into(), vlan, ..InterfaceConfig::default() };
    config.role = table.optional("role", node::role)?;
    let role = config.role.unwrap_or(node_role);
    table.place_of("role").check(
        role == Role::Host || node_role == Role::Router,
        "a host has no interface that forwards: put role = \"router\" at the top of the file",
    )?;
    addresses(table, &mut config, taken)?;
    link(table, &mut config, &device)?;
    table.set("nd", &mut config.nd, nd::shared)?;
    table.set("host", &mut config.host, |value| {
        let fix = "set role = \"host\" for the interface, or remove this table";
        value.check(role == Role::Host, format_args!("{name} is a router's interface: {fix}"))?;
        nd::host(value)
    })?;
    config.advertise = table.optional("advertise", |value| {
        let fix = "set role = \"router\", or remove this table";
        value.check(role == Role::Router, format_args!("only a router advertises: {fix}"))?;
        advertise::read(value, device.mtu)
    })?;
    config.authentication = table.optional("authentication", keys::authentication)?;
    Ok((config, device))
}

fn addresses<'a>(
    table: Table<'a>,
    config: &mut InterfaceConfig,
    taken: &mut Taken<'a>,
) -> Result<()> {
    let mut on_this_link = Once::default();
    config.addresses = table.list("addresses", MAX_LIST, |value| {
        let with_length: InterfaceAddress = value.parsed()?;
        let address = value.unicast(with_length.address())?;
        let problem = format_args!("{address} is link-local: write link_local = \"{address}\"");
        value.check(!address.is_unicast_link_local(), problem)?;
        on_this_link.claim(value, taken.addresses.claim(value, address)?)?;
        Ok(with_length)
    })?;
    config.link_local = table.optional("link_local", |value| {
        let address = value.unicast_address()?;
        let problem = format_args!("{address} is not in fe80::/64: write one such as \"fe80::1\"");
        value.check(address.segments()[..4] == [0xfe80, 0, 0, 0], problem)?;
        on_this_link.claim(value, address)
    })?;
    config.anycast = table
        .list("anycast", MAX_LIST, |value| on_this_link.claim(value, value.unicast_address()?))?;
    let mut proxied = Once::default();
    config.proxy = table.list("proxy", MAX_LIST, |value| {
        let prefix: Prefix = value.parsed()?;
        if prefix.length() == 128 {
            on_this_link.claim(value, value.unicast(prefix.address())?)?;
        } else if prefix.address().is_multicast() {
            value.unicast(prefix.address())?;
        }
        proxied.claim(value, prefix)
    })?;
    let modes = [("eui64", AddressMode::Eui64), ("stable-privacy", AddressMode::StablePrivacy)];
    table.set("address_mode", &mut config.address_mode, |value| value.choice(&modes))
}

fn link(table: Table, config: &mut InterfaceConfig, device: &DeviceConfig) -> Result<()> {
    let types = [
        ("multicast", LinkType::Multicast),
        ("point-to-point", LinkType::PointToPoint),
        ("non-multicast", LinkType::NonMulticast),
    ];
    table.set("link_type", &mut config.link_type, |value| value.choice(&types))?;
    let mut macs = Once::default();
    device.mac.map(|mac| macs.claim(table.place_of("mac"), mac)).transpose()?;
    let mut another_mac = macs.each(Value::unicast_mac);
    config.extra_macs = table.list("extra_macs", MAX_EXTRA_MACS, &mut another_mac)?;
    config.peers = table.list("peers", MAX_LIST, &mut another_mac)?;
    table.place_of("peers").check(
        config.peers.is_empty() || config.link_type == LinkType::NonMulticast,
        "only a link without multicast has peers: set link_type = \"non-multicast\", or remove them",
    )
}
