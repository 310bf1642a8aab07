//! A rule, with its matches and statements.

use super::{Field, Location, Operand, Value};

/// A list of matches and statements, which run in order until a match fails or a verdict is given.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Rule {
    /// Where the rule starts.
    pub location: Location,
    /// The rule as it was written, on one line.
    pub text: String,
    /// The text of its `comment`.
    pub comment: Option<String>,
    /// The matches and statements. A statement takes effect even if a later match fails.
    pub steps: Vec<Step>,
}

/// A match or a statement.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Step {
    /// Ends the rule unless the packet matches.
    Match(Match),
    /// Ends the rule. It stands for a match that no IPv6 packet passes, such as `ip saddr`.
    Never,
    /// `counter`
    Counter,
    /// `counter name`, with an index into [`Table::counters`](super::Table::counters).
    NamedCounter(usize),
    /// `limit rate`
    Limit(Limit),
    /// `limit name`, with an index into [`Table::limits`](super::Table::limits).
    NamedLimit(usize),
    /// `log`
    Log(Log),
    /// `tcp option maxseg size set`, which never raises the MSS. It ends the rule unless the packet
    /// is TCP.
    ClampMss(Mss),
    /// A verdict.
    Verdict(Verdict),
    /// `reject`
    Reject(Reject),
    /// `vmap`. It ends the rule if the map does not contain the key.
    VerdictMap {
        /// The operands, of which a concatenation has several.
        key: Vec<Operand>,
        /// An index into [`Table::sets`](super::Table::sets).
        map: usize,
    },
}

impl Step {
    /// Returns the operands that the step reads.
    pub fn key(&self) -> &[Operand] {
        match self {
            Self::Match(Match { key, .. }) | Self::VerdictMap { key, .. } => key,
            _ => &[],
        }
    }

    /// Returns the match `field == value`.
    pub fn is(field: Field, value: Value) -> Self {
        Self::Match(Match { key: vec![field.into()], is_negated: false, test: Test::Value(value) })
    }

    /// Returns the match `field & bits != 0`, which is the meaning of `ct state established,related`
    /// and of `tcp flags syn`.
    pub fn has_any(field: Field, bits: impl Into<u128>) -> Self {
        let key = vec![Operand { field, mask: bits.into() }];
        Self::Match(Match { key, is_negated: true, test: Test::Value(Value::exactly(0u8)) })
    }
}

/// A comparison of a packet's fields with a value or a set.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Match {
    /// The operands. Only a match with a set may have several, as a concatenation.
    pub key: Vec<Operand>,
    /// Whether the operator is `!=`. A match on an absent field fails in either case.
    pub is_negated: bool,
    /// The right side.
    pub test: Test,
}

/// The right side of a match.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Test {
    /// A value.
    Value(Value),
    /// An index into [`Table::sets`](super::Table::sets).
    Set(usize),
}

/// What happens to a packet after a rule.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Verdict {
    /// Ends this base chain. The packet goes on to the hook's next base chain.
    Accept,
    /// Drops the packet.
    Drop,
    /// Goes on with the rule's next step, or else with the next rule.
    Continue,
    /// Runs the chain with this index in [`Table::chains`](super::Table::chains), and then the next
    /// rule.
    Jump(usize),
    /// Runs the chain with this index in place of the rest of this chain.
    Goto(usize),
    /// Ends this chain. In a base chain, the policy applies.
    Return,
}

/// The answer to a rejected packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Reject {
    /// An ICMPv6 Destination Unreachable with this code (RFC 4443 §3.1). Plain `reject` is 4.
    Unreachable(u8),
    /// A TCP reset.
    TcpReset,
}

/// A token bucket, which all workers share. It ends the rule when it is empty.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limit {
    /// What is counted.
    pub unit: LimitUnit,
    /// The packets or bytes in each period. It is not 0.
    pub rate: u64,
    /// The period in seconds.
    pub period: u64,
    /// For packets, the bucket's size, where 0 means 5. For bytes, what it holds beyond `rate`.
    pub burst: u32,
    /// `rate over`: the rule ends unless the bucket is empty.
    pub is_over: bool,
}

/// What a limit counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LimitUnit {
    /// Packets.
    Packets,
    /// Bytes, with the IPv6 header.
    Bytes,
}

/// A `log` statement.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Log {
    /// The text before the packet's description.
    pub prefix: String,
    /// The level.
    pub level: LogLevel,
}

/// A level of syslog.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum LogLevel {
    /// `emerg`
    Emergency,
    /// `alert`
    Alert,
    /// `crit`
    Critical,
    /// `err`
    Error,
    /// `warn`
    #[default]
    Warning,
    /// `notice`
    Notice,
    /// `info`
    Info,
    /// `debug`
    Debug,
}

/// The value that an MSS option is lowered to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mss {
    /// A number of bytes.
    Fixed(u16),
    /// `rt mtu`: the smaller MTU of the routes to the packet's two addresses, less 60 bytes.
    RouteMtu,
}
