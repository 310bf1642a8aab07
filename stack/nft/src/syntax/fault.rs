//! Errors, and the budget that bounds the work of reading.

use std::{collections::BTreeMap, rc::Rc, sync::Arc};

use sixhop_filter::model::Location;
use sixhop_text::{Errors, InputError, did_you_mean, nearest};

use crate::limits;

/// A line of one of the files that were read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    /// The number that [`Diagnostics::add_file`] returned.
    pub file: u32,
    pub line: u32,
}

/// An error in a rule file.
#[derive(Clone, Debug)]
pub struct Fault {
    pub place: Place,
    pub kind: FaultKind,
    pub message: String,
}

/// What follows from a [`Fault`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FaultKind {
    /// The statement is wrong. Reading continues with the next one.
    Invalid,
    /// nft may accept the statement, so it is no error in a rule that matches only IPv4.
    Unsupported,
    /// Reading cannot continue.
    Fatal,
    /// The cause has been reported already.
    Consequence,
}

pub type Result<T> = std::result::Result<T, Fault>;

impl Place {
    /// Returns a fault at this place.
    pub fn fault(self, kind: FaultKind, message: impl Into<String>) -> Fault {
        Fault { place: self, kind, message: message.into() }
    }

    /// Fails with an invalid statement at this place.
    pub fn invalid<T>(self, message: impl Into<String>) -> Result<T> {
        Err(self.fault(FaultKind::Invalid, message))
    }

    /// Fails because sixhop lacks the feature `what`.
    pub fn unsupported<T>(self, what: &str, advice: &str) -> Result<T> {
        Err(self.fault(FaultKind::Unsupported, format!("{what} is not supported: {advice}")))
    }

    /// Fails in a way that ends the reading.
    pub fn fatal<T>(self, message: impl Into<String>) -> Result<T> {
        Err(self.fault(FaultKind::Fatal, message))
    }
}

/// The names of the files that were read, and the first error of each of their lines.
#[derive(Default)]
pub struct Diagnostics {
    files: Vec<Arc<str>>,
    messages: BTreeMap<Place, String>,
    has_fatal_fault: bool,
    count: usize,
}

impl Diagnostics {
    /// Records the name of a file, and returns its number.
    pub fn add_file(&mut self, name: &str) -> u32 {
        self.files.push(name.into());
        self.files.len() as u32 - 1
    }

    /// Returns the file's name and the line of `place`.
    pub fn location(&self, place: Place) -> Location {
        Location { file: self.files[place.file as usize].clone(), line: place.line }
    }

    /// Records the fault of `outcome`, or returns its value.
    pub fn check<T>(&mut self, outcome: Result<T>) -> Option<T> {
        let record = |fault: Fault| {
            self.has_fatal_fault |= fault.kind == FaultKind::Fatal;
            if fault.kind != FaultKind::Consequence {
                self.count += 1;
                self.messages.entry(fault.place).or_insert(fault.message);
            }
        };
        outcome.map_err(record).ok()
    }

    /// Returns whether reading should stop, after a fatal fault or too many others.
    pub fn should_stop(&self) -> bool {
        self.has_fatal_fault || self.count >= Errors::LIMIT
    }

    /// Fails with the recorded errors in the order of their lines, if there are any.
    pub fn finish(self) -> std::result::Result<(), InputError> {
        let mut errors = Errors::default();
        for (place, message) in &self.messages {
            let file = &self.files[place.file as usize];
            errors.push(InputError::at(file, place.line as usize, message));
        }
        errors.finish()
    }
}

/// The number of tokens that have been read or copied, which is at most [`limits::TOKENS`].
#[derive(Default)]
pub struct Budget(usize);

impl Budget {
    /// Accounts for `tokens` more tokens.
    pub fn spend(&mut self, tokens: usize, place: Place) -> Result<()> {
        self.0 = self.0.saturating_add(tokens);
        if self.0 <= limits::TOKENS {
            return Ok(());
        }
        place.fatal(format!(
            "the rules have over {} million words and punctuation marks, counting each use of a \
             variable: put a long list that several rules use into a named set",
            limits::TOKENS / 1_000_000
        ))
    }
}

/// Returns advice for the unknown `word`: the known word that it resembles, or else `otherwise`. If
/// that is empty, the advice lists the known words.
pub fn suggestion(word: &str, known: &[&str], otherwise: &str) -> String {
    let is_near = |(distance, near): (usize, &str)| distance <= near.len().div_ceil(3);
    match otherwise.is_empty() || nearest(word, known).is_some_and(is_near) {
        true => did_you_mean(word, known),
        false => otherwise.into(),
    }
}

/// Like [`suggestion`], for the names that a file declares, which can be many and long.
pub fn name_suggestion<'a>(
    word: &str,
    names: impl Iterator<Item = &'a Rc<str>>,
    otherwise: &str,
) -> String {
    const MAX_NAMES: usize = 2000;
    const LONGEST_NAME: usize = 80;
    let mut names = Vec::from_iter(names.take(MAX_NAMES + 1).map(|name| &**name));
    if names.len() > MAX_NAMES {
        return otherwise.into();
    }
    names.retain(|name| name.len() <= LONGEST_NAME);
    names.sort_unstable();
    suggestion(word, &names, otherwise)
}
