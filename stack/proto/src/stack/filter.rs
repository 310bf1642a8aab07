//! The calls that set and report the filter.

use std::sync::Arc;

use sixhop_filter::{
    Action, Filter, RuleCount,
    model::{Chain, Policy, Table},
};

use super::Stack;
use crate::{
    config::{Inbound, ReversePath},
    ip::FilterInterface,
    report,
    trace::{Decisions, explanation::FilterDecision},
};

impl Stack {
    /// Replaces the rules, and the presets of `interfaces`, in one step. Tracked connections stay.
    ///
    /// `rules` must have been compiled for this stack's number of workers. `interfaces` may include
    /// ones that are yet to be added. A worker applies the change from its next batch on.
    pub fn set_filter(&self, rules: Option<Arc<Filter>>, interfaces: &[FilterInterface<'_>]) {
        self.ip.set_filter(rules, interfaces);
    }

    /// Returns the rules that are in force.
    pub fn rules(&self) -> Option<Arc<Filter>> {
        self.ip.filter.snapshot()?.rules.clone()
    }

    /// Returns the rules with their counters, and the presets.
    pub fn filter(&self) -> report::Filter {
        let Some(snapshot) = self.ip.filter.snapshot() else { return report::Filter::default() };
        let presets = self.ip.interfaces.iter().filter_map(|interface| {
            let it = snapshot.presets(interface.id());
            (it.inbound != Inbound::All || it.reverse_path != ReversePath::Off).then(|| {
                let (inbound, reverse_path) =
                    (it.inbound.name().into(), it.reverse_path.name().into());
                report::FilterPreset { interface: interface.name(), inbound, reverse_path }
            })
        });
        let (tracking, presets) = (snapshot.tracker.is_some(), presets.collect());
        let mut report = report::Filter { tracking, presets, ..Default::default() };
        let Some(rules) = &snapshot.rules else { return report };
        let counters = rules.counters();
        let mut counts = counters.rules.iter();
        for table in &rules.rule_set().tables {
            report
                .chains
                .extend(table.chains.iter().map(|it| chain_report(table, it, &mut counts)));
        }
        report.counters.extend(counters.named.iter().map(|it| report::FilterCounter {
            family: it.table.family.name().into(),
            table: it.table.name.clone(),
            name: it.name.into(),
            packets: it.count.packets,
            bytes: it.count.bytes,
        }));
        report
    }

    /// Returns the rule or policy behind each of `decisions`. If the rules have been replaced since,
    /// only the hook and the verdict are known.
    pub fn describe_decisions(&self, decisions: &Decisions) -> Vec<FilterDecision> {
        let snapshot = self.ip.filter.snapshot().filter(|it| it.generation == decisions.generation);
        let rules = snapshot.as_ref().and_then(|it| it.rules.as_ref());
        let described = decisions.iter().map(|(hook, decision)| {
            let origin = rules.and_then(|rules| rules.describe(decision.rule));
            let verdict = match decision.action {
                Action::Accept => "accept",
                Action::Drop => "drop",
                Action::Reject(_) => "reject",
            };
            FilterDecision {
                hook: hook.name().into(),
                verdict: verdict.into(),
                table: origin.map(|it| it.table.name.clone()),
                chain: origin.map(|it| it.chain.name.clone()),
                file: origin.map(|it| it.location().file.to_string()),
                line: origin.map(|it| it.location().line),
                text: origin.map(|it| match it.rule {
                    Some(rule) => rule.text.clone(),
                    None => format!("policy {verdict}"),
                }),
            }
        });
        described.collect()
    }
}

/// Returns the report on `chain`. `counts` continues with its rules, and then its policy.
fn chain_report<'a>(
    table: &Table,
    chain: &Chain,
    counts: &mut impl Iterator<Item = &'a RuleCount<'a>>,
) -> report::FilterChain {
    let rules = chain.rules.iter().zip(&mut *counts).map(|(rule, count)| report::FilterRule {
        file: rule.location.file.to_string(),
        line: rule.location.line,
        text: rule.text.clone(),
        comment: rule.comment.clone(),
        packets: count.matched.packets,
        bytes: count.matched.bytes,
        counters: count.statements.iter().map(|it| (it.packets, it.bytes)).collect(),
    });
    let rules = rules.collect();
    let by_policy = chain.base.and_then(|_| counts.next()).map(|it| it.matched).unwrap_or_default();
    report::FilterChain {
        family: table.family.name().into(),
        table: table.name.clone(),
        name: chain.name.clone(),
        file: chain.location.file.to_string(),
        line: chain.location.line,
        hook: chain.base.map(|it| it.hook.name().into()),
        priority: chain.base.map(|it| it.priority),
        policy: chain
            .base
            .map(|it| if it.policy == Policy::Drop { "drop" } else { "accept" }.into()),
        policy_packets: by_policy.packets,
        policy_bytes: by_policy.bytes,
        rules,
    }
}
