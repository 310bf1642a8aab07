//! `[interface.NAME]`: an interface, its device and its addresses.

use std::{collections::HashMap, net::Ipv6Addr};

use sixhop_proto::{
    config::{AddressMode, InterfaceConfig, LinkType, MAX_INTERFACES, MAX_LIST, Role},
    wire::{InterfaceAddress, Prefix},
};

use super::{
    DeviceConfig, advertise, delegated,
    device::Devices,
    dhcp, filter, keys, nd,
    once::Once,
    rules, uplink,
    value::{Result, Section, Table, Value},
};
use crate::base::Identity;

#[rustfmt::skip]
pub const INTERFACE: Section = Section {
    title: "[interface.NAME]",
    keys: &[
        "driver", "device", "mac", "mtu", "role", "addresses", "link_local", "address_mode",
        "anycast", "proxy", "extra_macs", "link_type", "peers", "nd", "host", "advertise",
        "authentication", "offloads", "socket", "id", "side", "queues", "secret_file",
        "kernel_interface", "mirror", "xdp_mode", "vlan", "delegated", "metric", "site_border",
        "inbound", "reverse_path", "dhcp", "ula_subnet",
    ],
};

/// RFC 8200 §5.
pub const MIN_MTU: u16 = 1280;
/// IEEE 802.1Q reserves the VLAN IDs 0 and 4095.
const MAX_VLAN: u16 = 4094;
const MAX_EXTRA_MACS: usize = 8;

/// What the earlier interfaces of the file have taken.
struct Taken<'a, 'b> {
    devices: Devices<'a>,
    addresses: &'b mut Once<'a, Ipv6Addr>,
    /// The interface that has each on-link prefix.
    prefixes: HashMap<Prefix, &'a str>,
}

/// Reads all interfaces. `role` is the node's, unless that is invalid. An interface that has errors
/// is returned too, so that the routes which name it are not reported as well.
pub fn read_all<'a>(
    top: Table<'a>,
    role: Option<Role>,
    addresses: &mut Once<'a, Ipv6Addr>,
) -> Vec<(InterfaceConfig, DeviceConfig)> {
    let example = "a table such as [interface.lan], with driver = \"tap\"";
    let interfaces = top.optional("interface", |value| {
        let interfaces = value.entries().map_err(|_| value.expected(example))?;
        let too_many =
            format_args!("there are {}: give at most {MAX_INTERFACES}", interfaces.len());
        value.check(interfaces.len() <= MAX_INTERFACES, too_many)?;
        Ok(interfaces)
    });
    let interfaces = interfaces.unwrap_or_default();
    if interfaces.is_empty() && top.is_sound("interface") {
        let place = top.place_of("interface");
        _ = place
            .record::<()>(Err(place.omission(format!("there is no interface: add {example}"))));
    }
    let mut taken = Taken { devices: Devices::default(), addresses, prefixes: HashMap::new() };
    let has_uplink = interfaces.iter().copied().any(uplink::is_uplink);
    let read = |value: Value<'a>| value.record(read(value, role, has_uplink, &mut taken)).ok();
    let tables = interfaces;
    let mut interfaces: Vec<_> = tables.iter().copied().filter_map(read).collect();
    let mut configs: Vec<_> = interfaces.iter_mut().map(|(config, _)| config).collect();
    delegated::read_all(&tables, &mut configs, role);
    interfaces.iter_mut().for_each(|(_, device)| taken.devices.complete(device));
    interfaces
}

fn read<'a>(
    value: Value<'a>,
    node_role: Option<Role>,
    has_uplink: bool,
    taken: &mut Taken<'a, '_>,
) -> Result<(InterfaceConfig, DeviceConfig)> {
    let name = value.key();
    value.check(value.raw().is_table(), "an interface needs a name: write [interface.NAME]")?;
    _ = value.record(rules::interface_name(name).map_err(|problem| value.error(problem)));
    let table = value.table(&INTERFACE)?;
    let vlan = table.optional("vlan", |value| value.integer(1..=MAX_VLAN));
    let device = taken.devices.read(table, name, vlan);

    let mut config = InterfaceConfig { name: name.into(), vlan, ..InterfaceConfig::default() };
    uplink::read_role(table, &mut config);
    let is_uplink = config.is_uplink();
    let role = config.role.or(node_role).filter(|_| table.is_sound("role"));
    table.place_of("role").require(
        role != Some(Role::Router) || node_role != Some(Role::Host),
        "a host has no interface that forwards: put role = \"router\" at the top of the file",
    );
    let places = addresses(table, &mut config, taken);
    link(table, &mut config, &device);
    filter::presets(table, &mut config);
    table.set("nd", &mut config.nd, nd::shared);
    table.set("host", &mut config.host, |value| {
        let fix = "set role = \"host\" or \"uplink\" for the interface, or remove this table";
        let problem = format_args!("{name} is a router's interface: {fix}");
        value.require(role != Some(Role::Router) || is_uplink, problem);
        let host = nd::host(value)?;
        let problem =
            "an uplink cannot assume that every destination is on-link: add a default route";
        value.require(!(is_uplink && host.assume_on_link), problem);
        Ok(host)
    });
    config.advertise = table.optional("advertise", |value| {
        let fix = "set role = \"router\", or remove this table";
        value.require(role != Some(Role::Host), format_args!("only a router advertises: {fix}"));
        value.require(!is_uplink, format_args!("an uplink does not advertise: {fix}"));
        advertise::read(value, device.mtu, has_uplink)
    });
    dhcp::read(table, &mut config, role);
    config.authentication = table.optional("authentication", keys::authentication);
    for (place, address) in places.into_iter().zip(&config.addresses) {
        let first = taken.prefixes.entry(address.prefix()).or_insert(name);
        address_warnings(*address, &config, first).into_iter().for_each(|it| place.warn(it));
    }
    Ok((config, device))
}

/// Returns the warnings for an address that is valid, but that probably does not do what was meant.
/// `first` is the name of the first interface that has the address's prefix.
pub fn address_warnings(
    address: InterfaceAddress,
    config: &InterfaceConfig,
    first: &str,
) -> Vec<String> {
    let (prefix, mut warnings) = (address.prefix(), Vec::new());
    // RFC 4291 §2.6.1. A /127 has no such address (RFC 6164 §6).
    if address.address() == prefix.address() && prefix.length() < 127 {
        warnings.push(format!(
            "{} is the Subnet-Router anycast address of {prefix}, which every router on the link \
             answers for: choose another address",
            address.address()
        ));
    }
    let advertises_it =
        config.advertise.as_ref().is_some_and(|it| it.prefix.is_none() && !it.managed);
    // A /128 beside a /64 is only a further address of the router.
    let is_extra =
        prefix.length() == 128 && config.addresses.iter().any(|it| it.prefix().length() == 64);
    if advertises_it && prefix.length() != 64 && !is_extra {
        warnings.push(advertise::no_slaac_in(prefix, "write /64").to_string());
    }
    if first != config.name {
        warnings.push(format!(
            "{prefix} is also on {first}, so packets for it take only one of the two links \
             while both are up: give each interface its own prefix"
        ));
    }
    warnings
}

/// Reads the keys that hold addresses. Returns the value of each of `config.addresses`.
fn addresses<'a>(
    table: Table<'a>,
    config: &mut InterfaceConfig,
    taken: &mut Taken<'a, '_>,
) -> Vec<Value<'a>> {
    let (mut on_this_link, mut places) = (Once::default(), Vec::new());
    config.addresses = table.list("addresses", MAX_LIST, |value| {
        let with_length: InterfaceAddress = value.parsed()?;
        let address = value.unicast(with_length.address())?;
        let problem = format_args!("{address} is link-local: write link_local = \"{address}\"");
        value.check(!address.is_unicast_link_local(), problem)?;
        on_this_link.claim(value, taken.addresses.claim(value, address)?)?;
        places.push(value);
        Ok(with_length)
    });
    let generated = table.optional("ula_subnet", |value| {
        value.check(places.len() < MAX_LIST, format_args!("addresses already has {MAX_LIST}"))?;
        let address = unique_local_address(value)?;
        on_this_link.claim(value, taken.addresses.claim(value, address.address())?)?;
        places.push(value);
        Ok(address)
    });
    config.addresses.extend(generated);
    config.link_local = table.optional("link_local", |value| {
        let address = value.unicast_address()?;
        let problem = format_args!("{address} is not in fe80::/64: write one such as \"fe80::1\"");
        value.check(address.segments()[..4] == [0xfe80, 0, 0, 0], problem)?;
        on_this_link.claim(value, address)
    });
    config.anycast = table
        .list("anycast", MAX_LIST, |value| on_this_link.claim(value, value.unicast_address()?));
    let mut proxied = Once::default();
    config.proxy = table.list("proxy", MAX_LIST, |value| {
        let prefix: Prefix = value.parsed()?;
        if prefix.length() == 128 {
            on_this_link.claim(value, value.unicast(prefix.address())?)?;
        } else if prefix.address().is_multicast() {
            value.unicast(prefix.address())?;
        }
        proxied.claim(value, prefix)
    });
    let modes = [("eui64", AddressMode::Eui64), ("stable-privacy", AddressMode::StablePrivacy)];
    table.set("address_mode", &mut config.address_mode, |value| value.choice(&modes));
    places
}

/// Reads `ula_subnet`, and returns the address that it stands for (RFC 7084 ULA-1).
fn unique_local_address(value: Value) -> Result<InterfaceAddress> {
    let address = Identity::of_this_machine().unique_local_address(value.integer(0..=u16::MAX)?);
    let problem = "there is no /etc/machine-id to derive a prefix from: write one in addresses";
    address.and_then(|it| InterfaceAddress::new(it, 64)).ok_or_else(|| value.error(problem))
}

fn link(table: Table, config: &mut InterfaceConfig, device: &DeviceConfig) {
    let types = [
        ("multicast", LinkType::Multicast),
        ("point-to-point", LinkType::PointToPoint),
        ("non-multicast", LinkType::NonMulticast),
    ];
    table.set("link_type", &mut config.link_type, |value| value.choice(&types));
    let mut macs = Once::default();
    _ = device.mac.map(|mac| macs.claim(table.place_of("mac"), mac));
    let mut another_mac = macs.each(Value::unicast_mac);
    config.extra_macs = table.list("extra_macs", MAX_EXTRA_MACS, &mut another_mac);
    config.peers = table.list("peers", MAX_LIST, &mut another_mac);
    table.place_of("peers").require(
        config.peers.is_empty() || config.link_type == LinkType::NonMulticast || !table.is_sound("link_type"),
        "only a link without multicast has peers: set link_type = \"non-multicast\", or remove them",
    );
}
