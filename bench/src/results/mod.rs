//! The results of a run, as text, JSON and SVG charts.

mod case;
mod chart;
mod report;

pub use case::{CaseResults, Figure, TIMES};
pub use report::Report;
