//! A configuration's text, and the errors and warnings that reading it has produced.
//!
//! A reader records an invalid value here and goes on with its default, so that one pass finds every
//! error. A check that depends on another key is skipped if that key was invalid.

use std::{
    cell::{OnceCell, RefCell},
    collections::HashSet,
    path::Path,
};

use sixhop_text::{self as text, Errors, InputError};
use toml::{
    Spanned,
    de::{DeTable, DeValue},
};

/// A TOML document that is being read.
pub struct Source<'a> {
    pub name: &'a str,
    pub text: &'a str,
    /// Where relative paths start.
    pub directory: &'a Path,
    /// The offset of each line feed.
    line_ends: OnceCell<Vec<usize>>,
    errors: RefCell<Vec<InputError>>,
    /// The errors about something that is absent. They have no line of their own.
    omissions: RefCell<Vec<InputError>>,
    /// The offsets of the values that were found invalid.
    invalid: RefCell<HashSet<usize>>,
    warnings: RefCell<Vec<String>>,
}

impl<'a> Source<'a> {
    pub fn new(name: &'a str, text: &'a str, directory: &'a Path) -> Self {
        let (line_ends, errors, omissions, invalid, warnings) = Default::default();
        Self { name, text, directory, line_ends, errors, omissions, invalid, warnings }
    }

    /// Parses the text. The error has the first syntax error of each line that has any.
    pub fn parse(&self) -> Result<Spanned<DeValue<'a>>, InputError> {
        let (document, problems) = DeTable::parse_recoverable(self.text);
        let (mut errors, mut lines) = (Errors::default(), HashSet::new());
        for error in problems {
            let start = error.span().map_or(0, |span| span.start);
            if !errors.is_full() && lines.insert(self.line_at(start)) {
                let line = self.text.lines().nth(self.line_at(start) - 1).unwrap_or_default();
                let (problem, fix) = (error.message(), syntax_fix(error.message(), line));
                errors.push(self.error(start, &format!("this is not valid TOML ({problem}){fix}")));
            }
        }
        errors.finish()?;
        Ok(Spanned::new(document.span(), DeValue::Table(document.into_inner())))
    }

    pub fn line_at(&self, offset: usize) -> usize {
        let find = || self.text.match_indices('\n').map(|(offset, _)| offset).collect();
        self.line_ends.get_or_init(find).partition_point(|end| *end < offset) + 1
    }

    pub fn error(&self, offset: usize, problem: &str) -> InputError {
        InputError::at(self.name, self.line_at(offset), problem)
    }

    /// Records `error`, unless it has been recorded before.
    pub fn record(&self, error: &InputError) {
        let mut errors = self.errors.borrow_mut();
        if errors.len() < Errors::LIMIT && !errors.contains(error) {
            errors.push(error.clone());
        }
    }

    /// Notes that `error` is about something that is absent, and returns it.
    pub fn omission(&self, error: InputError) -> InputError {
        self.omissions.borrow_mut().push(error.clone());
        error
    }

    /// Returns whether further errors would be discarded.
    pub fn is_full(&self) -> bool {
        self.errors.borrow().len() == Errors::LIMIT
    }

    pub fn mark_invalid(&self, offset: usize) {
        self.invalid.borrow_mut().insert(offset);
    }

    pub fn is_invalid(&self, offset: usize) -> bool {
        self.invalid.borrow().contains(&offset)
    }

    /// Records a warning, which begins with its file and line.
    pub fn warn(&self, warning: String) {
        let mut warnings = self.warnings.borrow_mut();
        match warnings.len() {
            ..Errors::LIMIT => warnings.push(warning),
            Errors::LIMIT => warnings
                .push(format!("{}: further warnings are left out", text::printable(self.name))),
            _ => {}
        }
    }

    /// Returns the warnings, or else all errors: those of this file by line, then its omissions,
    /// and then the errors of the files that it names.
    pub fn finish(&self) -> Result<Vec<String>, InputError> {
        let (mut found, mut errors) = (self.errors.take(), Errors::default());
        let omissions = self.omissions.take();
        found.sort_by_cached_key(|it| match it.file() == Some(self.name) {
            true => (false, omissions.contains(it), it.line()),
            false => (true, false, None),
        });
        found.into_iter().for_each(|error| errors.push(error));
        errors.finish().map(|()| self.warnings.take())
    }
}

/// Returns the fix for the most common syntax errors. The line is not quoted, because a file that
/// was named by mistake may hold a secret.
fn syntax_fix(problem: &str, line: &str) -> &'static str {
    let value = text::without_comment(line).split_once('=').map(|(_, value)| value.trim());
    match value {
        _ if problem.contains("duplicate") => ": give each key and each table once",
        _ if line.contains(['“', '”', '‘', '’']) => ": write straight quotes",
        _ if line.contains(|c: char| c.is_whitespace() && !c.is_ascii()) => {
            ": replace the no-break space, or other unusual one, with a plain space"
        }
        Some(value) if ["true", "false"].contains(&value.to_lowercase().as_str()) => {
            ": write true and false in lower case"
        }
        Some(value) if !value.is_empty() && !value.contains(['"', '\'']) => {
            ": put text, addresses and durations in double quotes"
        }
        None if !line.contains(['[', ']', '"']) => ": write key = value",
        _ => "",
    }
}
