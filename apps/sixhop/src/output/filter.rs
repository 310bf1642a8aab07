//! The text of `sixhop filter`, and of the filter's decisions in `trace` and `explain`.

use sixhop::report::{Filter, FilterChain};
use sixhop_proto::trace::explanation::FilterDecision;

use super::{Table, printable, row};

/// Returns the presets, then each chain with its rules, and then the named counters.
pub fn rules(filter: &Filter) -> String {
    let mut parts = Vec::new();
    if !filter.presets.is_empty() {
        let rows = filter.presets.iter().map(|it| row![it.interface, it.inbound, it.reverse_path]);
        parts.push(Table::new(["INTERFACE", "INBOUND", "REVERSE PATH"]).render(rows));
    }
    parts.extend(filter.chains.iter().map(chain));
    if !filter.counters.is_empty() {
        let rows = filter.counters.iter();
        let rows = rows
            .map(|it| row![it.packets, it.bytes, format!("{} {}", it.family, it.table), it.name]);
        parts.push(Table::new([">PACKETS", ">BYTES", "TABLE", "COUNTER"]).render(rows));
    }
    if parts.is_empty() {
        return "no filter: the node has no rules for IPv6, and no interface has a preset\n".into();
    }
    parts.join("\n")
}

fn chain(chain: &FilterChain) -> String {
    let FilterChain { family, table, name, file, line, .. } = chain;
    let hook = chain.hook.as_ref().zip(chain.priority);
    let hook = hook.map(|(hook, priority)| format!(", hook {hook}, priority {priority}"));
    let heading = format!("table {family} {table}, chain {name}{}", hook.unwrap_or_default());
    let rules = chain.rules.iter();
    let rules =
        rules.map(|it| row![it.packets, it.bytes, format!("{}:{}", it.file, it.line), it.text]);
    let policy = chain.policy.as_ref().map(|policy| {
        let (packets, bytes) = (chain.policy_packets, chain.policy_bytes);
        row![packets, bytes, format!("{file}:{line}"), format!("policy {policy}")]
    });
    let rows = Table::new([">PACKETS", ">BYTES", "LINE", "RULE"]).render(rules.chain(policy));
    format!("{}\n{rows}", printable(&heading))
}

/// Describes a decision, as in `forward: drop by nftables.conf:12: tcp dport 23 drop`.
pub fn decision(decision: &FilterDecision) -> String {
    let FilterDecision { hook, verdict, file, line, text, .. } = decision;
    match (file, line, text) {
        (Some(file), Some(line), Some(text)) => {
            format!("{hook}: {verdict} by {file}:{line}: {text}")
        }
        _ => format!("{hook}: {verdict} by a rule that has been replaced since"),
    }
}
