//! `[interface.NAME.dhcp]`: the DHCPv6 client.

use sixhop_proto::config::{AddressPolicy, DhcpConfig, InterfaceConfig, Role};

use super::value::{Result, Section, Table, Value};

pub const DHCP: Section = Section {
    title: "[interface.NAME.dhcp]",
    keys: &["prefix_length", "address", "duid", "iaid", "rapid_commit", "reconfigure"],
};

/// Reads the `dhcp` table of an interface whose role is `role`, unless that is invalid.
pub fn read(interface: Table, config: &mut InterfaceConfig, role: Option<Role>) {
    let learns = role != Some(Role::Router) || config.is_uplink();
    config.dhcp = interface.optional("dhcp", |value| {
        let fix = "set role = \"uplink\" or \"host\" for the interface, or remove this table";
        value.require(learns, format_args!("{} is a router's interface: {fix}", config.name));
        client(value)
    });
}

fn client(value: Value) -> Result<DhcpConfig> {
    let table = value.table(&DHCP)?;
    let mut dhcp = DhcpConfig {
        prefix_length: table.optional("prefix_length", |value| value.integer(16..=64)),
        duid: table.optional("duid", Value::parsed),
        iaid: table.optional("iaid", |value| value.integer(0..=u32::MAX)),
        ..DhcpConfig::default()
    };
    table.set("address", &mut dhcp.address, |value| match value.boolean() {
        Ok(true) => Ok(AddressPolicy::Always),
        Ok(false) => Ok(AddressPolicy::Never),
        Err(_) => value.choice(&[
            ("auto", AddressPolicy::Auto),
            ("always", AddressPolicy::Always),
            ("never", AddressPolicy::Never),
        ]),
    });
    table.set("rapid_commit", &mut dhcp.rapid_commit, Value::boolean);
    table.set("reconfigure", &mut dhcp.reconfigure, Value::boolean);
    Ok(dhcp)
}
