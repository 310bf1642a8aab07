//! Tests of the reader alone. `tests/tests/linux/oracle` compares what the rules do with Linux.

mod commands;
mod errors;
mod files;
mod ipv4;
mod limits;
mod rules;

use sixhop_filter::model::{RuleSet, Step, Table};

fn read(text: &str) -> RuleSet {
    crate::read(text.as_bytes(), "rules.nft").unwrap_or_else(|error| panic!("{error}\n{text}"))
}

/// Returns a file whose line 3 is `rule`, in a base chain of an inet table.
fn in_chain(rule: &str) -> String {
    format!(
        "table inet t {{ chain other {{}}\nchain c {{ type filter hook forward priority 0\n{rule}\n}}}}"
    )
}

fn table_with(rule: &str) -> Table {
    read(&in_chain(rule)).tables.remove(0)
}

/// Returns the steps of `rule`, which are none if the rule is left out.
fn steps(rule: &str) -> Vec<Step> {
    table_with(rule).chains[1].rules.iter().flat_map(|rule| rule.steps.clone()).collect()
}

/// Returns a line for each chain, with the texts of its rules.
fn outline(text: &str) -> Vec<String> {
    let tables = read(text).tables;
    let chains = tables.iter().flat_map(|table| table.chains.iter().map(move |it| (table, it)));
    let lines = chains.map(|(table, chain)| {
        let rules = Vec::from_iter(chain.rules.iter().map(|rule| rule.text.as_str()));
        format!("{} {}: {}", table.name, chain.name, rules.join("; "))
    });
    lines.collect()
}

/// Asserts that `text` has one error, which is on `line` and contains `words`.
#[track_caller]
fn assert_refused(text: &str, line: usize, words: &str) {
    let shown = String::from_iter(text.chars().take(300));
    let Err(error) = crate::read(text.as_bytes(), "rules.nft") else { panic!("accepted: {shown}") };
    let message = error.to_string();
    assert!(message.starts_with(&format!("rules.nft:{line}: ")), "{message}\n{shown}");
    assert!(message.contains(words) && error.errors().count() == 1, "{message}\n{shown}");
}
