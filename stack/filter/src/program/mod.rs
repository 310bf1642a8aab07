//! The compiled form of a rule set, and the compiler.

mod bucket;
mod compile;
mod groups;
pub(crate) mod index;
mod plan;
mod source;
mod validate;

use std::sync::Arc;

pub(crate) use bucket::Bucket;
pub(crate) use compile::compile;
pub(crate) use source::{ABSENT, Narrow, Source};
pub use validate::{CompileError, MAX_DEPTH, MAX_NAMES, MAX_RULES_PER_PACKET, Problem, validate};

use crate::{
    Action, RuleId, Stage,
    lookup::{Names, Range, Tree, TupleSpace},
    model::{Log, Mss, Operand},
};

/// A compiled rule set. The chains of all tables are in one list, as are the counters and limits.
pub(crate) struct Program {
    /// The base chains of each stage, in the order in which they run.
    pub stages: [Vec<BaseChain>; Stage::ALL.len()],
    pub chains: Vec<Chain>,
    pub names: Names,
    pub buckets: Vec<Bucket>,
    /// The number of counters. A rule's or a policy's ID is also the index of its counter.
    pub counters: usize,
    /// The first named counter of each table.
    pub named_counters: Vec<u32>,
    /// The counter of each `counter` statement, with its rule, in the order of the rule set.
    pub counter_statements: Vec<(RuleId, u32)>,
    pub needs_tracking: bool,
}

/// A chain as a hook runs it.
pub(crate) struct BaseChain {
    pub chain: usize,
    pub priority: i32,
    pub sequence: u32,
    pub policy: Action,
    pub policy_id: RuleId,
}

/// A compiled chain.
pub(crate) struct Chain {
    /// The ID of the first rule. The IDs of the other rules follow, and then that of the policy.
    pub first: RuleId,
    pub blocks: Vec<Block>,
}

/// Consecutive rules of a chain.
pub(crate) struct Block {
    /// With an index, a rule lacks the matches that the index covers.
    pub rules: Vec<Rule>,
    /// Without an index, every packet goes through the rules one after the other.
    pub index: Option<index::Index>,
}

/// A compiled rule: operations that each pass some of the packets on, and a verdict for the rest.
pub(crate) struct Rule {
    pub id: RuleId,
    pub operations: Box<[Operation]>,
    pub verdict: Verdict,
}

/// A match or a statement.
pub(crate) enum Operation {
    /// Passes the packets whose masked field is in the range, or else those where it is outside.
    Compare {
        source: Source,
        mask: u128,
        range: Range,
        is_negated: bool,
    },
    /// Passes the packets whose key is in the set, or else those whose key is not.
    Contains {
        lookup: Lookup,
        is_negated: bool,
    },
    /// Passes no packet.
    Never,
    /// Adds to the counter with this index.
    Count(u32),
    /// Passes the packets that the bucket with this index admits.
    Limit(u32),
    Log(Log),
    ClampMss(Mss),
    /// Applies the verdicts of a map, and passes the packets whose verdict is to continue.
    Map {
        lookup: Lookup,
        verdicts: Arc<[Verdict]>,
        catch_all: Option<Verdict>,
    },
}

/// A key, and the structure that finds its element in a set.
pub(crate) enum Lookup {
    Single { source: Source, mask: u128, tree: Arc<Tree> },
    Concatenation { key: Box<[Operand]>, tuples: Arc<TupleSpace> },
}

/// A verdict, with chains as indexes into [`Program::chains`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Final(Action),
    Continue,
    Jump(u32),
    Goto(u32),
    Return,
}
