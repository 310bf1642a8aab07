//! Typed access to a TOML document, with errors that name the file, the line and the key.

use std::{
    fmt::Display, fs::File, net::Ipv6Addr, ops::RangeInclusive, path::PathBuf, str::FromStr,
};

use sixhop_proto::wire::Mac;
use toml::{Spanned, de::DeValue};

use sixhop_text::{self as text, InputError, did_you_mean, nearest, quoted};

use super::source::Source;

pub type Result<T> = std::result::Result<T, InputError>;

/// A TOML value and its key.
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

    /// Returns the error for something that this value lacks.
    pub fn omission(self, problem: impl Display) -> InputError {
        self.source.omission(self.error(problem))
    }

    /// Records a warning about this value.
    pub fn warn(self, problem: impl Display) {
        self.source.warn(self.error(problem).to_string());
    }

    /// Records the warnings of a file that this value names.
    pub fn pass_on(self, warnings: Vec<String>) {
        warnings.into_iter().for_each(|warning| self.source.warn(warning));
    }

    /// Records the error of `result`, if it has one, as this value's. Returns `result`.
    pub fn record<T>(self, result: Result<T>) -> Result<T> {
        result.inspect_err(|error| {
            self.source.mark_invalid(self.value.span().start);
            self.source.record(error);
        })
    }

    /// Records the error `problem` unless `holds`, and lets reading go on.
    pub fn require(self, holds: bool, problem: impl Display) {
        _ = self.record(self.check(holds, problem));
    }

    /// Fails with `problem` unless `holds` is true.
    pub fn check(self, holds: bool, problem: impl Display) -> Result<()> {
        if holds { Ok(()) } else { Err(self.error(problem)) }
    }

    /// Returns the error for a value that is not of the form `wanted`.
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
        /// The longest path that Linux accepts.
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

    /// Reads one of several keywords, in any letter case.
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

    /// Checks that `address`, which is part of this value, is a valid unicast address on a link.
    pub fn unicast(self, address: Ipv6Addr) -> Result<Ipv6Addr> {
        super::rules::unicast(address).map_err(|problem| self.error(problem))
    }

    pub fn unicast_mac(self) -> Result<Mac> {
        let mac: Mac = self.parsed()?;
        let fix = "write one whose first byte is even, such as 02:00:00:00:00:01";
        self.check(mac.is_unicast(), format_args!("{mac} is not a unicast MAC address: {fix}"))?;
        Ok(mac)
    }

    pub fn path(self) -> Result<PathBuf> {
        Ok(self.source.directory.join(self.text()?))
    }

    /// Opens the file that this value names, and also returns its name for messages.
    pub fn file(self) -> Result<(File, String)> {
        let path = self.path()?;
        let file = text::open(&path).map_err(|error| self.error(&error).caused_by(&error))?;
        Ok((file, path.display().to_string()))
    }

    /// Returns the items of a list of at most `most`. A single value counts as a list of one.
    pub fn items(self, most: usize) -> Result<Vec<Self>> {
        let DeValue::Array(items) = self.raw() else { return Ok(vec![self]) };
        let problem = format_args!("there are {} entries: give at most {most}", items.len());
        self.check(items.len() <= most, problem)?;
        Ok(items.iter().map(|value| Self { value, ..self }).collect())
    }

    /// Returns the values of a table with user-defined keys, in the file's order.
    pub fn entries(self) -> Result<Vec<Self>> {
        let table = self.raw().as_table().ok_or_else(|| self.expected("a [table] of keys"))?;
        let mut entries: Vec<_> = table.iter().collect();
        entries.sort_by_key(|(key, _)| key.span().start);
        Ok(entries
            .into_iter()
            .map(|(key, value)| Self { key: key.get_ref(), value, ..self })
            .collect())
    }

    /// Returns a key of this table without checking that the table allows it.
    pub fn peek(self, key: &'a str) -> Option<Self> {
        Some(Self { key, value: self.raw().get(key)?, ..self })
    }

    /// Like [`Table::is_sound`], for a table of the kind `section` that has already been read.
    pub fn has_sound(self, section: &'static Section, key: &'static str) -> bool {
        Table { value: self, section }.is_sound(key)
    }

    /// Returns this value as a table of the kind `section`. Each unknown key is recorded as an error.
    pub fn table(self, section: &'static Section) -> Result<Table<'a>> {
        if !self.raw().is_table() {
            let (title, key) = (section.title, section.keys[0]);
            return Err(
                self.expected(format_args!("a [table] of keys: {title}, or {{ {key} = ... }}"))
            );
        }
        let table = Table { value: self, section };
        for unknown in table.unknown_entries()?.take_while(|_| !self.source.is_full()) {
            self.source.record(&unknown.error(section.unknown(unknown.key)));
        }
        Ok(table)
    }
}

/// A kind of table, and the keys that it may have.
pub struct Section {
    pub title: &'static str,
    pub keys: &'static [&'static str],
}

/// Other programs' names for our keys.
#[rustfmt::skip]
const SYNONYMS: &[(&str, &str)] = &[
    ("gateway", "via"), ("gateway6", "via"), ("gateways", "via"), ("gw", "via"), ("nexthop", "via"),
    ("next_hop", "via"), ("router", "via"), ("dev", "interface"), ("dev", "device"),
    ("device", "interface"), ("destination", "prefix"), ("dst", "prefix"), ("to", "prefix"),
    ("network", "prefix"), ("distance", "metric"), ("cost", "metric"), ("priority", "metric"),
    ("lladdr", "mac"), ("hwaddr", "mac"), ("macaddress", "mac"), ("nameservers", "servers"),
];

impl Section {
    /// Returns the key of this table that `key` is a synonym or a misspelling of.
    fn intended(&self, key: &str) -> Option<&'static str> {
        let is_synonym =
            |it: &&(&str, _)| it.0.eq_ignore_ascii_case(key) && self.keys.contains(&it.1);
        let misspelled = || {
            let (distance, nearest) = nearest(key, self.keys)?;
            let most = if Self::home_of(key).is_some() { 1 } else { nearest.len().div_ceil(3) };
            (distance <= most).then_some(nearest)
        };
        SYNONYMS.iter().find(is_synonym).map(|(_, ours)| *ours).or_else(misspelled)
    }

    /// Returns the kind of table in which `key` is known.
    fn home_of(key: &str) -> Option<&'static Section> {
        // Stray addresses are far more often an interface's than the node's own.
        let mut sections = super::SECTIONS.iter().skip(usize::from(key == "addresses"));
        sections.find(|section| section.keys.contains(&key))
    }

    fn unknown(&self, key: &str) -> String {
        let (_, nearest) = nearest(key, self.keys).unwrap_or_default();
        let fix = match (self.intended(key), Self::home_of(key)) {
            (Some(intended), _) => format!("did you mean {intended:?}?"),
            (_, Some(home)) => {
                format!("it belongs in {}; the nearest here is {nearest:?}", home.title)
            }
            _ if key.to_ascii_lowercase().contains("gateway") || key == "gw" => {
                "add a [[route]] with prefix = \"default\" and the gateway in \"via\"".into()
            }
            _ => format!("the nearest is {nearest:?}, of {}", self.keys.join(", ")),
        };
        format!("unknown key in {}: {fix}", self.title)
    }
}

/// A table of a known kind. Its methods record the error of an invalid value, and go on as if the
/// value were absent.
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

    /// Returns the value of `key`, or else the table: where to point when a default does not fit.
    pub fn place_of(self, key: &'static str) -> Value<'a> {
        self.get(key).unwrap_or(self.value)
    }

    fn unknown_entries(self) -> Result<impl Iterator<Item = Value<'a>>> {
        Ok(self.value.entries()?.into_iter().filter(move |it| !self.section.keys.contains(&it.key)))
    }

    /// Returns the unknown key that was probably meant to be `key`.
    fn misspelling_of(self, key: &'static str) -> Option<Value<'a>> {
        self.unknown_entries().ok()?.find(|it| self.section.intended(it.key) == Some(key))
    }

    /// Returns false if `key` has been found invalid or is misspelled. A check that depends on the
    /// key would then report an error that is not one.
    pub fn is_sound(self, key: &'static str) -> bool {
        match self.get(key) {
            Some(value) => !value.source.is_invalid(value.value.span().start),
            None => self.misspelling_of(key).is_none(),
        }
    }

    /// Returns the value of a key that must be there. `example` is a value for it.
    pub fn required(self, key: &'static str, example: &str) -> Result<Value<'a>> {
        self.get(key).ok_or_else(|| match self.misspelling_of(key) {
            Some(unknown) => unknown.error(self.section.unknown(unknown.key)),
            None => self.value.omission(format!("{key} is missing: add {key} = {example}")),
        })
    }

    /// Reads a key that must be there. Its error is recorded as well as returned, so the caller can
    /// read the table's other keys before it gives up.
    pub fn read_required<T>(
        self,
        key: &'static str,
        example: &str,
        read: impl FnOnce(Value<'a>) -> Result<T>,
    ) -> Result<T> {
        self.place_of(key).record(self.required(key, example).and_then(read))
    }

    pub fn optional<T>(
        self,
        key: &'static str,
        read: impl FnOnce(Value<'a>) -> Result<T>,
    ) -> Option<T> {
        let value = self.get(key)?;
        value.record(read(value)).ok()
    }

    /// Replaces the default in `setting` if the key is present.
    pub fn set<T>(
        self,
        key: &'static str,
        setting: &mut T,
        read: impl FnOnce(Value<'a>) -> Result<T>,
    ) {
        if let Some(value) = self.optional(key, read) {
            *setting = value;
        }
    }

    /// Reads the valid items of a list of at most `most`, which is empty if the key is not there.
    pub fn list<T>(
        self,
        key: &'static str,
        most: usize,
        mut read: impl FnMut(Value<'a>) -> Result<T>,
    ) -> Vec<T> {
        let (list, items) = (self.place_of(key), self.optional(key, |value| value.items(most)));
        let items = items.into_iter().flatten().take_while(|_| !list.source.is_full());
        items.filter_map(|item| list.record(read(item)).ok()).collect()
    }
}
