//! Translates the rules of the model into operations.

use std::{collections::HashMap, sync::Arc};

use super::{
    BaseChain, Block, Bucket, Chain, CompileError, Lookup, Operation, Program, Rule, Source,
    Verdict,
    index::{Index, MAX_RULES},
    plan::{MAX_SET_RANGES, Planner, linear_rules},
    validate::checked_names,
};
use crate::{
    Action, RuleId, Stage,
    lookup::{Intervals, Names, Tree, TupleSpace},
    model::{self, Field, Match, Operand, Policy, RuleSet, Step, Table, Test},
};

pub(crate) fn compile(rule_set: &RuleSet) -> Result<Program, CompileError> {
    let chains = || rule_set.tables.iter().flat_map(|it| &it.chains);
    let steps = || chains().flat_map(|it| &it.rules).flat_map(|it| &it.steps);
    let fields = || steps().flat_map(Step::key).map(|it| it.field);
    let is_ct = |it| matches!(it, Field::CtState | Field::CtStatus | Field::CtDirection);
    let mut program = Program {
        stages: Default::default(),
        chains: Vec::new(),
        names: Names::new(&checked_names(rule_set)?),
        buckets: Vec::new(),
        counters: chains().map(|it| it.rules.len() + 1).sum(),
        named_counters: Vec::new(),
        counter_statements: Vec::new(),
        needs_tracking: fields().any(is_ct),
    };
    let (mut next_id, mut set_ranges_left) = (0, MAX_SET_RANGES);
    for table in &rule_set.tables {
        let mut compiler = TableCompiler::new(table, &mut program, set_ranges_left);
        for chain in &table.chains {
            compiler.add_chain(chain, next_id);
            next_id += chain.rules.len() as u32 + 1;
        }
        set_ranges_left = compiler.planner.set_ranges_left;
    }
    for chains in &mut program.stages {
        chains.reverse();
        chains.sort_by_key(|it| (it.priority, !it.sequence));
    }
    Ok(program)
}

/// Adds the chains of one table to a program.
struct TableCompiler<'a> {
    table: &'a Table,
    program: &'a mut Program,
    planner: Planner<'a>,
    first_chain: usize,
    first_counter: usize,
    first_bucket: usize,
    /// The sets that are compiled so far, so that rules share them. A set's tree for a verdict map
    /// differs from that for a match.
    trees: HashMap<(usize, bool), Arc<Tree>>,
    tuples: HashMap<(usize, usize), Arc<TupleSpace>>,
    verdicts: HashMap<usize, Arc<[Verdict]>>,
}

impl<'a> TableCompiler<'a> {
    fn new(table: &'a Table, program: &'a mut Program, set_ranges_left: usize) -> Self {
        let (first_counter, first_bucket) = (program.counters, program.buckets.len());
        program.named_counters.push(first_counter as u32);
        program.counters += table.counters.len();
        // No rule uses a limit with a rate of 0.
        let usable = |&(_, it): &(_, model::Limit)| model::Limit { rate: it.rate.max(1), ..it };
        program.buckets.extend(table.limits.iter().map(usable).map(Bucket::new));
        Self {
            table,
            first_chain: program.chains.len(),
            first_counter,
            first_bucket,
            program,
            planner: Planner::new(table, set_ranges_left),
            trees: HashMap::new(),
            tuples: HashMap::new(),
            verdicts: HashMap::new(),
        }
    }

    fn add_chain(&mut self, chain: &model::Chain, first: u32) {
        if let Some(base) = chain.base {
            self.program.stages[Stage::of(base) as usize].push(BaseChain {
                chain: self.program.chains.len(),
                priority: base.priority,
                sequence: base.sequence,
                policy: if base.policy == Policy::Drop { Action::Drop } else { Action::Accept },
                policy_id: RuleId(first + chain.rules.len() as u32),
            });
        }
        let blocks = self.blocks(&chain.rules, first);
        self.program.chains.push(Chain { first: RuleId(first), blocks });
    }

    fn blocks(&mut self, rules: &[model::Rule], first: u32) -> Vec<Block> {
        let mut ids = (first..).map(RuleId);
        let (linear, indexed) = rules.split_at(linear_rules(rules));
        let head = linear.iter().zip(&mut ids).map(|(it, id)| self.rule(id, &it.steps, &[]));
        let mut blocks = vec![Block { rules: head.collect(), index: None }];
        for rules in indexed.chunks(MAX_RULES) {
            let plan = self.planner.plan(rules, &self.program.names);
            let rules = rules.iter().zip(&plan.covered_steps).zip(&mut ids);
            let rules: Vec<_> =
                rules.map(|((it, covered), id)| self.rule(id, &it.steps, covered)).collect();
            let actions = rules.iter().map(|rule| match rule.verdict {
                Verdict::Final(action) if rule.operations.is_empty() => Some(action),
                _ => None,
            });
            let index = Index::new(actions.collect(), &plan.operands);
            blocks.push(Block { rules, index: Some(index) });
        }
        blocks
    }

    /// Compiles a rule, without the steps whose indexes are in `omitted`.
    fn rule(&mut self, id: RuleId, steps: &[Step], omitted: &[usize]) -> Rule {
        let can_end_rule = |it: &Step| {
            use Step::*;
            !matches!(it, Counter | NamedCounter(_) | Log(_) | Verdict(_) | Reject(_))
        };
        let has_map = steps.iter().any(|it| matches!(it, Step::VerdictMap { .. }));
        let last_test =
            if has_map { Some(steps.len()) } else { steps.iter().rposition(can_end_rule) };
        let (mut operations, mut verdict) = (Vec::new(), Verdict::Continue);
        for (index, step) in steps.iter().enumerate().filter(|(it, _)| !omitted.contains(it)) {
            let is_reachable = verdict == Verdict::Continue;
            let operation = match step {
                // After the last test, a counter counts what the rule's own counter does, unless
                // a verdict map has taken some of the rule's packets.
                Step::Counter if is_reachable && last_test.is_none_or(|it| it < index) => {
                    self.program.counter_statements.push((id, id.0));
                    continue;
                }
                Step::Counter => {
                    let counter = self.program.counters as u32;
                    self.program.counters += 1;
                    self.program.counter_statements.push((id, counter));
                    Operation::Count(counter)
                }
                _ if !is_reachable => continue,
                Step::Verdict(it) => {
                    verdict = self.verdict(*it);
                    continue;
                }
                Step::Reject(it) => {
                    verdict = Verdict::Final(Action::Reject(*it));
                    continue;
                }
                Step::Match(it) => self.test(it),
                Step::Never => Operation::Never,
                Step::NamedCounter(it) => Operation::Count((self.first_counter + it) as u32),
                Step::Limit(it) => {
                    self.program.buckets.push(Bucket::new(*it));
                    Operation::Limit(self.program.buckets.len() as u32 - 1)
                }
                Step::NamedLimit(it) => Operation::Limit((self.first_bucket + it) as u32),
                Step::Log(it) => Operation::Log(it.clone()),
                Step::ClampMss(it) => Operation::ClampMss(*it),
                Step::VerdictMap { key, map } => self.map(key, *map),
            };
            operations.extend(is_reachable.then_some(operation));
        }
        Rule { id, operations: operations.into(), verdict }
    }

    fn verdict(&self, verdict: model::Verdict) -> Verdict {
        match verdict {
            model::Verdict::Accept => Verdict::Final(Action::Accept),
            model::Verdict::Drop => Verdict::Final(Action::Drop),
            model::Verdict::Continue => Verdict::Continue,
            model::Verdict::Jump(it) => Verdict::Jump((self.first_chain + it) as u32),
            model::Verdict::Goto(it) => Verdict::Goto((self.first_chain + it) as u32),
            model::Verdict::Return => Verdict::Return,
        }
    }

    fn test(&mut self, &Match { ref key, is_negated, ref test }: &Match) -> Operation {
        let range = match test {
            Test::Value(value) => self.program.names.range_of(value),
            Test::Set(set) => {
                return Operation::Contains { lookup: self.lookup(key, *set, false), is_negated };
            }
        };
        Operation::Compare {
            source: Source::of(key[0].field),
            mask: key[0].mask,
            range,
            is_negated,
        }
    }

    fn map(&mut self, key: &[Operand], index: usize) -> Operation {
        let map = &self.table.sets[index];
        if !self.verdicts.contains_key(&index) {
            let verdicts = map.elements.iter().map(|it| self.verdict(it.verdict)).collect();
            self.verdicts.insert(index, verdicts);
        }
        Operation::Map {
            lookup: self.lookup(key, index, true),
            verdicts: self.verdicts[&index].clone(),
            catch_all: map.catch_all.map(|it| self.verdict(it)),
        }
    }

    /// Returns a lookup that finds the index of a map's element, or some value for a set's element.
    fn lookup(&mut self, key: &[Operand], index: usize, is_map: bool) -> Lookup {
        let (set, names) = (&self.table.sets[index], &self.program.names);
        let has_all = !is_map && set.catch_all.is_some();
        let all = std::iter::repeat_n((0, u128::MAX), if has_all { key.len() } else { 0 });
        let ranges =
            set.elements.iter().flat_map(|it| &it.key).map(|it| names.range_of(it)).chain(all);
        if let [operand] = key {
            let values = (0..).map(|it| if is_map { it } else { 0 });
            let build = || Arc::new(Tree::new(&Intervals::new(ranges.zip(values))));
            let tree = self.trees.entry((index, is_map)).or_insert_with(build).clone();
            Lookup::Single { source: Source::of(operand.field), mask: operand.mask, tree }
        } else {
            let build = || Arc::new(TupleSpace::new(key.len(), ranges.collect()));
            let variant = key.len() * 2 + usize::from(has_all);
            let tuples = self.tuples.entry((index, variant)).or_insert_with(build).clone();
            Lookup::Concatenation { key: key.into(), tuples }
        }
    }
}
