//! Finds each packet's first candidate in a block's index.

use std::array;

use super::{
    Batch, Instructions, PacketSet,
    columns::{Column, Columns},
};
use crate::{
    lookup::{BATCH, Keys, Table, Tree},
    program::{
        ABSENT, Source,
        index::{Chunk, Dimension, Index, MAX_DIMENSIONS, Map, Row},
    },
};

/// The rows of a set of packets in one index.
///
/// A dimension is *uniform* if all the packets have the same row in it, and otherwise *varying*.
pub(super) struct Classification<'a> {
    index: &'a Index,
    packets: PacketSet,
    instructions: Instructions,
    /// The rules that can be a candidate of any packet. It includes the uniform dimensions.
    common: Row,
    /// The rules that no varying dimension constrains.
    unconstrained: Row,
    /// The packets whose summaries leave room for a candidate that is not in `unconstrained`.
    pub individual: PacketSet,
    /// Each packet's row in each of the `varying` dimensions.
    rows: [Column<u16>; MAX_DIMENSIONS],
    first_rows: [u32; MAX_DIMENSIONS],
    varying: usize,
}

/// The result of looking up one dimension.
enum Found {
    /// Every packet has this row, or these two for the two names of its interface.
    Uniform([u32; 2]),
    /// Each packet's row is in the column.
    Varying,
    /// The interfaces differ, and one has two names that the rules distinguish.
    Ambiguous,
}

impl<'a> Classification<'a> {
    #[inline(always)]
    pub fn new(index: &'a Index, packets: PacketSet, instructions: Instructions) -> Self {
        Self {
            index,
            packets,
            instructions,
            common: index.all,
            unconstrained: index.all,
            individual: PacketSet::EMPTY,
            rows: [[0; BATCH]; MAX_DIMENSIONS],
            first_rows: [0; MAX_DIMENSIONS],
            varying: 0,
        }
    }

    /// Looks up the packets' rows. Returns `false` if the packets must first be grouped by
    /// interface, because one of several interfaces has two names that the rules distinguish.
    pub fn look_up(&mut self, batch: &mut Batch) -> bool {
        self.instructions.run(
            #[inline(always)]
            |_| match self.index.width {
                1 => self.look_up_rows::<1>(batch),
                2 => self.look_up_rows::<2>(batch),
                _ => self.look_up_rows::<4>(batch),
            },
        )
    }

    /// Writes the first candidate of each of `packets` to `candidates`, by packet index. Returns that
    /// of the packets that are not [`Self::individual`]. A number beyond the rules stands for none.
    pub fn find_candidates(&self, packets: PacketSet, candidates: &mut Column<u16>) -> u16 {
        self.instructions.run(
            #[inline(always)]
            |it| match self.index.width {
                1 => self.intersect::<1>(it, packets, candidates),
                2 => self.intersect::<2>(it, packets, candidates),
                _ => self.intersect::<4>(it, packets, candidates),
            },
        )
    }

    /// Removes the rules up to and including `rule` from the candidates of all packets.
    pub fn pass(&mut self, rule: usize) {
        let words = self.common.iter_mut().flat_map(|it| &mut it.0);
        for (first, word) in (0..=rule).step_by(64).zip(words) {
            *word &= u64::MAX.checked_shl((rule + 1 - first) as u32).unwrap_or(0);
        }
    }

    #[inline(always)]
    fn look_up_rows<const WIDTH: usize>(&mut self, batch: &mut Batch) -> bool {
        let mut columns = Columns::EMPTY;
        columns.fill(batch, self.packets);
        let (count, mut column) = (columns.count.min(BATCH), [0; BATCH]);
        let (mut summaries, mut common_summary, mut constrained_groups) =
            ([u64::MAX; BATCH], u64::MAX, 0);
        for dimension in &self.index.dimensions {
            let relevant = combine(self.common, &dimension.constrained[..WIDTH], |a, b| a & b);
            if relevant[..WIDTH].iter().flat_map(|it| it.0).fold(0, |any, it| any | it) == 0 {
                continue;
            }
            let rows = &self.index.rows::<WIDTH>()[dimension.first_row as usize..];
            let found = match &dimension.map {
                Map::Table(table) => {
                    self.search_table(dimension, table, batch, &columns, &mut column)
                }
                Map::Tree(tree) => self.search_tree(dimension, tree, batch, &columns, &mut column),
            };
            let possible = match found {
                Found::Ambiguous => return false,
                Found::Uniform(numbers) => {
                    let [name, device] = numbers.map(|it| it as usize);
                    common_summary &= dimension.summaries[name] | dimension.summaries[device];
                    for_both_names(dimension, &rows[name], &rows[device])
                }
                Found::Varying => {
                    for (summary, &row) in summaries.iter_mut().zip(&column[..count]) {
                        *summary &= dimension.summaries[row as usize];
                    }
                    constrained_groups |= dimension.constrained_groups;
                    self.add_varying::<WIDTH>(dimension, &column);
                    // A few rows, such as those of TCP and UDP, can together rule out many rules.
                    if dimension.summaries.len() > u32::BITS as usize {
                        continue;
                    }
                    let seen =
                        column[..count].iter().fold(0u32, |seen, it| seen | 1 << (it % u32::BITS));
                    let mut any = [Chunk::default(); WIDTH];
                    for row in PacketSet::from_bits(seen.into()) {
                        any = combine(any, &rows[row], |a, b| a | b);
                    }
                    any
                }
            };
            self.common = combine(self.common, &possible, |a, b| a & b);
        }
        let (groups, mut individual) = (common_summary & constrained_groups, PacketSet::EMPTY);
        for (index, summary) in self.packets.zip(&summaries) {
            individual.insert_if(index, summary & groups != 0);
        }
        self.individual = individual;
        true
    }

    #[inline(always)]
    fn add_varying<const WIDTH: usize>(&mut self, dimension: &Dimension, column: &Column) {
        self.rows[self.varying].iter_mut().zip(column).for_each(|(row, it)| *row = *it as u16);
        self.first_rows[self.varying] = dimension.first_row;
        self.varying += 1;
        self.unconstrained =
            combine(self.unconstrained, &dimension.constrained[..WIDTH], |a, b| a & !b);
    }

    #[inline(always)]
    fn search_table(
        &self,
        &Dimension { operand, source, .. }: &Dimension,
        table: &Table,
        batch: &mut Batch,
        columns: &Columns,
        column: &mut Column,
    ) -> Found {
        let mut count = 1;
        if let Some(value) = columns.shared(operand.field) {
            column[0] = value;
        } else {
            if !columns.extract(operand.field, column) {
                batch.read_column(source, self.packets, column);
            }
            count = if is_uniform(&column[..columns.count]) { 1 } else { columns.count };
        }
        let values = &mut column[..count];
        if let Source::Interface(_) = source {
            let mut has_two_names = false;
            for value in values.iter_mut() {
                *value = batch.names.positions(*value as u16);
                has_two_names |= *value >> 16 != *value & 0xffff;
            }
            match *values {
                [both] => return Found::Uniform([table.get(both & 0xffff), table.get(both >> 16)]),
                _ if has_two_names => return Found::Ambiguous,
                _ => values.iter_mut().for_each(|it| *it &= 0xffff),
            }
        } else if operand.mask != u128::MAX {
            values.iter_mut().filter(|it| **it != ABSENT).for_each(|it| *it &= operand.mask as u32);
        }
        table.replace(values);
        Found::of(values)
    }

    #[inline(always)]
    fn search_tree(
        &self,
        &Dimension { operand, source, .. }: &Dimension,
        tree: &Tree,
        batch: &mut Batch,
        columns: &Columns,
        column: &mut Column,
    ) -> Found {
        let rows = &mut column[..columns.count];
        if let Some(keys) = columns.addresses(operand.field).filter(|_| operand.mask == u128::MAX) {
            tree.search(keys, rows);
        } else {
            let mut keys = Keys::default();
            let present = batch.gather(source, operand.mask, self.packets, &mut keys);
            tree.look_up(&mut keys, present.len());
            for (row, index) in rows.iter_mut().zip(self.packets) {
                *row = if present.contains(index) { keys.values[present.rank(index)] } else { 0 };
            }
        }
        Found::of(rows)
    }

    #[inline(always)]
    fn intersect<const WIDTH: usize>(
        &self,
        instructions: Instructions,
        packets: PacketSet,
        candidates: &mut Column<u16>,
    ) -> u16 {
        let (rows, columns) = (self.index.rows::<WIDTH>(), &self.rows[..self.varying]);
        let common: [Chunk; WIDTH] = array::from_fn(|it| self.common[it]);
        for index in packets {
            let place = self.packets.rank(index) % BATCH;
            let numbers = columns.iter().zip(&self.first_rows);
            let rows = numbers.map(|(it, first)| &rows[*first as usize + usize::from(it[place])]);
            candidates[index] = instructions.first_common_bit(&common, rows);
        }
        instructions.first_common_bit(&common, self.unconstrained.first_chunk().into_iter())
    }
}

impl Found {
    #[inline(always)]
    fn of(rows: &[u32]) -> Self {
        if is_uniform(rows) { Self::Uniform([rows[0]; 2]) } else { Self::Varying }
    }
}

/// Returns the row of an interface with two names. A rule matches it if it matches either name, and
/// a negated rule only if it matches both.
#[inline(always)]
fn for_both_names<const WIDTH: usize>(
    dimension: &Dimension,
    name: &[Chunk; WIDTH],
    device: &[Chunk; WIDTH],
) -> [Chunk; WIDTH] {
    if std::ptr::eq(name, device) {
        return *name;
    }
    let (either, both) =
        (combine(*name, device, |a, b| a | b), combine(*name, device, |a, b| a & b));
    combine(combine(either, &dimension.positive, |a, b| a & b), &both, |a, b| a | b)
}

#[inline(always)]
fn is_uniform(values: &[u32]) -> bool {
    let first = values[0];
    first == values[values.len() - 1] && values.iter().fold(0, |any, it| any | it ^ first) == 0
}

/// Applies a bitwise operation to the chunks that both rows have.
#[inline(always)]
fn combine<const WIDTH: usize>(
    mut row: [Chunk; WIDTH],
    other: &[Chunk],
    operation: impl Fn(u64, u64) -> u64,
) -> [Chunk; WIDTH] {
    for (chunk, other) in row.iter_mut().zip(other) {
        for (word, other) in chunk.0.iter_mut().zip(other.0) {
            *word = operation(*word, other);
        }
    }
    row
}
