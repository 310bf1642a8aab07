//! The bit-vector classifier of a block of rules (Lakshman and Stiliadis, 1998).
//!
//! Each indexed field is a *dimension*. It maps the field's value to a *row*, which has a bit for
//! each rule that the value does not rule out. The AND of a packet's rows holds its *candidates*.
//!
//! Each row also has a *summary*, with one bit for each group of similar rules (Baboescu and Varghese,
//! 2001). If the AND of a packet's summaries is 0, its rows need not be read.

use std::{collections::HashMap, rc::Rc};

use super::{
    Source,
    groups::{GROUPS, group},
};
use crate::{
    Action,
    lookup::{Intervals, Range, Table, Tree},
    model::Operand,
};

/// The most rules in a block. A longer chain has several, so memory grows linearly with the rules.
pub(crate) const MAX_RULES: usize = 1024;
/// The most fields that one block indexes.
pub(crate) const MAX_DIMENSIONS: usize = 16;
/// The number of rules in a chunk.
pub(crate) const CHUNK_RULES: usize = 256;

/// A part of a row, as wide as an AVX2 register.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[repr(align(32))]
pub(crate) struct Chunk(pub [u64; 4]);

/// A row of the greatest width. A narrower one uses the first chunks.
pub(crate) type Row = [Chunk; MAX_RULES / CHUNK_RULES];

/// The values of an operand without which a rule does nothing.
#[derive(Clone)]
pub(super) struct Constraint {
    /// The rule's place in its block.
    pub rule: usize,
    /// Ranges that do not overlap.
    pub ranges: Rc<[Range]>,
    /// Whether the operand must be outside the ranges.
    pub is_negated: bool,
}

/// Finds the candidates among the rules of a block.
pub(crate) struct Index {
    /// The number of chunks in a row: 1, 2 or 4.
    pub width: usize,
    /// The rows of all dimensions, from the chunk `start` on, which is the start of a cache line.
    chunks: Box<[Chunk]>,
    start: usize,
    /// The bits of all rules.
    pub all: Row,
    pub dimensions: Vec<Dimension>,
    /// For each rule, its verdict if that is final and the dimensions cover all of its other steps.
    pub actions: Box<[Option<Action>]>,
}

/// One indexed operand.
pub(crate) struct Dimension {
    pub operand: Operand,
    pub source: Source,
    /// Maps a value to its row, counted from `first_row`. An absent field has row 0.
    pub map: Map,
    pub first_row: u32,
    /// For each row, the groups that have a rule in it.
    pub summaries: Box<[u64]>,
    /// The groups that have a rule in `constrained`.
    pub constrained_groups: u64,
    /// The rules with a constraint on the operand.
    pub constrained: Row,
    /// Those of them whose constraint is not negated.
    pub positive: Row,
}

/// The structure that a dimension's values are looked up in.
pub(crate) enum Map {
    Table(Table),
    Tree(Tree),
}

impl Index {
    /// Takes the constraints on each operand, of which a rule may have one.
    pub(super) fn new(
        actions: Box<[Option<Action>]>,
        operands: &[(Operand, Vec<Constraint>)],
    ) -> Self {
        let width = actions.len().div_ceil(CHUNK_RULES).next_power_of_two();
        let all = row_of(0..actions.len());
        let (groups, mut rows) = (group(actions.len(), operands), Vec::new());
        let dimension = |(operand, constraints): &(_, Vec<_>)| {
            Dimension::new(*operand, constraints, &groups, width, &mut rows)
        };
        let dimensions = operands.iter().map(dimension).collect();
        let mut chunks: Box<[Chunk]> = vec![Chunk::default(); rows.len() + 1].into();
        let start = chunks.as_ptr().addr() / size_of::<Chunk>() % 2;
        chunks[start..][..rows.len()].copy_from_slice(&rows);
        Self { width, chunks, start, all, dimensions, actions }
    }

    /// Returns the rows. `WIDTH` must be [`Self::width`].
    #[inline(always)]
    pub fn rows<const WIDTH: usize>(&self) -> &[[Chunk; WIDTH]] {
        self.chunks[self.start..].as_chunks().0
    }
}

impl Dimension {
    /// Sweeps over the operand's values, and adds each distinct row to `chunks`.
    fn new(
        operand: Operand,
        constraints: &[Constraint],
        groups: &[u8],
        width: usize,
        chunks: &mut Vec<Chunk>,
    ) -> Self {
        let first_row = (chunks.len() / width) as u32;
        let (mut numbers, mut summaries) = (HashMap::new(), Vec::new());
        let mut number_of = |sweep: &Sweep| {
            *numbers.entry(sweep.row).or_insert_with(|| {
                chunks.extend(&sweep.row[..width]);
                summaries.push(sweep.summary());
                summaries.len() as u32 - 1
            })
        };
        let mut sweep = Sweep { row: Row::default(), members: [0; GROUPS], groups };
        (0..groups.len()).chain(constraints.iter().map(|it| it.rule)).for_each(|it| sweep.flip(it));
        number_of(&sweep);
        // The values at which a rule's bit changes.
        let mut changes = vec![(0, None)];
        for &Constraint { rule, ref ranges, is_negated } in constraints {
            changes.extend(is_negated.then_some((0, Some(rule))));
            for &(low, high) in ranges.iter() {
                changes.push((low, Some(rule)));
                changes.extend((high < operand.field.max()).then(|| (high + 1, Some(rule))));
            }
        }
        changes.sort_unstable_by_key(|&(value, _)| value);
        let mut intervals = Intervals(Vec::new());
        for changes in changes.chunk_by(|a, b| a.0 == b.0) {
            changes.iter().filter_map(|it| it.1).for_each(|rule| sweep.flip(rule));
            intervals.push(changes[0].0, number_of(&sweep));
        }
        let source = Source::of(operand.field);
        let is_narrow = matches!(source, Source::Narrow(_) | Source::Interface(_));
        let table = is_narrow.then(|| Table::new(&intervals)).flatten();
        Self {
            operand,
            source,
            map: table.map_or_else(|| Map::Tree(Tree::new(&intervals)), Map::Table),
            first_row,
            summaries: summaries.into(),
            constrained_groups: constraints.iter().fold(0, |all, it| all | 1 << groups[it.rule]),
            constrained: row_of(constraints.iter().map(|it| it.rule)),
            positive: row_of(constraints.iter().filter(|it| !it.is_negated).map(|it| it.rule)),
        }
    }
}

/// The current row of a sweep, with the number of each group's rules in it.
struct Sweep<'a> {
    row: Row,
    members: [u16; GROUPS],
    groups: &'a [u8],
}

impl Sweep<'_> {
    fn flip(&mut self, rule: usize) {
        let members = &mut self.members[usize::from(self.groups[rule])];
        *members = if flip(&mut self.row, rule) { *members + 1 } else { *members - 1 };
    }

    fn summary(&self) -> u64 {
        self.members.iter().rev().fold(0, |summary, &it| summary << 1 | u64::from(it > 0))
    }
}

fn row_of(rules: impl Iterator<Item = usize>) -> Row {
    let mut row = Row::default();
    rules.for_each(|rule| _ = flip(&mut row, rule));
    row
}

/// Inverts a rule's bit, and returns whether it is now set.
fn flip(row: &mut Row, rule: usize) -> bool {
    let (word, bit) = (&mut row[rule / CHUNK_RULES].0[rule / 64 % 4], 1 << (rule % 64));
    *word ^= bit;
    *word & bit != 0
}
