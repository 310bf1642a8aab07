//! Tests of the filter's public interface, with rules in the language of nftables.

mod check;
mod evaluation;
mod refusals;

use sixhop_filter::model::RuleSet;

fn read(text: &str) -> RuleSet {
    sixhop_nft::read(text.as_bytes(), "rules").unwrap_or_else(|error| panic!("{error}"))
}

/// Returns a table with one base chain on line 2, whose rules start on line 3.
fn chain(hook: &str, policy: &str, rules: &str) -> String {
    format!(
        "table ip6 {hook}_table {{\nchain {hook} {{ type filter hook {hook} priority 0; policy {policy};\n{rules}\n}}\n}}\n"
    )
}
