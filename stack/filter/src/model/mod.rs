//! A rule set as plain data: what an nftables file says about IPv6.
//!
//! The model is close to the kernel's form of a rule, and not to its text. So `tcp dport 22` is two
//! matches: [`Field::Protocol`] is 6, and [`Field::DESTINATION_PORT`] is 22.

mod field;
mod rule;
mod set;

use std::{fmt, sync::Arc};

pub use field::{
    Fib, FibAddress, FibInterface, FibResult, Field, Operand, Span, address_type, ct_direction,
    ct_state, ct_status, packet_type,
};
pub use rule::{Limit, LimitUnit, Log, LogLevel, Match, Mss, Reject, Rule, Step, Test, Verdict};
pub use set::{Element, Name, Set, Value};

/// All the tables that apply to IPv6, in the order in which they were declared.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RuleSet {
    /// The tables. They do not refer to each other, so two rule sets are merged by joining these.
    pub tables: Vec<Table>,
}

/// A namespace of chains, sets, counters and limits. Rules refer to each by its index here.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Table {
    /// The address family, which is only displayed: both families treat IPv6 alike.
    pub family: Family,
    /// The table's name.
    pub name: String,
    /// Base chains and regular chains, in the order in which they were declared.
    pub chains: Vec<Chain>,
    /// Named and anonymous sets and verdict maps.
    pub sets: Vec<Set>,
    /// The names of the named counters.
    pub counters: Vec<String>,
    /// The named limits.
    pub limits: Vec<(String, Limit)>,
}

/// A table's address family.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Family {
    /// `ip6`
    #[default]
    Ip6,
    /// `inet`
    Inet,
}

impl Family {
    /// Returns the keyword of nftables.
    pub fn name(self) -> &'static str {
        match self {
            Self::Ip6 => "ip6",
            Self::Inet => "inet",
        }
    }
}

/// A list of rules.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Chain {
    /// The chain's name.
    pub name: String,
    /// Where the chain's hook and policy were declared, or else the chain itself.
    pub location: Location,
    /// The hook of a base chain. A regular chain has none, and is reached by `jump` or `goto`.
    pub base: Option<Base>,
    /// The rules, in order.
    pub rules: Vec<Rule>,
}

/// How a base chain is attached to a hook.
///
/// The base chains of a hook run from the lowest priority to the highest. As in Linux, of two with
/// one priority the one declared later runs first. A packet that one accepts goes on to the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Base {
    /// The hook.
    pub hook: Hook,
    /// The priority. On prerouting and output, a chain below [`Self::CONNTRACK_PRIORITY`] runs
    /// before connection tracking, so that every packet is `invalid` there.
    pub priority: i32,
    /// When the chain was attached, relative to the others. This differs from the order of the rule
    /// set if a file adds to a table after it has declared another.
    pub sequence: u32,
    /// The verdict for a packet that reaches the end of the chain.
    pub policy: Policy,
}

impl Base {
    /// The priority at which Linux tracks connections.
    pub const CONNTRACK_PRIORITY: i32 = -200;
}

/// A point on a packet's way at which base chains run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Hook {
    /// Every received packet, before the route lookup.
    Prerouting,
    /// Packets for this node.
    Input,
    /// Packets in transit.
    Forward,
    /// Locally originated packets.
    Output,
    /// Every packet that leaves.
    Postrouting,
}

impl Hook {
    /// Every hook, in the order of its discriminant.
    pub const ALL: [Self; 5] =
        [Self::Prerouting, Self::Input, Self::Forward, Self::Output, Self::Postrouting];

    /// Returns the keyword of nftables.
    pub fn name(self) -> &'static str {
        ["prerouting", "input", "forward", "output", "postrouting"][self as usize]
    }
}

/// A base chain's verdict for the packets that no rule decides.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Policy {
    /// `policy accept`
    #[default]
    Accept,
    /// `policy drop`
    Drop,
}

/// A line of a file. It is displayed as `file:line`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Location {
    /// The file's name.
    pub file: Arc<str>,
    /// The line, counted from 1.
    pub line: u32,
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.file, self.line)
    }
}
