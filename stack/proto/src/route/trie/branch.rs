//! Writes branches, in the form that suits their entries.
//!
//! A branch that keeps its form is changed in place, an entry at a time. An address depends on one
//! entry of a line, so readers find its old answer or its new one.

use super::{
    arena::Arena,
    node::{Entry, FANOUT, Kind, LINE, Row, is_mixed},
};

/// Nodes that take less than this stay in cache, the root included, whatever their form.
const SMALL: usize = 512 << 10;
/// Past this size new branches are narrow. The rest of the room then holds any prefixes, at no more
/// than ten lines each.
const HUGE: usize = 1 << 30;

/// How many mixed rows make a branch wide. That takes more memory and saves a step, and a batch
/// waits for its slowest read at every step. Branches above /32 are few, and most searches pass them.
fn wide_from(arena: &Arena, depth: u8) -> usize {
    match arena.bytes() {
        ..SMALL => 0,
        HUGE.. => usize::MAX,
        _ if depth < 32 => 0,
        _ => 2,
    }
}

/// Whether a skip should stand for the branch at `depth`, whose only child is a branch. A few
/// searches that meet skips hold their whole batch up, so a large table has none where the
/// Internet's prefixes end.
pub fn is_worth_skipping(arena: &Arena, depth: u8) -> bool {
    arena.bytes() < SMALL || !(24..40).contains(&depth)
}

/// A branch at `depth` with `entries`. It is `old` if that is a branch of the right form, and
/// otherwise such a branch is given up.
pub fn write(arena: &mut Arena, old: Entry, depth: u8, entries: &[Entry; FANOUT]) -> Entry {
    let rows = entries.as_chunks::<LINE>().0;
    let is_wide = rows.iter().filter(|row| is_mixed(row)).count() >= wide_from(arena, depth);
    if old.is_branch() && old.is(Kind::Wide) == is_wide {
        rows.iter().enumerate().for_each(|(number, row)| set_row(arena, old, number, row));
        return old;
    }
    retire(arena, old);
    if is_wide {
        return arena.add(Kind::Wide, depth, entries);
    }
    let line: Row = std::array::from_fn(|number| add_row(arena, depth, &rows[number]));
    arena.add(Kind::Narrow, depth, &line)
}

/// Changes a row under the readers' eyes.
pub fn set_row(arena: &mut Arena, branch: Entry, number: usize, row: &Row) {
    let offset = if branch.is(Kind::Wide) {
        branch.offset() + number * LINE
    } else {
        let slot = branch.offset() + number;
        let old = arena.nodes().entry(slot);
        if !(old.is_node() && is_mixed(row)) {
            let new = add_row(arena, branch.depth(), row);
            arena.set(slot, new);
            return arena.retire(old);
        }
        old.offset()
    };
    (offset..).zip(row).for_each(|(slot, &entry)| arena.set(slot, entry));
}

/// What a narrow branch holds for `row`.
fn add_row(arena: &mut Arena, depth: u8, row: &Row) -> Entry {
    if is_mixed(row) { arena.add(Kind::Row, depth, row) } else { row[0] }
}

/// Whether a narrow branch has come to have the rows for a wide one.
pub fn is_crowded(arena: &Arena, branch: Entry) -> bool {
    let rows = || arena.nodes().line(branch.offset()).into_iter().filter(|row| row.is_node());
    branch.is(Kind::Narrow) && rows().count() >= wide_from(arena, branch.depth())
}

/// Gives up `old` with its rows, if it is a branch.
pub fn retire(arena: &mut Arena, old: Entry) {
    if old.is_branch() {
        if old.is(Kind::Narrow) {
            arena.nodes().line(old.offset()).into_iter().for_each(|row| arena.retire(row));
        }
        arena.retire(old);
    }
}
