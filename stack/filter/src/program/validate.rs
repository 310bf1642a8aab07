//! Refuses the rule sets that cannot be compiled, or that could keep a worker busy without end.

use std::collections::{BTreeSet, HashSet};

use thiserror::Error;

use crate::{
    lookup::MAX_OPERANDS,
    model::{Field, Limit, Location, Name, Operand, RuleSet, Step, Table, Test, Value, Verdict},
};

/// The most chains that a packet can be in at once, with the base chain. Linux has the same limit.
pub const MAX_DEPTH: usize = 16;
/// The most distinct interface names in a rule set.
pub const MAX_NAMES: usize = 30_000;
/// The most rules that a packet can meet in one base chain, if it takes every jump.
pub const MAX_RULES_PER_PACKET: u64 = 10_000_000;

/// Why a rule set was refused, and the rule that is at fault.
#[derive(Clone, Debug, Error, PartialEq, Eq)]
#[error("{location}: {problem}")]
pub struct CompileError {
    /// The rule's file and line.
    pub location: Location,
    /// What is wrong.
    pub problem: Problem,
}

/// What is wrong with a rule.
#[derive(Clone, Debug, Error, PartialEq, Eq)]
pub enum Problem {
    /// The rule jumps to this chain, which leads back to the rule.
    #[error("the jump to chain {0:?} makes a loop")]
    Loop(String),
    /// The rule jumps to this chain beyond [`MAX_DEPTH`].
    #[error("the jump to chain {0:?} nests chains more than {MAX_DEPTH} deep")]
    TooDeep(String),
    /// The rule jumps to this base chain.
    #[error("chain {0:?} has a hook, so no rule can jump to it")]
    JumpToBaseChain(String),
    /// See [`MAX_RULES_PER_PACKET`].
    #[error("with the jumps up to here, one packet could meet over {MAX_RULES_PER_PACKET} rules")]
    TooManyJumps,
    /// See [`MAX_NAMES`].
    #[error("the rules have more than {MAX_NAMES} different interface names")]
    TooManyNames,
    /// The rule does not meet the requirements of the [model](crate::model).
    #[error("the rule is malformed: {0}")]
    Malformed(&'static str),
}

/// Returns the error that compiling the rule set would return, in a fraction of the time.
pub fn validate(rule_set: &RuleSet) -> Result<(), CompileError> {
    checked_names(rule_set).map(drop)
}

/// Checks a rule set, and returns the distinct interface names in it.
pub(super) fn checked_names(rule_set: &RuleSet) -> Result<Vec<&Name>, CompileError> {
    let mut names = BTreeSet::new();
    for table in &rule_set.tables {
        let mut steps = Steps { table, names: &mut names, checked_sets: HashSet::new() };
        for rule in table.chains.iter().flat_map(|it| &it.rules) {
            let error = |problem| CompileError { location: rule.location.clone(), problem };
            rule.steps.iter().try_for_each(|it| steps.check(it)).map_err(error)?;
        }
        let mut jumps = Jumps {
            table,
            chains: vec![Visit::Unseen; table.chains.len()],
            maps: vec![None; table.sets.len()],
        };
        // Like Linux, this ignores the chains that no base chain leads to.
        for (index, _) in table.chains.iter().enumerate().filter(|(_, it)| it.base.is_some()) {
            jumps.visit(index, 1)?;
        }
    }
    Ok(names.into_iter().collect())
}

fn require(condition: bool, otherwise: &'static str) -> Result<(), Problem> {
    if condition { Ok(()) } else { Err(Problem::Malformed(otherwise)) }
}

/// Checks the steps of one table's rules.
struct Steps<'a, 'b> {
    table: &'a Table,
    names: &'b mut BTreeSet<&'a Name>,
    /// Each set that was checked, with the operands of the key that were interfaces.
    checked_sets: HashSet<(usize, Vec<bool>)>,
}

impl<'a> Steps<'a, '_> {
    fn check(&mut self, step: &'a Step) -> Result<(), Problem> {
        let check_limit = |it: &Limit| require(it.rate > 0, "its limit has a rate of 0");
        match step {
            Step::Match(it) => match &it.test {
                Test::Value(value) => {
                    check_key(&it.key)?;
                    self.check_values(&it.key, std::slice::from_ref(value))
                }
                Test::Set(set) => self.check_set(&it.key, *set),
            },
            Step::VerdictMap { key, map } => self.check_set(key, *map),
            Step::NamedCounter(it) => {
                require(*it < self.table.counters.len(), "its counter does not exist")
            }
            Step::NamedLimit(it) => match self.table.limits.get(*it) {
                Some((_, limit)) => check_limit(limit),
                None => Err(Problem::Malformed("its limit does not exist")),
            },
            Step::Limit(limit) => check_limit(limit),
            Step::Verdict(verdict) => self.check_verdict(*verdict),
            Step::Never | Step::Counter | Step::Log(_) | Step::ClampMss(_) | Step::Reject(_) => {
                Ok(())
            }
        }
    }

    fn check_set(&mut self, key: &[Operand], index: usize) -> Result<(), Problem> {
        check_key(key)?;
        let set = self.table.sets.get(index).ok_or(Problem::Malformed("its set does not exist"))?;
        let types = key.iter().map(|it| it.field.is_interface()).collect();
        if self.checked_sets.insert((index, types)) {
            for element in &set.elements {
                self.check_values(key, &element.key)?;
                self.check_verdict(element.verdict)?;
            }
        }
        set.catch_all.map_or(Ok(()), |it| self.check_verdict(it))
    }

    fn check_values(&mut self, key: &[Operand], values: &'a [Value]) -> Result<(), Problem> {
        require(key.len() == values.len(), "a key and its value differ in length")?;
        for (operand, value) in key.iter().zip(values) {
            let is_name = matches!(value, Value::Name(_));
            require(is_name == operand.field.is_interface(), "a value has the wrong type")?;
            if let Value::Name(name) = value {
                self.names.insert(name);
            }
        }
        if self.names.len() > MAX_NAMES { Err(Problem::TooManyNames) } else { Ok(()) }
    }

    fn check_verdict(&self, verdict: Verdict) -> Result<(), Problem> {
        let (Verdict::Jump(target) | Verdict::Goto(target)) = verdict else { return Ok(()) };
        match self.table.chains.get(target) {
            None => Err(Problem::Malformed("it jumps to a chain that does not exist")),
            Some(it) if it.base.is_some() => Err(Problem::JumpToBaseChain(it.name.clone())),
            Some(_) => Ok(()),
        }
    }
}

fn check_key(key: &[Operand]) -> Result<(), Problem> {
    require((1..=MAX_OPERANDS).contains(&key.len()), "a key must have from 1 to 16 fields")?;
    key.iter().try_for_each(|operand| match operand.field {
        Field::Network(span)
        | Field::Transport(span)
        | Field::Extension(_, span)
        | Field::TcpOption(_, span) => require(
            span.bits > 0 && span.offset % 8 + u16::from(span.bits) <= 128,
            "a field must have from 1 to 128 bits within 16 bytes",
        ),
        _ => Ok(()),
    })
}

/// The most that a packet can do from some point on.
#[derive(Clone, Copy, Default)]
struct Extent {
    /// The chains that it is in at once.
    depth: usize,
    /// The rules that it meets.
    rules: u64,
}

#[derive(Clone, Copy)]
enum Visit {
    Unseen,
    Open,
    Done(Extent),
}

/// A depth-first search of one table's jumps. It searches a chain or a map again only if that is
/// certain to end in an error, to find the rule at fault.
struct Jumps<'a> {
    table: &'a Table,
    chains: Vec<Visit>,
    maps: Vec<Option<Extent>>,
}

impl Jumps<'_> {
    /// Searches a chain that is the `depth`th one that a packet is in.
    fn visit(&mut self, chain: usize, depth: usize) -> Result<Extent, CompileError> {
        self.chains[chain] = Visit::Open;
        let mut extent = Extent { depth: 1, rules: 0 };
        for rule in &self.table.chains[chain].rules {
            extent.rules += 1;
            for step in &rule.steps {
                let below = match *step {
                    Step::Verdict(verdict) => self.follow(verdict, depth, &rule.location)?,
                    Step::VerdictMap { map, .. } => self.follow_map(map, depth, &rule.location)?,
                    _ => continue,
                };
                extent.depth = extent.depth.max(below.depth + 1);
                extent.rules += below.rules;
            }
            if extent.rules > MAX_RULES_PER_PACKET {
                let location = rule.location.clone();
                return Err(CompileError { location, problem: Problem::TooManyJumps });
            }
        }
        self.chains[chain] = Visit::Done(extent);
        Ok(extent)
    }

    fn follow_map(
        &mut self,
        map: usize,
        depth: usize,
        at: &Location,
    ) -> Result<Extent, CompileError> {
        if let Some(extent) = self.maps[map].filter(|it| depth + it.depth <= MAX_DEPTH) {
            return Ok(extent);
        }
        let (set, mut most) = (&self.table.sets[map], Extent::default());
        for verdict in set.elements.iter().map(|it| it.verdict).chain(set.catch_all) {
            let below = self.follow(verdict, depth, at)?;
            most =
                Extent { depth: most.depth.max(below.depth), rules: most.rules.max(below.rules) };
        }
        self.maps[map] = Some(most);
        Ok(most)
    }

    fn follow(
        &mut self,
        verdict: Verdict,
        depth: usize,
        at: &Location,
    ) -> Result<Extent, CompileError> {
        let (Verdict::Jump(target) | Verdict::Goto(target)) = verdict else {
            return Ok(Extent::default());
        };
        let problem = match self.chains[target] {
            Visit::Open => Problem::Loop,
            _ if depth == MAX_DEPTH => Problem::TooDeep,
            Visit::Done(extent) if depth + extent.depth <= MAX_DEPTH => return Ok(extent),
            _ => return self.visit(target, depth + 1),
        };
        let problem = problem(self.table.chains[target].name.clone());
        Err(CompileError { location: at.clone(), problem })
    }
}
