//! Weakens one atomic operation of the product, to show that a model detects the resulting bug.

use std::{
    fs,
    ops::Range,
    panic::Location,
    path::Path,
    sync::{OnceLock, atomic::Ordering},
};

struct Weakening {
    file: String,
    lines: Range<usize>,
    step: String,
}

static CHOSEN: OnceLock<Weakening> = OnceLock::new();

/// Selects a weakening of the form `FILE FUNCTION STEP`, where `FILE` is relative to `directory`.
/// If `STEP` is `load`, `store`, `swap`, `fetch_add` or `fence`, those operations in the function
/// become relaxed. If it is `blind`, each load returns all ones.
pub fn choose(folder: &Path, weakening: &str) {
    let [file, function, step] = Vec::from_iter(weakening.split(' '))[..] else { panic!() };
    let source = fs::read_to_string(folder.join(file)).unwrap();
    let mut lines = (1..).zip(source.lines());
    // If two functions have the same name, take the last one before the tests.
    let is_start = |(_, line): &(usize, &str)| line.contains(&format!("fn {function}("));
    let (start, _) = lines.clone().filter(is_start).last().expect("the function is there");
    let end = lines.find(|(number, line)| *number > start && line.contains("fn "));
    let lines = start..end.map_or(usize::MAX, |(number, _)| number);
    CHOSEN.get_or_init(|| Weakening { file: file.into(), lines, step: step.into() });
}

fn is_chosen(place: &Location, step: &str) -> bool {
    CHOSEN.get().is_some_and(|it| {
        it.step == step
            && it.lines.contains(&(place.line() as usize))
            && place.file().ends_with(&it.file)
    })
}

pub(crate) fn ordering_at(place: &Location, step: &str, order: Ordering) -> Ordering {
    if is_chosen(place, step) { Ordering::Relaxed } else { order }
}

pub(crate) fn hides_value(place: &Location) -> bool {
    is_chosen(place, "blind")
}
