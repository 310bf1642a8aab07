//! Errors in user input, and helpers for quoting that input in messages.

use std::{fmt, io, panic::AssertUnwindSafe, sync::Arc};

/// An invalid configuration, route or name, or a file that cannot be read.
///
/// The message has the file and the line if there are any, the problem, and the fix. It contains no
/// control characters. If a file could not be read, the [`source`](std::error::Error::source) is
/// the [`io::Error`]. Two errors are equal if their messages are.
#[derive(Debug, Clone)]
pub struct InputError {
    message: String,
    location: Option<Arc<Location>>,
    /// It is only ever read, so a panic cannot leave it half changed.
    cause: Option<Arc<AssertUnwindSafe<io::Error>>>,
    /// The further errors of the same input.
    others: Option<Arc<Errors>>,
}

#[derive(Debug)]
struct Location {
    file: String,
    line: Option<usize>,
}

impl InputError {
    /// Returns the name of the file that has the error, if the input was a file.
    pub fn file(&self) -> Option<&str> {
        Some(&self.location.as_ref()?.file)
    }

    /// Returns the number of the line that has the error, counted from 1.
    pub fn line(&self) -> Option<usize> {
        self.location.as_ref()?.line
    }

    /// Returns each error that was found in the input, beginning with this one. Reading stops after
    /// 100 errors. This error's own message only mentions how many others there are.
    pub fn errors(&self) -> impl Iterator<Item = Self> {
        let others = self.others.iter().flat_map(|others| &others.0).cloned();
        [Self { others: None, ..self.clone() }].into_iter().chain(others)
    }

    // The library exports this type, but only sixhop's own crates construct it.
    #[doc(hidden)]
    pub fn new(message: String) -> Self {
        Self { message: printable(&message), location: None, cause: None, others: None }
    }

    #[doc(hidden)]
    pub fn at(file: &str, line: usize, problem: &str) -> Self {
        Self::new(format!("{file}:{line}: {problem}")).located(file, Some(line))
    }

    /// Takes over the source of `inner`, whose message this error's message includes.
    #[doc(hidden)]
    pub fn caused_by(self, inner: &Self) -> Self {
        Self { cause: inner.cause.clone(), ..self }
    }

    fn located(self, file: &str, line: Option<usize>) -> Self {
        Self { location: Some(Arc::new(Location { file: file.into(), line })), ..self }
    }

    pub(super) fn unreadable(file: &str, error: io::Error) -> Self {
        let problem = match error.kind() {
            io::ErrorKind::NotFound => "there is no such file: check the path",
            io::ErrorKind::IsADirectory => "this is a directory: name a file",
            io::ErrorKind::PermissionDenied => {
                "this user may not read it: change its owner or mode"
            }
            _ => &error.to_string(),
        };
        let without_cause = Self::new(format!("{file}: {problem}")).located(file, None);
        Self { cause: Some(Arc::new(AssertUnwindSafe(error))), ..without_cause }
    }
}

impl fmt::Display for InputError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)?;
        match self.others.as_ref().map_or(0, |others| others.0.len()) {
            0 => Ok(()),
            1 => f.write_str(" (and 1 more error)"),
            count => write!(f, " (and {count} more errors)"),
        }
    }
}

impl std::error::Error for InputError {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        Some(&self.cause.as_ref()?.0)
    }
}

impl PartialEq for InputError {
    fn eq(&self, other: &Self) -> bool {
        self.message == other.message
    }
}

impl Eq for InputError {}

/// The errors of one input, which are reported together.
#[derive(Debug, Default)]
pub struct Errors(Vec<InputError>);

impl Errors {
    /// The maximum number of errors. A file of the wrong kind has one on every line.
    pub const LIMIT: usize = 100;

    /// Records `error`, and any others that it carries.
    pub fn push(&mut self, error: InputError) {
        let room = Self::LIMIT - self.0.len();
        self.0.extend(error.errors().take(room));
    }

    /// Returns whether further errors would be discarded, so that reading should stop.
    pub fn is_full(&self) -> bool {
        self.0.len() == Self::LIMIT
    }

    /// Returns one error that carries all that were recorded, if there were any.
    pub fn finish(mut self) -> Result<(), InputError> {
        if self.0.is_empty() {
            return Ok(());
        }
        let first = self.0.remove(0);
        Err(InputError { others: Some(Arc::new(self)), ..first })
    }

    /// Like [`Self::finish`], after a `last` error that makes it impossible to go on.
    pub fn end_with(mut self, last: InputError) -> InputError {
        self.push(last.clone());
        self.finish().err().unwrap_or(last)
    }
}

/// Returns `text` with its control characters escaped, so that it is safe to print on a terminal.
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

/// Returns whether `character` is a Unicode line separator or bidirectional control.
fn reorders(character: char) -> bool {
    matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Returns user input in a form for a message: quoted, escaped, and truncated if it is long.
pub fn quoted(text: &str) -> String {
    match text.char_indices().nth(80) {
        Some((cut, _)) => format!("{:?}...", &text[..cut]),
        None => format!("{text:?}"),
    }
}

/// Returns the known word that is closest to `word`, with its edit distance.
pub fn nearest<'a>(word: &str, known: &[&'a str]) -> Option<(usize, &'a str)> {
    let word: String = word.chars().take(80).flat_map(char::to_lowercase).collect();
    let distance = |known: &str| strsim::osa_distance(&word, &known.to_lowercase());
    known.iter().map(|&known| (distance(known), known)).min_by_key(|&(distance, _)| distance)
}

/// Returns a suggestion: the known word of which `word` is probably a typo, or else the list of all
/// known words.
pub fn did_you_mean(word: &str, known: &[&str]) -> String {
    match nearest(word, known) {
        Some((distance, nearest)) if distance <= nearest.len().div_ceil(3) => {
            format!("did you mean {nearest:?}?")
        }
        _ => format!("write {}", one_of(known)),
    }
}

/// Formats a list as `"a", "b" or "c"`.
pub fn one_of(words: &[&str]) -> String {
    let words: Vec<_> = words.iter().map(|word| quoted(word)).collect();
    match &words[..] {
        [first @ .., last] if !first.is_empty() => format!("{} or {last}", first.join(", ")),
        _ => words.concat(),
    }
}
