//! Reads the value of a private constant from the source code.

use std::fs;
use std::path::{Path, PathBuf};

use crate::manual::{project, read};

fn source_files(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| source_files(&entry.unwrap().path())).collect(),
        Err(_) => Vec::from_iter((path.extension() == Some("rs".as_ref())).then(|| path.into())),
    }
}

/// Returns the value of a constant, in seconds for a duration.
///
/// `place` is a directory of the project, optionally followed by a space and a part of the file's
/// path. `marker` is an expression of constants, or else the source text that precedes a literal,
/// ending with a comma or a parenthesis.
pub fn value(place: &str, marker: &str) -> Result<f64, String> {
    let named = |name: &str| {
        let rest = text_after(place, &format!("const {name}: "))?;
        value(place, rest.split_once("= ").unwrap().1.split(';').next().unwrap())
    };
    match marker.ends_with([',', '(']) {
        true => evaluate(text_after(place, marker)?.split([',', '>']).next().unwrap(), &named),
        false => evaluate(marker, &named),
    }
}

/// Returns the rest of the only file in `place` that contains `start`.
fn text_after(place: &str, start: &str) -> Result<String, String> {
    let (directory, part) = place.split_once(' ').unwrap_or((place, ""));
    let directory = project().join(directory);
    let mut files = source_files(&directory);
    files.retain(|it| it.strip_prefix(&directory).unwrap().to_string_lossy().contains(part));
    let rest = |file| Some(read(file).split_once(start)?.1.to_owned());
    match &files.iter().filter_map(rest).collect::<Vec<_>>()[..] {
        [rest] => Ok(rest.clone()),
        found => Err(format!("{} files in {place} contain `{start}`", found.len())),
    }
}

/// Evaluates the subset of Rust expressions in which limits are written. Parentheses may only
/// enclose the whole expression, before a cast.
fn evaluate(expression: &str, named: &dyn Fn(&str) -> Result<f64, String>) -> Result<f64, String> {
    let expression = expression.trim();
    if let Some(seconds) = expression.strip_prefix("Duration::from_secs(") {
        return evaluate(seconds.trim_end_matches(')'), named);
    }
    if let Some((inner, _)) = expression.strip_prefix('(').and_then(|it| it.split_once(") as ")) {
        return evaluate(inner, named);
    }
    type Operation = fn(f64, f64) -> f64;
    // From the lowest precedence to the highest.
    let operators: [(_, Operation); 4] = [
        (" << ", |a, b| a * b.exp2()),
        (" + ", |a, b| a + b),
        (" - ", |a, b| a - b),
        (" * ", |a, b| a * b),
    ];
    for (operator, apply) in operators {
        if let Some((left, right)) = expression.rsplit_once(operator) {
            return Ok(apply(evaluate(left, named)?, evaluate(right, named)?));
        }
    }
    expression.replace('_', "").parse().or_else(|_| named(expression))
}

#[test]
fn expressions_follow_rusts_precedence() {
    let evaluate =
        |text| evaluate(text, &|name| (name == "TEN").then_some(10.0).ok_or(name.into()));
    assert_eq!(evaluate("1 + 1 << 2 * TEN"), Ok(2_097_152.0));
    assert_eq!(evaluate("(4_096 - 256 - TEN) as u32"), Ok(3830.0));
    assert_eq!(evaluate("Duration::from_secs(2 * 3600)"), Ok(7200.0));
    assert_eq!(evaluate("ELEVEN"), Err("ELEVEN".into()));
}
