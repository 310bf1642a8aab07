//! Typed access to a TOML document, with errors that give the file, the line and the key.

use std::{
    fmt::Display,
    fs::File,
    net::Ipv6Addr,
    ops::RangeInclusive,
    path::{Path, PathBuf},
    str::FromStr,
};

use sixhop_proto::wire::Mac;
use toml::{
    Spanned,
    de::{DeTable, DeValue},
};

use sixhop_text::{self as text, InputError, did_you_mean, nearest, quoted};

pub type Result<T> = std::result::Result<T, InputError>;

/// A document's text, and where it came from.
pub struct Source<'a> {
    pub name: &'a str,
    pub text: &'a str,
    /// Where relative paths start.
    pub directory: &'a Path,
}

impl<'a> Source<'a> {
    pub fn parse(&self) -> Result<Spanned<DeValue<'a>>> {
        let document = DeTable::parse(self.text).map_err(|error| {
            let start = error.span().map_or(0, |span| span.start);
            let line = self.text.lines().nth(self.line_at(start) - 1).unwrap_or_default();
            let (problem, fix) = (error.message(), syntax_fix(error.message(), line));
            self.error(start, &format!("this is not valid TOML ({problem}){fix}"))
        })?;
        Ok(Spanned::new(document.span(), DeValue::Table(document.into_inner())))
    }

    fn line_at(&self, offset: usize) -> usize {
        self.text.bytes().take(offset).filter(|&byte| byte == b'\n').count() + 1
    }

    fn error(&self, offset: usize, problem: &str) -> InputError {
        InputError::at(self.name, self.line_at(offset), problem)
    }
}

/// The cure for the commonest slips. The line is not repeated, as a wrong file may be a secret one.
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

/// A value, with the key that it stands under.
#[derive(Clone, Copy)]
pub struct Value<'a> {
    source: &'a Source<'a>,
    key: &'a str,
    value: &'a Spanned<DeValue<'a>>,
}

impl<'a> Value<'a> {
    pub fn root(source: &'a Source<'a>, value: &'a Spanned<DeValue<'a>>) -> Self {
        Self { source, key: "", value }
    }

    pub fn key(self) -> &'a str {
        self.key
    }

    pub fn line(self) -> usize {
        self.source.line_at(self.value.span().start)
    }

    pub fn error(self, problem: impl Display) -> InputError {
        let key = &self.key[..self.key.floor_char_boundary(80)];
        let separator = if key.is_empty() { "" } else { ": " };
        self.source.error(self.value.span().start, &format!("{key}{separator}{problem}"))
    }

    /// Fails with `problem` unless `holds`.
    pub fn check(self, holds: bool, problem: impl Display) -> Result<()> {
        if holds { Ok(()) } else { Err(self.error(problem)) }
    }

    /// The error for a value that is not of the form `wanted`.
    pub fn expected(self, wanted: impl Display) -> InputError {
        let found = match self.raw() {
            DeValue::String(text) => quoted(text),
            DeValue::Array(_) => "a list".into(),
            DeValue::Table(_) => "a table".into(),
            _ => self.source.text[self.value.span()].chars().take(80).collect(),
        };
        self.error(format_args!("{found} is not allowed here: write {wanted}"))
    }

    pub fn raw(self) -> &'a DeValue<'a> {
        self.value.get_ref()
    }

    pub fn boolean(self) -> Result<bool> {
        self.raw().as_bool().ok_or_else(|| self.expected("true or false, without quotes"))
    }

    pub fn integer<T>(self, range: RangeInclusive<T>) -> Result<T>
    where
        T: TryFrom<i64> + PartialOrd + Display,
    {
        let quotes = if self.raw().is_str() { ", without quotes" } else { "" };
        let number = self.raw().as_integer();
        let number = number.and_then(|n| i64::from_str_radix(n.as_str(), n.radix()).ok());
        let number = number.and_then(|number| T::try_from(number).ok());
        number.filter(|number| range.contains(number)).ok_or_else(|| {
            self.expected(format!("a number from {} to {}{quotes}", range.start(), range.end()))
        })
    }

    pub fn text(self) -> Result<&'a str> {
        /// The longest path that Linux takes.
        const LONGEST: usize = 4096;
        let text = self.raw().as_str().ok_or_else(|| self.expected("text in double quotes"))?;
        let is_sound = !text.contains(char::REPLACEMENT_CHARACTER);
        self.check(is_sound, "this holds bytes that are not UTF-8: save the file as UTF-8")?;
        self.check(text.len() <= LONGEST, format_args!("this is over {LONGEST} bytes long"))?;
        Ok(text)
    }

    pub fn parsed<T: FromStr<Err: Display>>(self) -> Result<T> {
        self.text()?.trim().parse().map_err(|error| self.error(error))
    }

    /// One of several words, in any letter case.
    pub fn choice<T: Copy>(self, choices: &[(&str, T)]) -> Result<T> {
        let word = self.text()?.trim();
        let found = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(word));
        found.map(|&(_, choice)| choice).ok_or_else(|| {
            let names: Vec<_> = choices.iter().map(|&(name, _)| name).collect();
            self.error(format!("{} is not known: {}", quoted(word), did_you_mean(word, &names)))
        })
    }

    pub fn unicast_address(self) -> Result<Ipv6Addr> {
        let address = self.text()?.trim().parse();
        let wanted = "an IPv6 address without a length, such as \"2001:db8::1\"";
        self.unicast(address.map_err(|_| self.expected(wanted))?)
    }

    /// Checks that `address`, a part of this value, can be a node's on a link.
    pub fn unicast(self, address: Ipv6Addr) -> Result<Ipv6Addr> {
        super::rules::unicast(address).map_err(|problem| self.error(problem))
    }

    pub fn unicast_mac(self) -> Result<Mac> {
        let mac: Mac = self.parsed()?;
        let fix = "write one whose first byte is even, such as 02:00:00:00:00:01";
        self.check(mac.is_unicast(), format_args!("{mac} is not one station's address: {fix}"))?;
        Ok(mac)
    }

    pub fn path(self) -> Result<PathBuf> {
        Ok(self.source.directory.join(self.text()?))
    }

    /// Opens the file that this value names, and gives its name for messages too.
    pub fn file(self) -> Result<(File, String)> {
        let path = self.path()?;
        let file = text::open(&path).map_err(|error| self.error(&error).caused_by(&error))?;
        Ok((file, path.display().to_string()))
    }

    /// The items of a list of at most `most`. A value alone is a list of one.
    pub fn items(self, most: usize) -> Result<Vec<Self>> {
        let DeValue::Array(items) = self.raw() else { return Ok(vec![self]) };
        let problem = format_args!("there are {} entries: give at most {most}", items.len());
        self.check(items.len() <= most, problem)?;
        Ok(items.iter().map(|value| Self { value, ..self }).collect())
    }

    /// The values of a table whose keys are the user's own, in the file's order.
    pub fn entries(self) -> Result<Vec<Self>> {
        let table = self.raw().as_table().ok_or_else(|| self.expected("a [table] of keys"))?;
        let mut entries: Vec<_> = table.iter().collect();
        entries.sort_by_key(|(key, _)| key.span().start);
        Ok(entries
            .into_iter()
            .map(|(key, value)| Self { key: key.get_ref(), value, ..self })
            .collect())
    }

    /// A key of this table, whether it is a known one or not.
    pub fn peek(self, key: &'a str) -> Option<Self> {
        Some(Self { key, value: self.raw().get(key)?, ..self })
    }

    /// This value as a table that has no key but those of `section`.
    pub fn table(self, section: &'static Section) -> Result<Table<'a>> {
        match self.entries()?.into_iter().find(|entry| !section.keys.contains(&entry.key)) {
            Some(unknown) => Err(unknown.error(section.unknown(unknown.key))),
            None => Ok(Table { value: self, section }),
        }
    }
}

/// A kind of table, and the keys that it may have.
pub struct Section {
    pub title: &'static str,
    pub keys: &'static [&'static str],
}

impl Section {
    fn unknown(&self, key: &str) -> String {
        let (slips, nearest) = nearest(key, self.keys).unwrap_or_default();
        let home = super::SECTIONS.iter().find(|section| section.keys.contains(&key));
        let fix = match home {
            Some(home) if slips > 1 => {
                format!("it belongs in {}; the nearest here is {nearest:?}", home.title)
            }
            _ if slips <= nearest.len().div_ceil(3) => format!("did you mean {nearest:?}?"),
            _ => format!("the nearest is {nearest:?}, of {}", self.keys.join(", ")),
        };
        format!("unknown key in {}: {fix}", self.title)
    }
}

/// A table whose keys are all known.
#[derive(Clone, Copy)]
pub struct Table<'a> {
    value: Value<'a>,
    section: &'static Section,
}

impl<'a> Table<'a> {
    pub fn get(self, key: &'static str) -> Option<Value<'a>> {
        debug_assert!(self.section.keys.contains(&key), "{key} is not in {}", self.section.title);
        self.value.peek(key)
    }

    /// The value of `key`, or else the table: where to point when a default does not fit.
    pub fn place_of(self, key: &'static str) -> Value<'a> {
        self.get(key).unwrap_or(self.value)
    }

    /// A key that must be there. `example` is a value for it.
    pub fn required(self, key: &'static str, example: &str) -> Result<Value<'a>> {
        let missing = || self.value.error(format!("{key} is missing: add {key} = {example}"));
        self.get(key).ok_or_else(missing)
    }

    pub fn optional<T>(
        self,
        key: &'static str,
        read: impl FnOnce(Value<'a>) -> Result<T>,
    ) -> Result<Option<T>> {
        self.get(key).map(read).transpose()
    }

    /// Replaces the default in `setting` if the key is there.
    pub fn set<T>(
        self,
        key: &'static str,
        setting: &mut T,
        read: impl FnOnce(Value<'a>) -> Result<T>,
    ) -> Result<()> {
        if let Some(value) = self.optional(key, read)? {
            *setting = value;
        }
        Ok(())
    }

    /// Reads each item of a list of at most `most`, which is empty if the key is not there.
    pub fn list<T>(
        self,
        key: &'static str,
        most: usize,
        read: impl FnMut(Value<'a>) -> Result<T>,
    ) -> Result<Vec<T>> {
        let items = self.optional(key, |value| value.items(most))?;
        items.into_iter().flatten().map(read).collect()
    }
}
