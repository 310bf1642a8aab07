//! Routes, printed a page at a time so that a full table is never held whole.

use anyhow::Result;
use sixhop::report::{Path, Route};

use super::table::{Table, row};
use super::values::{or_dash, span, variant_name};
use super::{Format, colorize, print};

const HEADINGS: [&str; 7] = ["PREFIX", "KIND", "ORIGIN", "VIA", "INTERFACE", "METRIC", "NOTES"];

pub fn route(route: &Route) -> String {
    Table::new(HEADINGS).render(rows(route))
}

/// Prints pages as one table, or as one JSON array with a route on each line.
pub struct RouteList {
    format: Format,
    table: Table<7>,
    is_empty: bool,
    has_color: bool,
}

impl RouteList {
    pub fn new(format: Format, has_color: bool) -> Self {
        Self { format, table: Table::new(HEADINGS), is_empty: true, has_color }
    }

    pub fn print(&mut self, page: &[Route]) -> Result<()> {
        if self.format == Format::Text {
            let text = self.table.render(page.iter().flat_map(rows));
            return print(&if self.has_color { colorize(&text) } else { text });
        }
        let mut text = String::new();
        for route in page {
            text += if self.is_empty { "[\n  " } else { ",\n  " };
            text += &serde_json::to_string(route)?;
            self.is_empty = false;
        }
        print(&text)
    }

    pub fn finish(mut self) -> Result<()> {
        match self.format {
            Format::Text => print(&self.table.render([])),
            Format::Json => print(if self.is_empty { "[]\n" } else { "\n]\n" }),
        }
    }
}

/// Returns a row for each path of the route and of its standby routes. Every row has the prefix, so
/// that `grep` finds them all.
fn rows(first: &Route) -> Vec<[String; 7]> {
    let mut rows = Vec::new();
    for route in [first].into_iter().chain(&first.standby) {
        let (kind, origin) = (variant_name(route.kind), variant_name(route.origin));
        let metric = or_dash(route.metric);
        if route.paths.is_empty() {
            rows.push(row![route.prefix, kind, origin, "-", "-", metric, notes(route, None)]);
        }
        rows.extend(route.paths.iter().map(|path| {
            let (via, notes) = (or_dash(path.via), notes(route, Some(path)));
            row![route.prefix, kind, origin, via, path.interface, metric, notes]
        }));
    }
    rows
}

fn notes(route: &Route, path: Option<&Path>) -> String {
    let notes = [
        (!route.active).then(|| "standby".to_owned()),
        path.filter(|_| route.paths.len() > 1).map(|path| format!("weight {}", path.weight)),
        path.filter(|path| !path.alive).map(|_| "dead".to_owned()),
        route.foreign.then(|| "leads to a device that sixhop does not have".to_owned()),
        route.mtu.map(|mtu| format!("mtu {mtu}")),
        route.expires_seconds.map(|seconds| format!("expires in {}", span(seconds))),
    ];
    notes.into_iter().flatten().collect::<Vec<_>>().join(", ")
}
