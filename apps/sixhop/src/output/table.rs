//! Text tables with aligned columns.

use std::iter::repeat_n;

use super::printable;

/// Builds a table row from values of any types that implement `Display`.
macro_rules! row {
    ($($cell:expr),+ $(,)?) => { [$($cell.to_string()),+] };
}
pub(crate) use row;

/// A table with `N` columns, whose cells are escaped for the terminal.
pub struct Table<const N: usize> {
    rows: Vec<[String; N]>,
    widths: [usize; N],
    align_right: [bool; N],
}

impl<const N: usize> Table<N> {
    /// Creates a table. A heading that starts with `>` marks a right-aligned column.
    pub fn new(headings: [&str; N]) -> Self {
        let mut table = Self::without_headings();
        table.align_right = headings.map(|heading| heading.starts_with('>'));
        table.add(headings.map(|heading| heading.trim_start_matches('>').to_owned()));
        table
    }

    pub fn without_headings() -> Self {
        Self { rows: Vec::new(), widths: [0; N], align_right: [false; N] }
    }

    pub fn add(&mut self, row: [String; N]) {
        let row = row.map(|cell| printable(&cell));
        for (width, cell) in self.widths.iter_mut().zip(&row) {
            *width = cell.chars().count().max(*width);
        }
        self.rows.push(row);
    }

    /// Adds `rows`, and returns the text of all rows that have not been returned yet. Columns never
    /// shrink, so that a long table can be printed in parts.
    pub fn render(&mut self, rows: impl IntoIterator<Item = [String; N]>) -> String {
        rows.into_iter().for_each(|row| self.add(row));
        let mut text = String::new();
        for row in self.rows.drain(..) {
            // Padding is written with the next cell, so a wide last column costs other rows nothing.
            let mut gap = 0;
            for ((cell, width), right) in row.iter().zip(self.widths).zip(self.align_right) {
                let padding = width - cell.chars().count();
                let before = if right { padding } else { 0 };
                text.extend(repeat_n(' ', gap + before));
                text.push_str(cell);
                gap = padding - before + 2;
            }
            text.truncate(text.trim_end_matches(' ').len());
            text.push('\n');
        }
        text
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_line_up_across_parts() {
        let mut table = Table::new(["NAME", ">COUNT", "NOTE"]);
        let first = table.render([row!["uplink", 7, ""], row!["a\tb", 1_000_000, "x"]]);
        assert_eq!(first, "NAME      COUNT  NOTE\nuplink        7\na\\tb    1000000  x\n");
        assert_eq!(table.render([row!["é", 1, "y"]]), "é             1  y\n");
    }
}
