//! The results of one case: figures with their units and goals, as JSON and as a table.

use std::fmt;

use serde::Serialize;

use crate::report::Spread;

/// The unit of a ratio.
pub const TIMES: &str = "times";

#[derive(Serialize)]
pub struct Sheet {
    /// What `--case` calls it.
    pub name: &'static str,
    pub title: String,
    pub figures: Vec<Figure>,
    pub notes: Vec<String>,
}

#[derive(Serialize)]
pub struct Figure {
    pub label: String,
    pub unit: &'static str,
    #[serde(flatten)]
    pub value: Spread,
    #[serde(flatten)]
    goal: Option<Goal>,
}

#[derive(Serialize)]
struct Goal {
    goal: String,
    /// By the median.
    met: bool,
}

impl Sheet {
    pub fn new(name: &'static str, title: impl Into<String>) -> Self {
        Self { name, title: title.into(), figures: Vec::new(), notes: Vec::new() }
    }

    pub fn add(&mut self, label: &str, unit: &'static str, value: Spread) -> &mut Figure {
        let place = self.figures.len();
        self.figures.push(Figure { label: label.into(), unit, value, goal: None });
        &mut self.figures[place]
    }

    pub fn add_one(&mut self, label: &str, unit: &'static str, value: f64) -> &mut Figure {
        self.add(label, unit, Spread::of([value]))
    }

    pub fn add_each(&mut self, labels: &[&str], unit: &'static str, values: &[Spread]) {
        for (label, value) in labels.iter().zip(values) {
            self.add(label, unit, value.clone());
        }
    }
}

impl Figure {
    pub fn at_least(&mut self, bound: f64) {
        let met = self.value.median >= bound;
        self.goal = Some(Goal { goal: format!("at least {bound}"), met });
    }

    pub fn at_most(&mut self, bound: f64) {
        let met = self.value.median <= bound;
        self.goal = Some(Goal { goal: format!("at most {bound}"), met });
    }
}

impl fmt::Display for Sheet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}", self.title)?;
        let width = self.figures.iter().map(|it| it.label.chars().count()).max().unwrap_or(0);
        for Figure { label, unit, value, goal } in &self.figures {
            let goal = goal.as_ref().map_or_else(String::new, |Goal { goal, met }| {
                format!("{goal}: {}", if *met { "met" } else { "MISSED" })
            });
            let row = format!("  {label:<width$}  {:<34}{goal}", format!("{value} {unit}"));
            writeln!(f, "{}", row.trim_end())?;
        }
        self.notes.iter().try_for_each(|note| writeln!(f, "  {note}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_goal_is_judged_by_the_median() {
        let mut sheet = Sheet::new("test", "a test");
        sheet.add("rate", TIMES, Spread::of([1.0, 1.2, 9.0])).at_least(1.3);
        sheet.add_one("memory", "MB", 7.0).at_most(32.0);
        let text = sheet.to_string();
        assert!(
            text.contains("at least 1.3: MISSED") && text.contains("at most 32: met"),
            "{text}"
        );
    }
}
