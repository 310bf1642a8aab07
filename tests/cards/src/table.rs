//! The results, as a Markdown table.

use std::fmt;

use crate::checks::Outcome;

/// A check's outcome, or the reason for its failure.
pub type Cell = Result<Outcome, String>;

/// The results of one card under one kernel.
pub struct Row {
    pub release: String,
    pub card: &'static str,
    /// Each check's name and result.
    pub results: Vec<(&'static str, Cell)>,
}

/// Displays as the table, followed by the reason for each failure.
#[derive(Default)]
pub struct Table {
    pub rows: Vec<Row>,
}

impl Table {
    /// Returns a line for each failure.
    pub fn failures(&self) -> Vec<String> {
        let of_row = |row: &Row| -> Vec<_> {
            let failed =
                row.results.iter().filter_map(|(name, it)| Some((name, it.clone().err()?)));
            failed
                .map(|(name, why)| format!("{} {} {name}: {why}", row.release, row.card))
                .collect()
        };
        self.rows.iter().flat_map(of_row).collect()
    }

    /// Returns the cells, with the headings as the first row.
    fn cells(&self) -> Vec<Vec<&str>> {
        let mut headings = vec!["kernel", "card"];
        for (name, _) in self.rows.iter().flat_map(|row| &row.results) {
            if !headings.contains(name) {
                headings.push(name);
            }
        }
        let rows = self.rows.iter().map(|row| {
            let results = headings[2..].iter().map(|check| row.cell(check));
            [row.release.as_str(), row.card].into_iter().chain(results).collect()
        });
        [headings.clone()].into_iter().chain(rows).collect()
    }
}

impl Row {
    fn cell(&self, check: &str) -> &str {
        match self.results.iter().find(|(name, _)| *name == check).map(|(_, result)| result) {
            Some(Ok(Outcome::Passed)) => "ok",
            Some(Ok(Outcome::Found(word))) => word,
            Some(Ok(Outcome::NotApplicable(_))) => "n/a",
            Some(Err(_)) => "FAIL",
            Some(Ok(Outcome::Skipped)) | None => "",
        }
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let cells = self.cells();
        let width = |column: usize| cells.iter().map(|row| row[column].len()).max().unwrap_or(0);
        for (number, row) in cells.iter().enumerate() {
            for (column, cell) in row.iter().enumerate() {
                write!(f, "| {cell:0$} ", width(column))?;
            }
            writeln!(f, "|")?;
            if number == 0 {
                let rules = (0..row.len()).map(|column| "-".repeat(width(column) + 2));
                writeln!(f, "|{}|", rules.collect::<Vec<_>>().join("|"))?;
            }
        }
        self.failures().iter().try_for_each(|failure| write!(f, "\n{failure}"))
    }
}
