//! The one place where a file becomes text, however it was saved: gzip or plain, UTF-8 or UTF-16,
//! with any kind of line end. Bytes that are not text become U+FFFD, so a comment may hold them.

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
    /// Begins a file that may hold `limit` bytes once it is unpacked. `name` is for messages.
    pub fn new(file: impl Read + 'a, name: &'a str, limit: u64) -> Result<Self, InputError> {
        let text = decode::to_utf8(file, limit).map_err(|e| InputError::unreadable(name, e))?;
        Ok(Self { name, text, line: Vec::new(), number: 0, after_carriage_return: false })
    }

    /// The next line without its end, and its number.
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
        // On any line, as files that were joined each bring their own byte order mark.
        let line = self.line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&self.line);
        // The plain check is much the quicker of the two.
        let line = str::from_utf8(line).map_or_else(|_| String::from_utf8_lossy(line), Cow::from);
        Ok(Some((self.number, line)))
    }

    /// Reads up to a line end, or until the line is too long. False at the end of the file.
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

/// Opens a file, or says why that cannot be done.
pub fn open(path: &Path) -> Result<File, InputError> {
    File::open(path).map_err(|error| InputError::unreadable(&path.to_string_lossy(), error))
}

/// The whole text of a file of at most `limit` bytes, with `\n` at the end of each line.
pub fn read(file: impl Read, name: &str, limit: u64) -> Result<String, InputError> {
    let mut lines = Lines::new(file, name, limit)?;
    let mut text = String::new();
    while let Some((_, line)) = lines.next()? {
        text.push_str(&line);
        text.push('\n');
    }
    Ok(text)
}

/// The bytes of a file of at most `limit` bytes, as they are.
pub fn read_bytes(file: impl Read, name: &str, limit: u64) -> Result<Vec<u8>, InputError> {
    let mut bytes = Vec::new();
    let outcome = decode::Limited::new(file, limit).read_to_end(&mut bytes);
    outcome.map_err(|error| InputError::unreadable(name, error))?;
    Ok(bytes)
}

/// A line without the comment that `#` begins.
pub fn without_comment(line: &str) -> &str {
    line.split_once('#').map_or(line, |(before, _)| before)
}
