//! The text of `sixhop router`.

use std::fmt::Display;

use sixhop::Prefix;
use sixhop::report::{Expiring, Learned};

use super::table::{Table, row};
use super::values::{lifetime, printable, variant_name, yes_no};

pub fn learned(interfaces: &[Learned]) -> String {
    if interfaces.is_empty() {
        return "No interface is in the host role, so nothing is learned from routers.\n".into();
    }
    interfaces.iter().map(interface).collect::<Vec<_>>().join("\n")
}

fn interface(learned: &Learned) -> String {
    let mut text = format!(
        "{}: hop limit {}, MTU {}, reachable time {} ms, retransmit timer {} ms, \
         managed {}, other configuration {}\n",
        printable(&learned.interface),
        learned.hop_limit,
        learned.mtu,
        learned.base_reachable_milliseconds,
        learned.retrans_milliseconds,
        yes_no(learned.managed),
        yes_no(learned.other_config),
    );
    let routes = learned.routes.iter().map(|route| {
        let (kind, value) = match route.prefix {
            Prefix::DEFAULT => ("default router", route.router.to_string()),
            prefix => ("route", format!("{prefix} via {}", route.router)),
        };
        let state = if route.alive { "" } else { ", unreachable" };
        let notes = format!("{} preference{state}", variant_name(route.preference));
        row![kind, value, lifetime(route.lifetime_seconds), notes]
    });
    let rows: Vec<_> = routes
        .chain(expiring("on-link prefix", &learned.prefixes))
        .chain(expiring("DNS server", &learned.dns))
        .chain(expiring("search domain", &learned.search))
        .chain(expiring("NAT64 prefix", &learned.nat64))
        .collect();
    if rows.is_empty() {
        text += "No router is known.\n";
    } else {
        text += &Table::new(["LEARNED", "VALUE", ">LIFETIME", "NOTES"]).render(rows);
    }
    text
}

fn expiring<T: Display>(kind: &str, items: &[Expiring<T>]) -> impl Iterator<Item = [String; 4]> {
    items.iter().map(move |item| row![kind, item.value, lifetime(item.lifetime_seconds), ""])
}
