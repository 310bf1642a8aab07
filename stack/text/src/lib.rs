//! Decodes input files to text, however they were saved: plain or gzip, UTF-8 or UTF-16, with any
//! kind of line ending. Invalid bytes become U+FFFD, so a comment may contain them.

#![forbid(unsafe_code)]

mod decode;
mod error;
#[cfg(test)]
mod tests;

use std::{
    borrow::Cow,
    fs::File,
    io::{self, BufRead, Read},
    path::Path,
};

pub use self::error::{Errors, InputError, did_you_mean, nearest, printable, quoted};

/// The longest line, in bytes.
const MAX_LINE: usize = 1 << 20;

/// A file's lines, read one at a time.
pub struct Lines<'a> {
    name: &'a str,
    text: Box<dyn BufRead + 'a>,
    line: Vec<u8>,
    number: usize,
    after_carriage_return: bool,
}

impl<'a> Lines<'a> {
    /// Starts reading a file that may have up to `limit` bytes after decompression. `name` is used
    /// in error messages.
    pub fn new(file: impl Read + 'a, name: &'a str, limit: u64) -> Result<Self, InputError> {
        let text = decode::to_utf8(file, limit).map_err(|e| InputError::unreadable(name, e))?;
        Ok(Self { name, text, line: Vec::new(), number: 0, after_carriage_return: false })
    }

    /// Returns the number and the text of the next line, without its line ending.
    #[expect(clippy::should_implement_trait, reason = "a line borrows from the reader")]
    pub fn next(&mut self) -> Result<Option<(usize, Cow<'_, str>)>, InputError> {
        self.number += 1;
        if !self.fill_line().map_err(|error| InputError::unreadable(self.name, error))? {
            return Ok(None);
        }
        let refuse = |problem: &str| Err(InputError::at(self.name, self.number, problem));
        if self.line.contains(&0) {
            return refuse("this is not text, as it holds NUL bytes: save it as UTF-8");
        }
        if self.line.len() > MAX_LINE {
            return refuse(&format!("the line is longer than {} MiB: split it", MAX_LINE >> 20));
        }
        // A byte order mark is removed on any line, because concatenated files each have their own.
        let line = self.line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&self.line);
        // `from_utf8` is much faster than the lossy conversion, so it is tried first.
        let line = str::from_utf8(line).map_or_else(|_| String::from_utf8_lossy(line), Cow::from);
        Ok(Some((self.number, line)))
    }

    /// Reads up to a line ending, or until the line is too long. Returns false at the end of the
    /// file.
    fn fill_line(&mut self) -> io::Result<bool> {
        self.line.clear();
        while self.line.len() <= MAX_LINE {
            let buffer = self.text.fill_buf()?;
            if buffer.is_empty() {
                return Ok(!self.line.is_empty());
            }
            if std::mem::take(&mut self.after_carriage_return) && buffer[0] == b'\n' {
                self.text.consume(1);
                continue;
            }
            let end = memchr::memchr2(b'\n', b'\r', buffer);
            let length = end.unwrap_or(buffer.len());
            self.line.extend_from_slice(&buffer[..length]);
            self.after_carriage_return = buffer.get(length) == Some(&b'\r');
            self.text.consume(length + usize::from(end.is_some()));
            if end.is_some() {
                break;
            }
        }
        Ok(true)
    }
}

/// Opens a file. The error names the file and the cause.
pub fn open(path: &Path) -> Result<File, InputError> {
    File::open(path).map_err(|error| InputError::unreadable(&path.to_string_lossy(), error))
}

/// Reads the whole text of a file of at most `limit` bytes. Every line of the result ends with
/// `\n`.
pub fn read(file: impl Read, name: &str, limit: u64) -> Result<String, InputError> {
    let mut lines = Lines::new(file, name, limit)?;
    let mut text = String::new();
    while let Some((_, line)) = lines.next()? {
        text.push_str(&line);
        text.push('\n');
    }
    Ok(text)
}

/// Reads the raw bytes of a file of at most `limit` bytes.
pub fn read_bytes(file: impl Read, name: &str, limit: u64) -> Result<Vec<u8>, InputError> {
    let mut bytes = Vec::new();
    let outcome = decode::Limited::new(file, limit).read_to_end(&mut bytes);
    outcome.map_err(|error| InputError::unreadable(name, error))?;
    Ok(bytes)
}

/// Returns `line` without the comment that starts at `#`.
pub fn without_comment(line: &str) -> &str {
    line.split_once('#').map_or(line, |(before, _)| before)
}
