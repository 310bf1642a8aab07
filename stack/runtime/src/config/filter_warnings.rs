//! The warnings about filter rules that are valid, but that probably do not do what was meant.

use std::collections::{BTreeSet, HashSet};

use sixhop_filter::{
    CheckedInterface,
    model::{Match, Name, Operand, Rule, RuleSet, Step, Table, Test, Value},
};
use sixhop_proto::config::{Inbound, Role, StackConfig};
use sixhop_text::{printable, quoted};

use super::{DeviceConfig, filter::device_name, inbound_warning::first_opened_port};

/// The most interface names that a warning lists.
const MAX_LISTED: usize = 8;
/// The most interfaces with `inbound = "established"` for which the rules are searched.
const MAX_CHECKED_PRESETS: usize = 16;

/// Returns the warnings about `rules` on the node that has `stack` and `devices`.
pub fn of(rules: &RuleSet, stack: &StackConfig, devices: &[DeviceConfig]) -> Vec<String> {
    let interfaces = stack.interfaces.iter().zip(devices).map(|(it, device)| {
        let is_router = it.role_in(stack.role) == Role::Router;
        CheckedInterface {
            names: [it.name.clone()].into_iter().chain(device_name(it, device)).collect(),
            addresses: it.addresses.iter().map(|own| own.address().to_bits()).collect(),
            is_router,
            advertises: is_router && it.advertise.is_some(),
            accepts_advertisements: (!is_router || it.is_uplink()) && it.host.accept_advertisements,
            has_dhcp_client: it.dhcp.is_some(),
        }
    });
    let interfaces: Vec<_> = interfaces.collect();
    let blocked = sixhop_filter::check(rules, &interfaces).into_iter().map(|it| it.to_string());
    let warnings = blocked.chain(unknown_names(rules, &interfaces));
    warnings.chain(closed_port(rules, stack, &interfaces)).map(|it| printable(&it)).collect()
}

/// Returns a warning for the first rule that opens a port in vain, because a preset drops its packets.
fn closed_port(
    rules: &RuleSet,
    stack: &StackConfig,
    interfaces: &[CheckedInterface],
) -> Option<String> {
    let all = stack.interfaces.iter().zip(interfaces);
    let exterior = all.filter(|(config, _)| config.inbound == Inbound::Established);
    exterior.take(MAX_CHECKED_PRESETS).find_map(|(config, interface)| {
        let (place, name) = (&first_opened_port(rules, &interface.names)?.location, &config.name);
        Some(format!(
            "{place}: this rule opens no port on {name}, because inbound = \"established\" drops new \
             connections first. Set inbound = \"all\" there, and let the rules drop the rest"
        ))
    })
}

/// Returns a warning for each interface name in `rules` that matches none of `interfaces`, at the
/// first rule that has the name.
fn unknown_names(rules: &RuleSet, interfaces: &[CheckedInterface]) -> Vec<String> {
    let known: BTreeSet<_> =
        interfaces.iter().flat_map(|it| &it.names).map(String::as_str).collect();
    let is_known = |name: &Name| {
        let nearest = known.range(&*name.text..).next().copied();
        // The empty name stands for no interface.
        nearest.into_iter().chain(["lo", ""]).any(|it| name.matches(it))
    };
    let more = if known.len() > MAX_LISTED { " and more" } else { "" };
    let listed = Vec::from_iter(known.iter().copied().take(MAX_LISTED)).join(", ") + more;
    let (mut seen, mut warnings) = (HashSet::new(), Vec::new());
    for table in &rules.tables {
        let mut seen_sets = HashSet::new();
        for rule in table.chains.iter().flat_map(|chain| &chain.rules) {
            let names = names_in(table, rule, &mut seen_sets).into_iter();
            for name in names.filter(|name| seen.insert(*name) && !is_known(name)) {
                let name =
                    quoted(&format!("{}{}", name.text, if name.is_wildcard { "*" } else { "" }));
                let place = &rule.location;
                warnings
                    .push(format!("{place}: {name} matches no interface: the node has {listed}"));
            }
        }
    }
    warnings
}

/// Returns the interface names that `rule` compares with, except those of the sets in `seen_sets`.
fn names_in<'a>(table: &'a Table, rule: &'a Rule, seen_sets: &mut HashSet<usize>) -> Vec<&'a Name> {
    let has_names = |key: &[Operand]| key.iter().any(|it| it.field.is_interface());
    let mut values = Vec::new();
    for step in &rule.steps {
        match step {
            Step::Match(Match { test: Test::Value(value), .. }) => values.push(value),
            Step::Match(Match { key, test: Test::Set(set), .. })
            | Step::VerdictMap { key, map: set }
                if has_names(key) && seen_sets.insert(*set) =>
            {
                values.extend(table.sets[*set].elements.iter().flat_map(|it| &it.key));
            }
            _ => {}
        }
    }
    let names = values.into_iter().filter_map(|value| match value {
        Value::Name(name) => Some(name),
        Value::Range(..) => None,
    });
    names.collect()
}
