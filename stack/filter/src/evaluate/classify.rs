//! Finds each packet's first candidate in a block's index.

use std::array;

use super::{
    Batch, Instructions, PacketSet,
    columns::{Column, Columns},
};
use crate::{
    lookup::{BATCH, Keys},
    program::{
        ABSENT, Source,
        index::{Chunk, Dimension, Index, MAX_DIMENSIONS, Map, Row},
    },
};

/// The rows of a set of packets in one index.
pub(super) struct Classification<'a> {
    index: &'a Index,
    packets: PacketSet,
    instructions: Instructions,
    /// The rules that can be a candidate of any packet. It includes the dimensions in which all the
    /// packets have the same row.
    common: Row,
    /// Each packet's row in the other dimensions, of which there are `varying`.
    rows: [Column; MAX_DIMENSIONS],
    varying: usize,
}

impl<'a> Classification<'a> {
    #[inline(always)]
    pub fn new(index: &'a Index, packets: PacketSet, instructions: Instructions) -> Self {
        let rows = [[0; BATCH]; MAX_DIMENSIONS];
        Self { index, packets, instructions, common: index.all, rows, varying: 0 }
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

    /// Writes the first candidate of some of the packets to `candidates`, by packet index. A packet
    /// without one gets a number beyond the block's rules.
    pub fn find_candidates(&self, packets: PacketSet, candidates: &mut Column<u16>) {
        self.instructions.run(
            #[inline(always)]
            |it| match self.index.width {
                1 => self.intersect::<1>(it, packets, candidates),
                2 => self.intersect::<2>(it, packets, candidates),
                _ => self.intersect::<4>(it, packets, candidates),
            },
        );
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
        let count = columns.count;
        for dimension in &self.index.dimensions {
            let relevant = combine(self.common, &dimension.constrained[..WIDTH], |a, b| a & b);
            if relevant[..WIDTH].iter().all(|it| *it == Chunk::default()) {
                continue;
            }
            let rows = &self.index.rows::<WIDTH>()[dimension.first_row as usize..];
            let column = &mut self.rows[self.varying];
            let is_uniform = match &dimension.map {
                Map::Table(table) => {
                    read_narrow(dimension, batch, self.packets, &columns, column);
                    let is_uniform = is_uniform(&column[..count]);
                    let values = &mut column[..if is_uniform { 1 } else { count }];
                    if let Source::Interface(_) = dimension.source {
                        let mut has_two_names = false;
                        for value in values.iter_mut() {
                            *value = batch.names.positions(*value as u16);
                            has_two_names |= *value >> 16 != *value & 0xffff;
                        }
                        if has_two_names && !is_uniform {
                            return false;
                        } else if has_two_names {
                            let [name, device] = [values[0] & 0xffff, values[0] >> 16];
                            let [name, device] =
                                [name, device].map(|it| &rows[table.get(it) as usize]);
                            let row = for_both_names(dimension, name, device);
                            self.common = combine(self.common, &row[..WIDTH], |a, b| a & b);
                            continue;
                        }
                        values.iter_mut().for_each(|it| *it &= 0xffff);
                    }
                    values.iter_mut().for_each(|it| *it = table.get(*it));
                    is_uniform
                }
                Map::Tree(tree) => {
                    let Dimension { operand, source, .. } = *dimension;
                    match columns.addresses(operand.field).filter(|_| operand.mask == u128::MAX) {
                        Some(keys) => tree.search(keys, &mut column[..count]),
                        None => {
                            let mut keys = Keys::default();
                            let present =
                                batch.gather(source, operand.mask, self.packets, &mut keys);
                            tree.look_up(&mut keys, present.len());
                            let mut values = keys.values.into_iter();
                            for (row, index) in column.iter_mut().zip(self.packets) {
                                *row = if present.contains(index) {
                                    values.next().unwrap_or(0)
                                } else {
                                    0
                                };
                            }
                        }
                    }
                    false
                }
            };
            if is_uniform || self::is_uniform(&column[..count]) {
                self.common = combine(self.common, &rows[column[0] as usize], |a, b| a & b);
                continue;
            }
            // A few rows, such as those of TCP and UDP, can together rule out many rules.
            if dimension.row_count <= u32::BITS {
                let seen =
                    column[..count].iter().fold(0u32, |seen, it| seen | 1 << (it % u32::BITS));
                let mut any = Row::default();
                for row in PacketSet::from_bits(seen.into()) {
                    any = combine(any, &rows[row], |a, b| a | b);
                }
                self.common = combine(self.common, &any[..WIDTH], |a, b| a & b);
            }
            column.iter_mut().for_each(|it| *it = it.wrapping_add(dimension.first_row));
            self.varying += 1;
        }
        true
    }

    #[inline(always)]
    fn intersect<const WIDTH: usize>(
        &self,
        instructions: Instructions,
        packets: PacketSet,
        candidates: &mut Column<u16>,
    ) {
        let (rows, columns) = (self.index.rows::<WIDTH>(), &self.rows[..self.varying]);
        let common: [Chunk; WIDTH] = array::from_fn(|it| self.common[it]);
        for index in packets {
            let place = self.packets.rank(index) % BATCH;
            let rows = columns.iter().map(|it| &rows[it[place] as usize]);
            candidates[index] = instructions.first_common_bit(&common, rows);
        }
    }
}

/// Writes the masked values of a narrow field, or the slots of an interface, to `column`.
#[inline(always)]
fn read_narrow(
    &Dimension { operand, source, .. }: &Dimension,
    batch: &mut Batch,
    packets: PacketSet,
    columns: &Columns,
    column: &mut Column,
) {
    if !columns.extract(operand.field, column) {
        batch.read_column(source, packets, column);
    }
    if operand.mask != u128::MAX {
        column.iter_mut().filter(|it| **it != ABSENT).for_each(|it| *it &= operand.mask as u32);
    }
}

/// Returns the row of an interface with two names. A rule matches it if it matches either name, and
/// a negated rule only if it matches both.
fn for_both_names(dimension: &Dimension, name: &[Chunk], device: &[Chunk]) -> Row {
    let either = combine(combine(Row::default(), name, |_, b| b), device, |a, b| a | b);
    let both = combine(combine(either, name, |a, b| a & b), device, |a, b| a & b);
    combine(combine(either, &dimension.positive, |a, b| a & b), &both, |a, b| a | b)
}

#[inline(always)]
fn is_uniform(values: &[u32]) -> bool {
    values.iter().fold(0, |differences, it| differences | it ^ values[0]) == 0
}

/// Applies a bitwise operation to the first chunks of `row` and all those of `other`.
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
