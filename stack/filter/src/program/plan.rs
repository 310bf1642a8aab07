//! Decides which rules and which of their matches are indexed.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, HashMap},
    rc::Rc,
};

use super::index::{Constraint, MAX_DIMENSIONS};
use crate::{
    lookup::{Intervals, MISS, Names, Range},
    model::{Field, Operand, Rule, Step, Table, Test, Value, Verdict},
};

/// Up to this many rules cost less one after the other than with an index.
const MAX_LINEAR_RULES: usize = 5;
/// A rule on the connection's state runs before the index if it is among this many first rules.
const MAX_HEAD_RULES: usize = 8;
/// A larger set is not copied into an index. Its rule looks it up when the rule is a candidate.
const MAX_SET_ELEMENTS: usize = 256;
/// Each range adds up to two rows, and a dimension's rows are numbered with 16 bits.
const MAX_DIMENSION_RANGES: usize = 30_000;
/// The ranges of sets in all the indexes of a rule set. This bounds their memory to about 150 MB.
pub(super) const MAX_SET_RANGES: usize = 500_000;

/// Returns the number of rules at the start of a chain that run without an index.
///
/// Most packets are decided by an early `ct state established accept`, or by a chain with such a
/// rule that every packet jumps to. They then pay nothing for the rest of the chain.
pub(super) fn linear_rules(rules: &[Rule]) -> usize {
    let is_shortcut = |rule: &Rule| {
        let mut operands = rule.steps.iter().flat_map(Step::key).peekable();
        match operands.peek() {
            Some(_) => operands.all(|it| it.field == Field::CtState),
            None => matches!(rule.steps.last(), Some(Step::Verdict(Verdict::Jump(_)))),
        }
    };
    let head = rules.iter().take(MAX_HEAD_RULES).rposition(is_shortcut).map_or(0, |it| it + 1);
    if rules.len() - head <= MAX_LINEAR_RULES { rules.len() } else { head }
}

/// What the index of a block holds.
pub(super) struct Plan {
    /// The constraints of each dimension, in the order in which the dimensions are looked up.
    pub operands: Vec<(Operand, Vec<Constraint>)>,
    /// For each rule, the steps that every candidate is known to pass.
    pub covered_steps: Vec<Vec<usize>>,
}

/// Plans the blocks of one table.
pub(super) struct Planner<'a> {
    table: &'a Table,
    /// What is left of [`MAX_SET_RANGES`].
    pub set_ranges_left: usize,
    /// The ranges of each set at each place of its key.
    projections: HashMap<(usize, usize), Rc<[Range]>>,
}

/// A constraint, with its step if it is equivalent to that step.
type Candidate = (Constraint, Option<usize>);

impl<'a> Planner<'a> {
    pub fn new(table: &'a Table, set_ranges_left: usize) -> Self {
        Self { table, set_ranges_left, projections: HashMap::new() }
    }

    pub fn plan(&mut self, rules: &[Rule], names: &Names) -> Plan {
        let mut operands = BTreeMap::<Operand, Vec<Candidate>>::new();
        for (place, rule) in rules.iter().enumerate() {
            for (operand, candidate) in self.constraints(place, rule, names) {
                let list = operands.entry(operand).or_default();
                if list.last().is_none_or(|(it, _)| it.rule != place) {
                    list.push(candidate);
                }
            }
        }
        let mut operands: Vec<_> = operands.into_iter().collect();
        operands.sort_by_key(|(_, it)| Reverse(it.len()));
        operands.truncate(MAX_DIMENSIONS);
        // The fields that a batch often has in common come first, as they can make others needless.
        operands.sort_by_key(|(it, _)| {
            (!it.field.is_interface(), it.field != Field::Protocol, it.field.max())
        });
        let mut plan = Plan { operands: Vec::new(), covered_steps: vec![Vec::new(); rules.len()] };
        for (operand, mut candidates) in operands {
            candidates.sort_by_key(|(it, _)| it.ranges.len());
            let (mut constraints, mut room) = (Vec::new(), MAX_DIMENSION_RANGES);
            for (constraint, step) in candidates {
                let count = constraint.ranges.len();
                let of_set = if count > 1 { count } else { 0 };
                if count > room || of_set > self.set_ranges_left {
                    break;
                }
                room -= count;
                self.set_ranges_left -= of_set;
                plan.covered_steps[constraint.rule].extend(step);
                constraints.push(constraint);
            }
            plan.operands.push((operand, constraints));
        }
        plan
    }

    /// Returns the constraints of the matches that precede every side effect of a rule.
    fn constraints(
        &mut self,
        place: usize,
        rule: &Rule,
        names: &Names,
    ) -> Vec<(Operand, Candidate)> {
        let mut found = Vec::new();
        let mut add = |operand, ranges, is_negated, step| {
            let constraint = Constraint { rule: place, ranges, is_negated };
            found.extend(normalize(operand, constraint).map(|(operand, it)| (operand, (it, step))));
        };
        for (index, step) in rule.steps.iter().enumerate() {
            let (key, set, is_negated) = match step {
                Step::Match(it) => match &it.test {
                    Test::Value(value) => {
                        add(it.key[0], merge([value], names), it.is_negated, Some(index));
                        continue;
                    }
                    Test::Set(set) => (&it.key, *set, it.is_negated),
                },
                Step::VerdictMap { key, map } => (key, *map, false),
                _ => break,
            };
            let is_match = matches!(step, Step::Match(_));
            let step = (is_match && key.len() == 1).then_some(index);
            // A concatenation and a verdict map still need their own lookup, but only for the
            // packets whose every operand is in some element.
            if step.is_some() || !is_negated {
                for (at, &operand) in key.iter().enumerate() {
                    if let Some(ranges) = self.project(set, at, names) {
                        add(operand, ranges, is_negated, step);
                    }
                }
            }
            if !is_match {
                break;
            }
        }
        found
    }

    /// Returns the values that a small set has at one place of its key.
    fn project(&mut self, index: usize, at: usize, names: &Names) -> Option<Rc<[Range]>> {
        let set = &self.table.sets[index];
        let is_small = set.elements.len() <= MAX_SET_ELEMENTS && set.catch_all.is_none();
        let project = || merge(set.elements.iter().map(|it| &it.key[at]), names);
        is_small.then(|| self.projections.entry((index, at)).or_insert_with(project).clone())
    }
}

/// Returns the union of some values as sorted ranges that do not touch.
fn merge<'a>(values: impl IntoIterator<Item = &'a Value>, names: &Names) -> Rc<[Range]> {
    let intervals = Intervals::new(values.into_iter().map(|it| (names.range_of(it), 0))).0;
    let ends = intervals.iter().skip(1).map(|it| it.0 - 1).chain([u128::MAX]);
    let ranges = intervals.iter().zip(ends).filter(|(it, _)| it.1 != MISS);
    ranges.map(|(it, end)| (it.0, end)).collect()
}

/// Rewrites a constraint so that equivalent operands are equal. Returns `None` for a field that is
/// costly to read or that a rule can change.
fn normalize(
    Operand { field, mask }: Operand,
    mut it: Constraint,
) -> Option<(Operand, Constraint)> {
    if matches!(field, Field::Fib(_) | Field::TcpOption(..)) {
        return None;
    }
    if field.is_interface() || mask & field.max() == field.max() {
        return Some((field.into(), it));
    }
    if field.max() > 0xff {
        return Some((Operand { field, mask }, it));
    }
    // All the masks of one byte, such as those of the TCP flags, share a dimension.
    let mut ranges: Vec<Range> = Vec::new();
    let is_inside =
        |value: &u128| it.ranges.iter().any(|it| (it.0..=it.1).contains(&(value & mask)));
    for value in (0..=field.max()).filter(is_inside) {
        match ranges.last_mut() {
            Some((_, high)) if *high + 1 == value => *high = value,
            _ => ranges.push((value, value)),
        }
    }
    it.ranges = ranges.into();
    Some((field.into(), it))
}
