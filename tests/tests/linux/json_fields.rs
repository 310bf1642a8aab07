//! The JSON fields and values that docs/commands.md lists are the ones that the program prints.

use std::collections::BTreeSet;

use anyhow::{Context, Result};
use serde_json::{Value, from_value, json};
use sixhop::report::{
    AddressOrigin, AddressState, DhcpReason, DhcpState, NeighborState, RouteKind, RouteOrigin,
};
use sixhop::{Driver, Role};
use sixhop_netns::{Need, PATIENCE, require, wait_until};
use sixhop_tests::linux::Site;

use crate::skip_unless;

const PAGE: &str = include_str!("../../../docs/commands.md");

/// The objects whose keys are the names of counters or states, and not fields.
const MAPS: [&str; 6] = ["dropped", "unsent", "events", "neighbors", "refused", "passed_over"];

fn section(name: &str) -> &'static str {
    let mut sections = PAGE.split("\n## ");
    sections.find(|it| it.lines().next() == Some(name)).expect("the page has the section")
}

fn code_spans(text: &str) -> BTreeSet<&str> {
    text.lines().flat_map(|line| line.split('`').skip(1).step_by(2)).collect()
}

/// Returns the rows of each table of fields in a section, as the first cell and the whole row.
fn field_tables(name: &str) -> Vec<Vec<(&'static str, &'static str)>> {
    let rows = |table: &'static str| {
        let rows = table.lines().skip(2).take_while(|line| line.starts_with('|'));
        rows.map(|row| (row.split('|').nth(1).unwrap_or_default(), row)).collect()
    };
    section(name).split("| Field |").skip(1).map(rows).collect()
}

fn nested_fields<'a>(value: &'a Value, found: &mut BTreeSet<&'a str>) {
    value.as_array().into_iter().flatten().for_each(|item| nested_fields(item, found));
    for (name, inner) in value.as_object().into_iter().flatten() {
        found.insert(name);
        if !(MAPS.contains(&&**name) && inner.is_object()) {
            nested_fields(inner, found);
        }
    }
}

#[test]
fn the_page_lists_exactly_the_fields_that_are_printed() -> Result<()> {
    skip_unless!(require(&[Need::Namespaces]));
    let site = Site::new()?;
    let configuration = "role = 'router'
        filter.file = 'rules.nft'
        route = [{ prefix = 'fd00:9::/32', via = 'fe80::9', interface = 'a' }]
        [interface.a]
        driver = 'memif'
        socket = 'link'
        addresses = ['fd00:1::1/64']
        reverse_path = 'loose'
        advertise = {}
        nd.dad_transmits = 0
        [interface.b]
        driver = 'memif'
        socket = 'link'
        side = 'client'
        role = 'host'
        link_local = 'fe80::b'
        dhcp = {}
        nd.dad_transmits = 0";
    site.write("sixhop.toml", configuration)?;
    let chain = "chain c { type filter hook output priority 0; counter; }";
    site.write("rules.nft", format!("table ip6 t {{ counter n {{}}; {chain}; }}"))?;
    // A pcap header without any frame.
    site.write(
        "empty.pcap",
        [0xa1b2_c3d4, 0x0002_0004, 0, 0, 65_535, 1].map(u32::to_be_bytes).concat(),
    )?;
    let node = site.start("sixhop.toml")?;
    wait_until("an advertisement", PATIENCE, || {
        Ok(site.json("router")?[0]["routes"][0].is_object())
    })?;
    let during_traffic = |command| {
        let traffic = r#""$0" neighbor flush; "$0" ping -c 1 -W 1 fe80::b%a"#;
        format!(r#""$0" -j {command} & while kill -0 $!; do {traffic}; done >&2"#)
    };
    let plain = |command| format!(r#""$0" -j {command}"#);

    let mut faults = Vec::new();
    for (name, table, script) in [
        ("replay", 0, plain("replay empty.pcap")),
        ("status", 0, plain("status")),
        ("interface", 0, plain("interface")),
        ("address", 0, plain("address")),
        ("ping", 0, plain("ping -c 1 -w 30 fe80::b%a")),
        ("neighbor", 0, plain("neighbor")),
        ("neighbor", 1, during_traffic("neighbor watch -c 1")),
        ("route", 0, plain("route get fd00:9::1")),
        ("router", 0, plain("router")),
        ("dhcp", 0, plain("dhcp")),
        ("counters", 0, plain("counters")),
        ("conntrack", 0, plain("conntrack")),
        ("filter", 0, plain("filter")),
        ("explain", 0, plain("explain fd00:9::1")),
        ("trace", 0, during_traffic("trace -c 1")),
    ] {
        let output: Value = site.script(&script)?.stdout.parse().context(script)?;
        let object = output.get(0).unwrap_or(&output).as_object().context(name)?;
        let printed: BTreeSet<&str> = object.keys().map(String::as_str).collect();
        let rows = &field_tables(name)[table];
        let listed: BTreeSet<&str> = rows.iter().flat_map(|(cell, _)| code_spans(cell)).collect();
        faults.extend(listed.difference(&printed).map(|it| format!("{name}: {it} is not printed")));

        // A nested object may be described by a link to another section.
        let mut nested = BTreeSet::new();
        nested_fields(&output, &mut nested);
        let unlisted = &(&printed - &listed) | &(&nested - &code_spans(PAGE));
        faults.extend(unlisted.iter().map(|it| format!("{name}: {it} is not on the page")));
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
    node.stop()
}

#[test]
fn the_page_lists_every_value_of_each_enum() {
    // serde's error for an unknown variant names all the variants, in backticks.
    macro_rules! variants {
        ($enum:ty) => {
            from_value::<$enum>(json!("?")).unwrap_err().to_string().replace("`?`", "")
        };
    }
    for (name, field, variants) in [
        ("status", "role", variants!(Role)),
        ("interface", "driver", variants!(Driver)),
        ("address", "origin", variants!(AddressOrigin)),
        ("address", "state", variants!(AddressState)),
        ("neighbor", "state", variants!(NeighborState)),
        ("dhcp", "state", variants!(DhcpState)),
        ("dhcp", "reason", variants!(DhcpReason)),
        ("route", "kind", variants!(RouteKind)),
        ("route", "origin", variants!(RouteOrigin)),
    ] {
        let rows = field_tables(name).remove(0);
        let (_, row) = rows.iter().find(|(cell, _)| code_spans(cell).contains(field)).unwrap();
        let listed = &code_spans(row) - &BTreeSet::from([field]);
        assert_eq!(listed, code_spans(&variants), "{name}: {field}");
    }
}
