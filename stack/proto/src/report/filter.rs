//! The report on a node's filter. It is also the JSON of `sixhop filter`, so a field is never renamed
//! or removed.

use serde::{Deserialize, Serialize};

/// The rules and presets that are in force. The counters start at zero when the rules change.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Filter {
    /// Whether connections are tracked, because a rule or a preset needs that.
    pub tracking: bool,
    /// The interfaces that have a preset.
    pub presets: Vec<FilterPreset>,
    /// The chains that apply to IPv6, in the file's order.
    pub chains: Vec<FilterChain>,
    /// The named counters.
    pub counters: Vec<FilterCounter>,
}

/// The filter settings of one interface.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FilterPreset {
    /// The interface's name.
    pub interface: String,
    /// The value of `inbound`, as the configuration spells it.
    pub inbound: String,
    /// The value of `reverse_path`, as the configuration spells it.
    pub reverse_path: String,
}

/// A chain of rules.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FilterChain {
    /// The family of its table: `ip6` or `inet`.
    pub family: String,
    /// The name of its table.
    pub table: String,
    /// Its name.
    pub name: String,
    /// The file in which it is declared.
    pub file: String,
    /// The line of its hook, or else of the chain itself.
    pub line: u32,
    /// The hook of a base chain.
    pub hook: Option<String>,
    /// The priority of a base chain.
    pub priority: Option<i32>,
    /// The policy of a base chain: `accept` or `drop`.
    pub policy: Option<String>,
    /// The packets that the policy has decided about.
    pub policy_packets: u64,
    /// The bytes of those packets.
    pub policy_bytes: u64,
    /// The rules, in order.
    pub rules: Vec<FilterRule>,
}

/// A rule.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FilterRule {
    /// The file in which it is written.
    pub file: String,
    /// The line on which it starts.
    pub line: u32,
    /// The rule as it was written, on one line.
    pub text: String,
    /// The text of its `comment`.
    pub comment: Option<String>,
    /// The packets that have passed all its matches and limits.
    pub packets: u64,
    /// The bytes of those packets, with their IPv6 headers.
    pub bytes: u64,
    /// The packets and the bytes of each of its anonymous `counter` statements.
    pub counters: Vec<(u64, u64)>,
}

/// A named counter.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FilterCounter {
    /// The family of its table.
    pub family: String,
    /// The name of its table.
    pub table: String,
    /// Its name.
    pub name: String,
    /// The packets that it has counted.
    pub packets: u64,
    /// The bytes of those packets.
    pub bytes: u64,
}
