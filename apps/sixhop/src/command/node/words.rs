//! Parses the keywords that follow a verb in `ip`'s syntax, such as `dev NAME` and `nodad`.

use std::fmt::Display;
use std::str::FromStr;

use anyhow::Result;
use sixhop_text::nearest;

use crate::output::failure::usage_error;

/// How a keyword is used.
#[derive(Clone, Copy)]
pub enum Keyword {
    /// It is followed by a value.
    Value,
    /// It is followed by a value, and may be repeated.
    List,
    /// It stands alone.
    Flag,
    /// It is another spelling of the named keyword.
    Alias(&'static str),
    /// sixhop cannot obey it. The text says why, or what to do instead.
    Unsupported(&'static str),
}

/// The words that one command accepts.
pub struct Syntax {
    /// The synopsis, for error messages.
    pub usage: &'static str,
    /// The keyword that a word without a keyword belongs to.
    pub implied: &'static str,
    pub keywords: &'static [(&'static str, Keyword)],
}

/// The keywords of a command line, each with its value. A flag's value is empty.
pub struct Words<'a> {
    usage: &'static str,
    pairs: Vec<(&'static str, &'a str)>,
}

impl Syntax {
    pub fn parse<'a>(&self, words: &'a [String]) -> Result<Words<'a>> {
        let mut parsed = Words { usage: self.usage, pairs: Vec::new() };
        let mut words = words.iter().map(String::as_str);
        while let Some(word) = words.next() {
            // An interface may have a name that looks like an abbreviated keyword.
            let is_free = !parsed.has(self.implied);
            let found = self.find(word, !(is_free && self.implied == "dev"));
            let (name, value) = match found {
                Some((name, Keyword::Unsupported(advice))) => {
                    return Err(usage_error(format!("`{name}` is not supported: {advice}")));
                }
                Some((name, Keyword::Flag)) => (name, ""),
                Some((name, keyword)) => {
                    let value = words.next();
                    let value =
                        value.ok_or_else(|| parsed.error(format!("`{name}` needs a value")))?;
                    if parsed.has(name) && !matches!(keyword, Keyword::List) {
                        return Err(parsed.error(format!("`{name}` is given twice")));
                    }
                    (name, value)
                }
                None if is_free => (self.implied, word),
                None => return Err(parsed.error(self.unexpected(word))),
            };
            parsed.pairs.push((name, value));
        }
        Ok(parsed)
    }

    /// Looks up a keyword by its name or, if `may_abbreviate`, by an unambiguous abbreviation.
    fn find(&self, word: &str, may_abbreviate: bool) -> Option<(&'static str, Keyword)> {
        let resolve = |&(name, keyword): &(&'static str, Keyword)| match keyword {
            Keyword::Alias(other) => self.find(other, false),
            _ => Some((name, keyword)),
        };
        if let Some(exact) = self.keywords.iter().find(|(name, _)| *name == word) {
            return resolve(exact);
        }
        let longer = self.keywords.iter().filter(|(name, _)| name.starts_with(word));
        let mut longer = longer.filter_map(resolve);
        let first = longer.next().filter(|_| may_abbreviate && !word.is_empty())?;
        longer.all(|other| other.0 == first.0).then_some(first)
    }

    fn unexpected(&self, word: &str) -> String {
        let names: Vec<_> = self.keywords.iter().map(|(name, _)| *name).collect();
        match nearest(word, &names).filter(|(edits, _)| *edits <= 2 && word.len() > 3) {
            Some((_, name)) => format!("{word:?} is not expected here (did you mean `{name}`?)"),
            None => format!("{word:?} is not expected here"),
        }
    }
}

impl<'a> Words<'a> {
    pub fn has(&self, keyword: &str) -> bool {
        self.text(keyword).is_some()
    }

    /// Returns every value of `keyword`.
    pub fn all(&self, keyword: &str) -> impl Iterator<Item = &'a str> {
        self.pairs.iter().filter(move |(name, _)| *name == keyword).map(|(_, value)| *value)
    }

    pub fn text(&self, keyword: &str) -> Option<&'a str> {
        self.all(keyword).next()
    }

    /// Parses the value of `keyword`, if it was given.
    pub fn optional<T: FromStr<Err: Display>>(&self, keyword: &str) -> Result<Option<T>> {
        self.text(keyword).map(parse).transpose()
    }

    /// Parses the value of a keyword that must be given. `form` is its synopsis, as in `dev NAME`.
    pub fn required<T: FromStr<Err: Display>>(&self, keyword: &str, form: &str) -> Result<T> {
        self.optional(keyword)?.ok_or_else(|| self.error(format!("`{form}` is missing")))
    }

    /// Returns a usage error that ends with the command's synopsis.
    pub fn error(&self, problem: impl Display) -> anyhow::Error {
        usage_error(format!("{problem}\nUsage: {}", self.usage))
    }
}

/// Parses one value of the command line.
pub fn parse<T: FromStr<Err: Display>>(word: &str) -> Result<T> {
    word.parse().map_err(|error| {
        let address = word.split('/').next().unwrap_or_default();
        match address.parse::<std::net::Ipv4Addr>() {
            Ok(_) => usage_error(format!("{word} is IPv4, and sixhop handles only IPv6")),
            Err(_) => usage_error(format!("invalid value '{word}': {error}")),
        }
    })
}

/// Returns the value of the choice that `word` names or unambiguously abbreviates.
pub fn choose<T: Copy>(keyword: &str, word: &str, choices: &[(&str, T)]) -> Result<T> {
    let exact = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(word));
    let mut longer = choices.iter().filter(|(name, _)| name.starts_with(word));
    let choice = exact.or(longer.next().filter(|_| longer.next().is_none()));
    choice.map(|(_, value)| *value).ok_or_else(|| {
        let names: Vec<_> = choices.iter().map(|(name, _)| *name).collect();
        usage_error(format!("`{keyword} {word}` is not supported: use one of {}", names.join(", ")))
    })
}
