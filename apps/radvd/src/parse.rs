//! Parses tokens into a tree of settings. It rejects the same syntax errors as radvd.

use std::{iter::Peekable, net::Ipv6Addr};

use sixhop_text::{nearest, quoted};

use crate::{
    ImportError, error_at,
    grammar::{self, Form, Keyword},
    tokens::{self, Token},
};

/// The value of a setting.
#[derive(Debug, PartialEq)]
pub enum Value<'a> {
    Nothing,
    Switch(bool),
    /// `infinity` is `u32::MAX`, as on the wire.
    Number(u32),
    Seconds(f64),
    /// A name, or a preference in lower case.
    Name(&'a str),
    Prefix(Ipv6Addr, u8),
    Addresses(Vec<Ipv6Addr>),
    Names(Vec<&'a str>),
}

/// A keyword with its value, and with the settings of its block if it opens one.
#[derive(Debug)]
pub struct Setting<'a> {
    pub line: usize,
    /// The keyword, spelled as in the grammar.
    pub name: &'static str,
    pub value: Value<'a>,
    pub inside: Vec<Setting<'a>>,
}

impl<'a> Setting<'a> {
    pub fn all(&self, name: &'static str) -> impl DoubleEndedIterator<Item = &Self> {
        self.inside.iter().filter(move |it| it.name == name)
    }

    /// Returns the nested setting with this name. If it is given twice, the last one counts.
    pub fn get(&self, name: &'static str) -> Option<&Self> {
        self.all(name).next_back()
    }

    /// Returns the line of a nested setting, or else the line of this block.
    pub fn line_of(&self, name: &'static str) -> usize {
        self.get(name).unwrap_or(self).line
    }

    pub fn switch(&self, name: &'static str) -> Option<bool> {
        if let Value::Switch(on) = self.get(name)?.value { Some(on) } else { None }
    }

    pub fn is_on(&self, name: &'static str) -> bool {
        self.switch(name) == Some(true)
    }

    pub fn number(&self, name: &'static str) -> Option<u32> {
        if let Value::Number(number) = self.get(name)?.value { Some(number) } else { None }
    }

    pub fn seconds(&self, name: &'static str) -> Option<f64> {
        if let Value::Seconds(seconds) = self.get(name)?.value { Some(seconds) } else { None }
    }

    pub fn word(&self, name: &'static str) -> Option<&'a str> {
        if let Value::Name(word) = self.get(name)?.value { Some(word) } else { None }
    }
}

/// Parses a file into its `interface` blocks.
pub fn file(text: &str) -> Result<Vec<Setting<'_>>, ImportError> {
    let mut parser =
        Parser { tokens: tokens::of(text).peekable(), last: Token { line: 1, text: "" } };
    let mut interfaces = Vec::new();
    while let Some(word) = parser.next() {
        interfaces.push(parser.setting(word, grammar::FILE)?);
    }
    if interfaces.is_empty() {
        return error_at(1, "there is no interface block, such as: interface eth0 { ... };");
    }
    Ok(interfaces)
}

struct Parser<'a, W: Iterator<Item = Token<'a>>> {
    tokens: Peekable<W>,
    last: Token<'a>,
}

impl<'a, W: Iterator<Item = Token<'a>>> Parser<'a, W> {
    fn next(&mut self) -> Option<Token<'a>> {
        self.tokens.next().inspect(|word| self.last = *word)
    }

    fn skip(&mut self, mark: &str) -> bool {
        self.tokens.peek().is_some_and(|word| word.text == mark) && self.next().is_some()
    }

    fn expect(&mut self, mark: &str) -> Result<(), ImportError> {
        let Token { line, text } = self.last;
        match self.skip(mark) {
            true => Ok(()),
            false => error_at(line, format!("{} must be followed by \"{mark}\"", quoted(text))),
        }
    }

    /// The recursion is bounded, because the grammar is only three blocks deep.
    fn setting(
        &mut self,
        word: Token,
        known: &'static [Keyword],
    ) -> Result<Setting<'a>, ImportError> {
        let Some(keyword) = grammar::find(known, word.text) else {
            return error_at(word.line, misplaced(word, known));
        };
        let value = self.value(keyword)?;
        let mut inside = Vec::new();
        let is_bare =
            keyword.name == "prefix" && self.tokens.peek().is_some_and(|it| it.text == ";");
        if !(keyword.inside.is_empty() || is_bare) {
            self.expect("{")?;
            while !self.skip("}") {
                let Some(next) = self.next() else {
                    let problem = format!("this {} block does not end: add \"}};\"", keyword.name);
                    return error_at(word.line, problem);
                };
                inside.push(self.setting(next, keyword.inside)?);
            }
        }
        self.expect(";")?;
        Ok(Setting { line: word.line, name: keyword.name, value, inside })
    }

    fn value(&mut self, keyword: &Keyword) -> Result<Value<'a>, ImportError> {
        const ADDRESS: &str = "an IPv6 address";
        let name = keyword.name;
        let address = |word: &str| word.parse::<Ipv6Addr>().ok();
        Ok(match keyword.form {
            Form::Nothing => Value::Nothing,
            Form::Switch => {
                Value::Switch(self.take(name, "on or off", |word| {
                    choice(word, &[("on", true), ("off", false)])
                })?)
            }
            Form::Number => Value::Number(self.take(name, "a whole number", number)?),
            Form::Seconds => Value::Seconds(self.take(name, "a number of seconds", decimal)?),
            Form::Lifetime => {
                Value::Number(self.take(name, "whole seconds or infinity", |word| {
                    number(word).or(choice(word, &[("infinity", u32::MAX)]))
                })?)
            }
            Form::Preference => Value::Name(self.take(name, "low, medium or high", |word| {
                let levels = ["low", "medium", "high"].map(|level| (level, level));
                choice(word, &levels).or(choice(word, &[("-1", "low")]))
            })?),
            Form::Name => Value::Name(self.take(name, "a name", Some)?),
            Form::Prefix | Form::Address => {
                let address = self.take(name, ADDRESS, address)?;
                Value::Prefix(address, self.length(name, keyword.form == Form::Prefix)?)
            }
            Form::Addresses => Value::Addresses(self.several(name, ADDRESS, address)?),
            Form::Names => Value::Names(self.several(name, "a domain name", domain_name)?),
            Form::List => {
                self.expect("{")?;
                loop {
                    self.take(name, ADDRESS, |word| address(word.trim_start_matches('!')))?;
                    self.expect(";")?;
                    if self.skip("}") {
                        break Value::Nothing;
                    }
                }
            }
        })
    }

    fn length(&mut self, name: &str, is_required: bool) -> Result<u8, ImportError> {
        match self.skip("/") {
            true => self.take(name, "a length of 0 to 128", |word| {
                u8::try_from(number(word)?).ok().filter(|length| *length <= 128)
            }),
            false if is_required => {
                error_at(self.last.line, format!("{name} takes ADDRESS/LENGTH"))
            }
            false => Ok(128),
        }
    }

    /// Parses the next token with `read`. On failure, the error states that keyword `name` takes
    /// `wanted`.
    fn take<T>(
        &mut self,
        name: &str,
        wanted: &str,
        read: impl Fn(&'a str) -> Option<T>,
    ) -> Result<T, ImportError> {
        let Some(word) = self.next() else {
            return error_at(self.last.line, format!("{name} takes {wanted}, but the file ends"));
        };
        match read(word.text).filter(|_| !word.is_punctuation()) {
            Some(value) => Ok(value),
            None => {
                error_at(word.line, format!("{name} takes {wanted}, not {}", quoted(word.text)))
            }
        }
    }

    fn several<T>(
        &mut self,
        name: &str,
        wanted: &str,
        read: impl Fn(&'a str) -> Option<T>,
    ) -> Result<Vec<T>, ImportError> {
        let mut values = vec![self.take(name, wanted, &read)?];
        while self.tokens.peek().is_some_and(|word| !word.is_punctuation()) {
            values.push(self.take(name, wanted, &read)?);
        }
        Ok(values)
    }
}

fn misplaced(word: Token, known: &[Keyword]) -> String {
    let shown = quoted(word.text);
    if word.is_punctuation() {
        return format!("{shown} stands where a keyword should: check the braces and semicolons");
    }
    if grammar::find(grammar::FILE, word.text).is_some() {
        return "the block before this interface does not end: add \"};\"".into();
    }
    if let Some(home) = grammar::home_of(word.text) {
        return format!("{shown} belongs directly inside \"{home} {{ }}\": check the braces");
    }
    let names: Vec<_> = known.iter().map(|keyword| keyword.name).collect();
    match nearest(word.text, &names).filter(|(slips, name)| *slips <= name.len().div_ceil(3)) {
        Some((_, name)) => format!("{shown} is no keyword of radvd: did you mean \"{name}\"?"),
        None => format!("{shown} is no keyword of radvd 2.19: remove it"),
    }
}

fn choice<T: Copy>(word: &str, choices: &[(&str, T)]) -> Option<T> {
    choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(word)).map(|(_, value)| *value)
}

fn is_digits(word: &str) -> bool {
    !word.is_empty() && word.bytes().all(|byte| byte.is_ascii_digit())
}

fn number(word: &str) -> Option<u32> {
    word.parse().ok().filter(|_| is_digits(word))
}

fn decimal(word: &str) -> Option<f64> {
    let (whole, fraction) = word.split_once('.').unwrap_or((word, "0"));
    word.parse().ok().filter(|_| number(whole).is_some() && is_digits(fraction))
}

fn domain_name(word: &str) -> Option<&str> {
    let name = word.strip_suffix('.').unwrap_or(word);
    let is_label = |label: &str| {
        (1..=63).contains(&label.len())
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
    };
    (name.len() <= 253 && name.split('.').all(is_label)).then_some(name)
}
