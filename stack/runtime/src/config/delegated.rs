//! `delegated`: the subnets that interfaces get of the prefixes that are delegated to uplinks.

use std::collections::HashMap;

use sixhop_proto::config::{Delegated, InterfaceConfig, Role};
use sixhop_text::{did_you_mean, quoted};

use super::{
    dhcp::DHCP,
    interface::INTERFACE,
    value::{Result, Section, Value},
};

pub const DELEGATED: Section =
    Section { title: "[[interface.NAME.delegated]]", keys: &["from", "subnet"] };

/// The most entries of one interface.
const MAX_DELEGATED: usize = 8;

/// Reads the key `delegated` of each interface, which may name an interface later in the file.
/// `tables` has the interfaces' tables, and `role` is the node's, unless that is invalid.
pub fn read_all(tables: &[Value], interfaces: &mut [&mut InterfaceConfig], role: Option<Role>) {
    let tables: HashMap<_, _> = tables.iter().map(|it| (it.key(), *it)).collect();
    let known = interfaces.iter().map(|it| (&*it.name, (&**it, tables[&*it.name]))).collect();
    let asks = |it: &InterfaceConfig| it.dhcp.as_ref().is_some_and(|it| it.prefix_length.is_some());
    let uplinks = interfaces.iter().filter(|it| it.is_uplink() && asks(it)).map(|it| &*it.name);
    let mut reader = Reader { known, uplinks: uplinks.collect(), role, owners: HashMap::new() };
    let lists: Vec<_> = interfaces.iter().map(|it| reader.list(it)).collect();
    interfaces.iter_mut().zip(lists).for_each(|(it, list)| it.delegated = list);
}

struct Reader<'a> {
    /// Each interface by its name, with its table.
    known: HashMap<&'a str, (&'a InterfaceConfig, Value<'a>)>,
    /// The uplinks that ask for a prefix.
    uplinks: Vec<&'a str>,
    role: Option<Role>,
    /// The interface that has each subnet.
    owners: HashMap<Delegated, &'a str>,
}

impl<'a> Reader<'a> {
    fn list(&mut self, interface: &'a InterfaceConfig) -> Vec<Delegated> {
        let name = &*interface.name;
        let table = self.known[name].1;
        let Some(list) = table.peek("delegated") else {
            self.warn_of_missing_subnet(interface, table);
            return Vec::new();
        };
        list.require(
            self.role.is_none_or(|role| interface.role_in(role) == Role::Router),
            "only a router's interface gets a subnet: set role = \"router\", or remove this key",
        );
        list.require(
            !interface.is_uplink(),
            format_args!("{name} is an uplink: move this key to an interface that has the hosts"),
        );
        let items = list.record(list.items(MAX_DELEGATED)).unwrap_or_default();
        // A daemon behind a kernel interface may send the advertisements.
        let senders = ["advertise", "kernel_interface", "mirror"];
        if !items.is_empty() && senders.iter().all(|key| table.peek(key).is_none()) {
            list.warn(format_args!(
                "hosts do not learn this subnet: add advertise = {{}} to {name}"
            ));
        }
        items.into_iter().filter_map(|item| list.record(self.entry(item, name)).ok()).collect()
    }

    fn warn_of_missing_subnet(&self, interface: &InterfaceConfig, table: Value) {
        let has_no_prefix = interface.addresses.is_empty()
            && interface.advertise.as_ref().is_some_and(|it| it.prefix.is_none() && !it.managed);
        if let (true, Some(uplink), Some(place)) =
            (has_no_prefix, self.uplinks.first(), table.peek("advertise"))
        {
            place.warn(format_args!(
                "{} has no prefix to advertise: add delegated = {{ from = \"{uplink}\", subnet = N }}",
                interface.name
            ));
        }
    }

    fn entry(&mut self, value: Value<'a>, owner: &'a str) -> Result<Delegated> {
        if !value.raw().is_table() {
            return Err(value.expected("a table such as { from = \"wan\", subnet = 1 }"));
        }
        let table = value.table(&DELEGATED)?;
        let subnet = table.optional("subnet", |value| value.integer(0..=u32::MAX)).unwrap_or(0);
        let uplink = table.read_required("from", "\"wan\"", |value| self.uplink(value))?;
        let (from, place) = (uplink.name.clone(), table.place_of("subnet"));
        let entry = Delegated { from: from.clone(), subnet };
        if table.is_sound("subnet") {
            let first = self.owners.insert(entry.clone(), owner);
            let fix = "give each interface its own subnet";
            if let Some(first) = first {
                return Err(
                    place.error(format!("{first} has subnet {subnet} of {from} too: {fix}"))
                );
            }
        }
        let needed = 64 - (u32::BITS - subnet.leading_zeros()) as u8;
        let asked = uplink.dhcp.as_ref().and_then(|it| it.prefix_length);
        if let Some(asked) = asked.filter(|asked| *asked > needed) {
            place.warn(format_args!(
                "{from} asks for a /{asked}, but subnet {subnet} exists only in a /{needed} or \
                 shorter: choose a lower subnet, or change prefix_length"
            ));
        }
        Ok(entry)
    }

    fn uplink(&self, value: Value) -> Result<&'a InterfaceConfig> {
        let name = value.text()?.trim();
        let Some(&(uplink, table)) = self.known.get(name) else {
            let fix = match self.uplinks.is_empty() {
                true => "name an uplink that has dhcp = { prefix_length = 56 }".into(),
                false => did_you_mean(name, &self.uplinks).to_string(),
            };
            return Err(value.error(format!("there is no interface {}: {fix}", quoted(name))));
        };
        let dhcp = table.peek("dhcp");
        let is_sound = table.has_sound(&INTERFACE, "role")
            && table.has_sound(&INTERFACE, "dhcp")
            && dhcp.is_none_or(|it| it.has_sound(&DHCP, "prefix_length"));
        let (lack, fix) = match dhcp.map(|it| it.peek("prefix_length")) {
            _ if !is_sound => return Ok(uplink),
            None => ("has no DHCPv6 client", "dhcp = { prefix_length = 56 }"),
            Some(None) => ("asks for no prefix", "dhcp = { prefix_length = 56 }"),
            _ if !uplink.is_uplink() => ("is not an uplink", "role = \"uplink\""),
            _ => return Ok(uplink),
        };
        Err(value.error(format!("{name} {lack}: write {fix} in [interface.{name}]")))
    }
}
