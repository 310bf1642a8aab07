//! The cases that measure the packet filter and connection tracking.

pub mod classifier;
pub mod memif;
pub mod veth;

use anyhow::Result;

use crate::traffic::DESTINATIONS;
use crate::traffic::rules::{Flow, Rules};
use crate::traffic::table::Table;

const RULES: usize = 1000;

/// Returns the rules that the cases share, and a flow to each destination that passes all of them.
fn rules_and_flows(table: &Table) -> Result<(Rules, Vec<Flow>)> {
    let destinations = table.destinations(DESTINATIONS);
    let rules = Rules::generate(RULES, &destinations);
    let flows = rules.passing_flows(&destinations)?;
    Ok((rules, flows))
}
