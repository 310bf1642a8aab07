//! Sorts the rules of a block into the groups that a row's summary has one bit for.

use super::index::Constraint;
use crate::model::Operand;

/// The number of groups, and of bits in a summary.
pub(super) const GROUPS: usize = u64::BITS as usize;

/// Returns the group of each rule. Any grouping is correct, but a summary rules out the most if the
/// rules of a group constrain the same addresses and ports, and agree on their other fields.
pub(super) fn group(rules: usize, operands: &[(Operand, Vec<Constraint>)]) -> Vec<u8> {
    let mut keys: Vec<_> =
        (0..rules).map(|rule| (0u32, vec![None; operands.len()], rule)).collect();
    for (dimension, (operand, constraints)) in operands.iter().enumerate() {
        let is_selective = operand.field.max() > 0xff && !operand.field.is_interface();
        for it in constraints {
            let (fields, values, _) = &mut keys[it.rule];
            *fields |= u32::from(is_selective) << dimension;
            values[dimension] = it.ranges.first().map(|range| range.0);
        }
    }
    keys.sort_unstable();
    let mut classes: Vec<_> = keys.chunk_by(|a, b| a.0 == b.0).collect();
    if classes.len() > GROUPS / 2 {
        classes = vec![&keys];
    }
    let fits =
        |size: &usize| classes.iter().map(|it| it.len().div_ceil(*size)).sum::<usize>() <= GROUPS;
    let size = (1..rules).find(fits).unwrap_or(rules);
    let mut groups = vec![0; rules];
    for (group, members) in (0..).zip(classes.iter().flat_map(|it| it.chunks(size))) {
        members.iter().for_each(|&(_, _, rule)| groups[rule] = group);
    }
    groups
}
