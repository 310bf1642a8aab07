//! The results of one case, as JSON and as a table.

use std::fmt;

use serde::Serialize;

use crate::measure::Spread;

/// The unit of a ratio.
pub const TIMES: &str = "times";

/// The figures and notes that one case produced.
#[derive(Serialize)]
pub struct CaseResults {
    /// The case's name, as `--case` accepts it.
    pub name: &'static str,
    pub title: String,
    pub figures: Vec<Figure>,
    pub notes: Vec<String>,
}

/// One measured quantity with its unit.
#[derive(Serialize)]
pub struct Figure {
    pub label: String,
    pub unit: &'static str,
    #[serde(flatten)]
    pub value: Spread,
}

impl CaseResults {
    pub fn new(name: &'static str, title: impl Into<String>) -> Self {
        Self { name, title: title.into(), figures: Vec::new(), notes: Vec::new() }
    }

    pub fn add(&mut self, label: &str, unit: &'static str, value: Spread) {
        self.figures.push(Figure { label: label.into(), unit, value });
    }

    pub fn add_one(&mut self, label: &str, unit: &'static str, value: f64) {
        self.add(label, unit, Spread::of([value]));
    }

    pub fn add_each(&mut self, labels: &[&str], unit: &'static str, values: &[Spread]) {
        for (label, value) in labels.iter().zip(values) {
            self.add(label, unit, value.clone());
        }
    }

    /// Adds the ratio of each of the later `rates` to the first.
    pub fn add_ratios_to_first(&mut self, names: &[&str], rates: &[Spread]) {
        for (name, rate) in names.iter().zip(rates).skip(1) {
            self.add(&format!("{name} ÷ {}", names[0]), TIMES, rate.over(&rates[0]));
        }
    }
}

impl fmt::Display for CaseResults {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}", self.title)?;
        let width = self.figures.iter().map(|it| it.label.chars().count()).max().unwrap_or(0);
        for Figure { label, unit, value } in &self.figures {
            writeln!(f, "  {label:<width$}  {value} {unit}")?;
        }
        self.notes.iter().try_for_each(|note| writeln!(f, "  {note}"))
    }
}
