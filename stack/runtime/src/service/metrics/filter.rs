//! The metrics of the filter's rules. A rule set can be large, so each family has a bounded number of
//! series, and a rule has one only if it asks for that with a `counter` statement.

use super::page::Page;
use crate::report::{Filter, FilterChain};

/// The most series in each family.
const MAX_SERIES: usize = 1000;

/// The labels of a series, and its packets and bytes.
type Series = (Vec<(&'static str, String)>, [u64; 2]);

pub(super) fn write(page: &mut Page, filter: &Filter) {
    let rules: usize = filter.chains.iter().map(|chain| chain.rules.len()).sum();
    page.family("filter_rules", "Filter rules in force.").only(rules);
    let policies = filter.chains.iter().filter_map(|chain| {
        let labels = labels_of(chain, [("policy", chain.policy.clone()?)]);
        Some((labels, [chain.policy_packets, chain.policy_bytes]))
    });
    let rules = filter.chains.iter().flat_map(|chain| {
        (1..).zip(&chain.rules).filter_map(move |(position, rule): (u32, _)| {
            let &(packets, bytes) = rule.counters.first()?;
            let comment = rule.comment.clone().unwrap_or_default();
            let labels = labels_of(chain, [("rule", position.to_string()), ("comment", comment)]);
            Some((labels, [packets, bytes]))
        })
    });
    let named = filter.counters.iter().map(|it| {
        let labels = [("family", &it.family), ("table", &it.table), ("counter", &it.name)];
        (labels.map(|(name, value)| (name, value.clone())).into(), [it.packets, it.bytes])
    });
    let omitted = families(page, "policy", "that each base chain's policy decided", policies)
        + families(page, "rule", "that each rule's counter statement counted", rules)
        + families(page, "counter", "that each named counter counted", named);
    page.family(
        "filter_omitted_series",
        "Policies, rules and counters beyond the limit on series.",
    )
    .only(omitted);
}

fn labels_of<const N: usize>(
    chain: &FilterChain,
    more: [(&'static str, String); N],
) -> Vec<(&'static str, String)> {
    let own = [("family", &chain.family), ("table", &chain.table), ("chain", &chain.name)];
    own.map(|(name, value)| (name, value.clone())).into_iter().chain(more).collect()
}

/// Writes a family for the packets and one for the bytes. Returns the number of series left out.
fn families(
    page: &mut Page,
    kind: &str,
    what: &str,
    mut all: impl Iterator<Item = Series>,
) -> usize {
    let series: Vec<_> = all.by_ref().take(MAX_SERIES).collect();
    for (index, (unit, noun)) in
        [("packets", "Packets"), ("bytes", "Bytes")].into_iter().enumerate()
    {
        page.family(&format!("filter_{kind}_{unit}_total"), &format!("{noun} {what}."));
        for (labels, values) in &series {
            let labels: Vec<_> = labels.iter().map(|(name, value)| (*name, value as _)).collect();
            page.sample(&labels, values[index]);
        }
    }
    all.count()
}
