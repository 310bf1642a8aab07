//! Routes, printed a page at a time so that a full table is never held whole.

use anyhow::Result;
use sixhop::report::Route;

use super::table::{Table, row};
use super::values::{or_dash, variant_name};
use super::{Format, print};

const HEADINGS: [&str; 6] = ["PREFIX", "KIND", "ORIGIN", "VIA", "INTERFACE", "NOTES"];

pub fn route(route: &Route) -> String {
    Table::new(HEADINGS).render(rows(route))
}

/// Prints pages as one table, or as one JSON array with a route on each line.
pub struct RouteList {
    format: Format,
    table: Table<6>,
    is_empty: bool,
}

impl RouteList {
    pub fn new(format: Format) -> Self {
        Self { format, table: Table::new(HEADINGS), is_empty: true }
    }

    pub fn print(&mut self, page: &[Route]) -> Result<()> {
        if self.format == Format::Text {
            return print(&self.table.render(page.iter().flat_map(rows)));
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

/// A row for each path. Every row has the prefix, so that `grep` finds them all.
fn rows(route: &Route) -> Vec<[String; 6]> {
    let (kind, origin) = (variant_name(route.kind), variant_name(route.origin));
    if route.paths.is_empty() {
        return vec![row![route.prefix, kind, origin, "-", "-", ""]];
    }
    let rows = route.paths.iter().map(|path| {
        let weight = (route.paths.len() > 1).then(|| format!("weight {}", path.weight));
        let dead = (!path.alive).then(|| "dead".to_owned());
        let notes = weight.into_iter().chain(dead).collect::<Vec<_>>().join(", ");
        row![route.prefix, kind, origin, or_dash(path.via), path.interface, notes]
    });
    rows.collect()
}
