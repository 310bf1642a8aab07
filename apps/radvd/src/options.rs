//! Converts the blocks of an interface that become ND options: prefixes, routes, DNS and NAT64.

use std::{fmt::Display, net::Ipv6Addr};

use sixhop_proto::{
    config::{AdvertisedPrefix, MAX_LIST},
    time::Lifetime,
    wire::{InterfaceAddress, address::never_routed_as},
};

use crate::{
    ImportError, error_at,
    output::{Output, list},
    parse::{Setting, Value},
    timing::DEFAULT_MAX_INTERVAL,
    warnings::Warnings,
};

const VALID_LIFETIME: u32 = 86_400;
const PREFERRED_LIFETIME: u32 = 14_400;
/// RFC 8781 §4.
const LONGEST_NAT64: u32 = 65_528;

/// A `prefix`, `route` or `nat64prefix` block.
struct Entry<'a> {
    block: &'a Setting<'a>,
    /// The prefix as it was written, possibly with the host bits of the router's own address.
    given: InterfaceAddress,
    lifetime: u32,
}

/// An address of `RDNSS`, or a name of `DNSSL`.
struct Item<T> {
    line: usize,
    value: T,
    lifetime: u32,
}

/// The ND options of one interface.
#[derive(Default)]
pub struct Options<'a> {
    prefixes: Vec<Entry<'a>>,
    routes: Vec<Entry<'a>>,
    nat64: Vec<Entry<'a>>,
    servers: Vec<Item<Ipv6Addr>>,
    names: Vec<Item<&'a str>>,
}

impl<'a> Options<'a> {
    pub fn of(interface: &'a Setting<'a>, warnings: &mut Warnings) -> Result<Self, ImportError> {
        let mut options = Self::default();
        // radvd takes a block's defaults from the interval that it has read so far.
        let mut interval = DEFAULT_MAX_INTERVAL;
        for block in &interface.inside {
            match (block.name, &block.value) {
                ("MaxRtrAdvInterval", Value::Seconds(seconds)) => interval = *seconds,
                ("prefix", _) => options.add_prefix(block, warnings)?,
                ("route", _) => {
                    let lifetime = block.number("AdvRouteLifetime");
                    let lifetime = lifetime.unwrap_or((3.0 * interval) as u32);
                    add_entry(&mut options.routes, block, given(block), lifetime, warnings)?;
                }
                ("nat64prefix", _) => options.add_nat64(block, interval, warnings)?,
                ("RDNSS", Value::Addresses(all)) => {
                    options.add_servers(block, all, interval, warnings)?
                }
                ("DNSSL", Value::Names(all)) => {
                    options.add_names(block, all, interval, warnings)?
                }
                _ => {}
            }
        }
        share_one_lifetime(&mut options.servers, "RDNSS", warnings);
        share_one_lifetime(&mut options.names, "DNSSL", warnings);
        Ok(options)
    }

    fn add_prefix(
        &mut self,
        block: &'a Setting,
        warnings: &mut Warnings,
    ) -> Result<(), ImportError> {
        let valid = block.number("AdvValidLifetime").unwrap_or(VALID_LIFETIME);
        let preferred = preferred_lifetime(block);
        if preferred > valid {
            let [preferred, valid] = [preferred, valid].map(Lifetime);
            return error_at(
                block
                    .get("AdvPreferredLifetime")
                    .map_or(block.line_of("AdvValidLifetime"), |it| it.line),
                format!("AdvPreferredLifetime ({preferred}) is over AdvValidLifetime ({valid})"),
            );
        }
        if block.get("Base6Interface").or(block.get("Base6to4Interface")).is_some() {
            return Ok(());
        }
        let mut given = given(block);
        if given.address().is_unspecified() {
            given = in_prefix(Ipv6Addr::UNSPECIFIED, AdvertisedPrefix::OWN.length());
            let what = "prefix ::/64 stands for the interface's own prefixes: add its addresses";
            warnings.warn(block.line, what);
        }
        add_entry(&mut self.prefixes, block, given, valid, warnings)
    }

    fn add_nat64(
        &mut self,
        block: &'a Setting,
        interval: f64,
        warnings: &mut Warnings,
    ) -> Result<(), ImportError> {
        if ![32, 40, 48, 56, 64, 96].contains(&given(block).prefix().length()) {
            return error_at(block.line, "nat64prefix takes a length of 32, 40, 48, 56, 64 or 96");
        }
        let lifetime = block.number("AdvValidLifetime");
        if lifetime > Some(LONGEST_NAT64) {
            let problem = format!("a NAT64 prefix is valid for at most {LONGEST_NAT64} seconds");
            return error_at(block.line_of("AdvValidLifetime"), problem);
        }
        let lifetime = lifetime.unwrap_or(((3.0 * interval) as u32).min(LONGEST_NAT64));
        add_entry(&mut self.nat64, block, given(block), lifetime, warnings)
    }

    fn add_servers(
        &mut self,
        block: &Setting,
        servers: &[Ipv6Addr],
        interval: f64,
        warnings: &mut Warnings,
    ) -> Result<(), ImportError> {
        let lifetime = block.number("AdvRDNSSLifetime").unwrap_or(interval as u32);
        for &value in servers {
            let is_odd = value.is_unspecified() || value.is_loopback() || value.is_multicast();
            if is_odd || value.to_ipv4_mapped().is_some() {
                warnings.warn(block.line, format!("RDNSS {value} is left out: no host can ask it"));
            } else {
                add_item(&mut self.servers, Item { line: block.line, value, lifetime })?;
            }
        }
        Ok(())
    }

    fn add_names(
        &mut self,
        block: &Setting,
        names: &[&'a str],
        interval: f64,
        warnings: &mut Warnings,
    ) -> Result<(), ImportError> {
        let mut lifetime = block.number("AdvDNSSLLifetime");
        if lifetime.take_if(|it| *it != 0 && f64::from(*it) < interval).is_some() {
            let what = "AdvDNSSLLifetime is below MaxRtrAdvInterval, so radvd ignores it";
            warnings.warn(block.line_of("AdvDNSSLLifetime"), what);
        }
        let (line, lifetime) = (block.line, lifetime.unwrap_or(interval as u32));
        names
            .iter()
            .try_for_each(|&value| add_item(&mut self.names, Item { line, value, lifetime }))
    }

    /// Returns a guess at the router's address in each prefix, for the user to correct.
    pub fn likely_addresses(&self) -> Vec<InterfaceAddress> {
        let given = self.prefixes.iter().map(|it| it.given);
        let first_host = |it: InterfaceAddress| match it.address() == it.prefix().address() {
            true => in_prefix((it.address().to_bits() | 1).into(), it.prefix().length()),
            false => it,
        };
        given.filter(|it| it.prefix() != AdvertisedPrefix::OWN).map(first_host).collect()
    }

    /// Writes the remaining keys of the table at `path`, followed by its arrays of tables.
    pub fn write(&self, path: &str, output: &mut Output) {
        write_items(&self.servers, "dns", output);
        write_items(&self.names, "search", output);
        if self.prefixes.is_empty() {
            output.value("prefix", "[]");
        }
        for Entry { block, given, lifetime } in &self.prefixes {
            output.entry(path, "prefix");
            output.text("prefix", given.prefix());
            output.lifetime("valid_lifetime", *lifetime);
            output.lifetime("preferred_lifetime", preferred_lifetime(block));
            output.unless(true, "on_link", block.switch("AdvOnLink"));
            output.unless(true, "autonomous", block.switch("AdvAutonomous"));
            output.unless(false, "decrement", block.switch("DecrementLifetimes"));
            output.unless(false, "deprecate_on_stop", block.switch("DeprecatePrefix"));
        }
        for (list, entries) in [("route", &self.routes), ("nat64", &self.nat64)] {
            for Entry { block, given, lifetime } in entries {
                output.entry(path, list);
                output.text("prefix", given.prefix());
                output.preference(block.word("AdvRoutePreference"));
                output.lifetime("lifetime", *lifetime);
            }
        }
    }
}

fn preferred_lifetime(prefix: &Setting) -> u32 {
    prefix.number("AdvPreferredLifetime").unwrap_or(PREFERRED_LIFETIME)
}

fn given(block: &Setting) -> InterfaceAddress {
    let Value::Prefix(address, length) = block.value else {
        unreachable!("the grammar gives a {} block a prefix", block.name)
    };
    in_prefix(address, length)
}

fn in_prefix(address: Ipv6Addr, length: u8) -> InterfaceAddress {
    InterfaceAddress::new(address, length).expect("the parser takes no length over 128")
}

fn add_entry<'a>(
    entries: &mut Vec<Entry<'a>>,
    block: &'a Setting,
    given: InterfaceAddress,
    lifetime: u32,
    warnings: &mut Warnings,
) -> Result<(), ImportError> {
    let (name, prefix) = (block.name, given.prefix());
    if let Some(kind) = never_routed_as(prefix) {
        warnings.warn(block.line, format!("{name} {prefix} is left out: it is {kind}"));
        return Ok(());
    }
    if let Some(index) = entries.iter().position(|it| it.given.prefix() == prefix) {
        let line = entries.remove(index).block.line;
        warnings
            .warn(line, format!("{name} {prefix} is left out: line {} replaces it", block.line));
    }
    has_room(entries.len(), block.line)?;
    entries.push(Entry { block, given, lifetime });
    Ok(())
}

fn add_item<T: PartialEq>(items: &mut Vec<Item<T>>, item: Item<T>) -> Result<(), ImportError> {
    match items.iter_mut().find(|it| it.value == item.value) {
        Some(earlier) => *earlier = item,
        None => {
            has_room(items.len(), item.line)?;
            items.push(item);
        }
    }
    Ok(())
}

fn has_room(taken: usize, line: usize) -> Result<(), ImportError> {
    match taken < MAX_LIST {
        true => Ok(()),
        false => error_at(line, format!("sixhop advertises at most {MAX_LIST} of these on a link")),
    }
}

/// sixhop has one lifetime for a whole list. This chooses the longest, so that no entry expires
/// sooner than with radvd, and omits the entries that were being withdrawn.
fn share_one_lifetime<T: Display>(items: &mut Vec<Item<T>>, name: &str, warnings: &mut Warnings) {
    let longest = items.iter().map(|it| it.lifetime).max().unwrap_or_default();
    for item in items.iter().filter(|it| it.lifetime != longest) {
        let what = match item.lifetime {
            0 => format!("{}, with lifetime 0, is left out", item.value),
            _ => format!("this one gets the longest, {}", Lifetime(longest)),
        };
        warnings.warn(item.line, format!("{name} blocks share one lifetime in sixhop: {what}"));
    }
    items.retain(|it| it.lifetime != 0 || longest == 0);
    items.iter_mut().for_each(|it| it.lifetime = longest);
}

fn write_items<T: Display>(items: &[Item<T>], key: &str, output: &mut Output) {
    let Some(first) = items.first() else { return };
    output.value(key, list(&items.iter().map(|it| &it.value).collect::<Vec<_>>()));
    output.lifetime(&format!("{key}_lifetime"), first.lifetime);
}
