//! How a fault in the user's input is told.

use std::io;

/// A configuration, route or name that cannot be used. The message gives the file and the line where
/// there is one, what is wrong, and what to do. It holds no control characters.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct InputError(String);

impl InputError {
    // The library shows this type to its users, but only our own crates make one.
    #[doc(hidden)]
    pub fn new(message: String) -> Self {
        Self(printable(&message))
    }

    #[doc(hidden)]
    pub fn at(file: &str, line: usize, problem: &str) -> Self {
        Self::new(format!("{file}:{line}: {problem}"))
    }

    pub(super) fn unreadable(file: &str, error: &io::Error) -> Self {
        let problem = match error.kind() {
            io::ErrorKind::NotFound => "there is no such file: check the path",
            io::ErrorKind::IsADirectory => "this is a folder: name a file",
            io::ErrorKind::PermissionDenied => {
                "this user may not read it: change its owner or mode"
            }
            _ => &error.to_string(),
        };
        Self::new(format!("{file}: {problem}"))
    }
}

/// `text` with its control characters escaped, so that a terminal shows them and obeys none.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        match character.is_control() || reorders(character) {
            true => shown.extend(character.escape_default()),
            false => shown.push(character),
        }
    }
    shown
}

/// Unicode's line separators, and its marks that turn the direction of what follows.
fn reorders(character: char) -> bool {
    matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// The user's text, made fit for a message: in quotes, escaped, and cut if it is long.
pub fn quoted(text: &str) -> String {
    match text.char_indices().nth(80) {
        Some((cut, _)) => format!("{:?}...", &text[..cut]),
        None => format!("{text:?}"),
    }
}

/// The known word that `word` is most like, and how many slips of the finger away it is.
pub fn nearest<'a>(word: &str, known: &[&'a str]) -> Option<(usize, &'a str)> {
    let word: String = word.chars().take(80).flat_map(char::to_lowercase).collect();
    let slips = |known: &str| strsim::osa_distance(&word, &known.to_lowercase());
    known.iter().map(|&known| (slips(known), known)).min_by_key(|&(slips, _)| slips)
}

/// Suggests the known word that `word` is a slip for, or else all of them.
pub fn did_you_mean(word: &str, known: &[&str]) -> String {
    match nearest(word, known) {
        Some((slips, nearest)) if slips <= nearest.len().div_ceil(3) => {
            format!("did you mean {nearest:?}?")
        }
        _ => format!("write {}", one_of(known)),
    }
}

/// `"a", "b" or "c"`.
pub fn one_of(words: &[&str]) -> String {
    let words: Vec<_> = words.iter().map(|word| quoted(word)).collect();
    match &words[..] {
        [first @ .., last] if !first.is_empty() => format!("{} or {last}", first.join(", ")),
        _ => words.concat(),
    }
}
