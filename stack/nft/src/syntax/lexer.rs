//! Splits text into tokens, where nft splits it.

use std::mem;

use sixhop_text::quoted;

use super::{Budget, Kind, Place, Result, Token};
use crate::limits;

/// The operators and punctuation marks. A symbol precedes those that it starts with.
const SYMBOLS: &[&str] = &[
    ",", "/", "\n", ";", ":", ".", "-", "==", "!=", "<=", ">=", "<<", ">>", "<", ">", "=", "!",
    "&", "|", "^", "(", ")", "[", "]", "@", "*", "+",
];

const VERDICTS: &[&str] = &["accept", "drop", "continue", "jump", "goto", "return"];

/// Returns the tokens of the file with the number `file`. Every line of `text` ends with `\n`.
pub fn tokenize(text: &str, file: u32, budget: &mut Budget) -> Result<Vec<Token>> {
    let mut lexer = Lexer { rest: text, place: Place { file, line: 1 } };
    let mut tokens: Vec<Token> = Vec::new();
    // For each open brace: its place, whether it is spaced, and the tokens before it.
    let mut open = Vec::new();
    loop {
        let mut is_spaced = lexer.skip_space();
        let mut place = lexer.place;
        is_spaced |= tokens.last().is_some_and(|last| last.place != place);
        let kind = match lexer.rest.as_bytes().first() {
            None => break,
            Some(b'{') if open.len() == limits::NESTING => {
                return place.fatal(format!("braces are nested over {} deep", limits::NESTING));
            }
            Some(b'{') => {
                lexer.take(1);
                open.push((place, is_spaced, mem::take(&mut tokens)));
                continue;
            }
            Some(b'}') => {
                lexer.take(1);
                let Some(outer) = open.pop() else {
                    return place.fatal("this \"}\" has no \"{\": remove it");
                };
                (place, is_spaced) = (outer.0, outer.1);
                Kind::Block(mem::replace(&mut tokens, outer.2).into())
            }
            Some(_) => lexer.token()?,
        };
        let is_redundant = matches!(kind, Kind::Symbol("\n"))
            && tokens.last().is_none_or(|last| match last.keyword() {
                "," => !open.is_empty(),
                keyword => keyword == "\n",
            });
        if !is_redundant {
            budget.spend(1, place)?;
            tokens.push(Token { kind, place, is_spaced });
        }
    }
    match open.pop() {
        Some((place, ..)) => place.fatal("this \"{\" is never closed: add a \"}\""),
        None => Ok(tokens),
    }
}

struct Lexer<'a> {
    rest: &'a str,
    place: Place,
}

impl<'a> Lexer<'a> {
    fn take(&mut self, length: usize) -> &'a str {
        let taken;
        (taken, self.rest) = self.rest.split_at(length);
        taken
    }

    /// Skips white space, comments and line continuations. Returns whether there were any.
    fn skip_space(&mut self) -> bool {
        let before = self.rest.len();
        let mut is_continued = false;
        loop {
            self.rest = self.rest.trim_start_matches(is_blank);
            if self.rest.starts_with('#') {
                self.take(self.rest.find('\n').unwrap_or(self.rest.len()));
                // A line that holds only a comment does not end a continued rule.
                if !is_continued || self.rest.is_empty() {
                    break;
                }
                self.take(1);
            } else if let Some(rest) = self.rest.strip_prefix('\\')
                && let Some(next_line) = rest.trim_start_matches(is_blank).strip_prefix('\n')
            {
                self.rest = next_line;
                is_continued = true;
            } else {
                break;
            }
            self.place.line += 1;
        }
        self.rest.len() != before
    }

    fn token(&mut self) -> Result<Kind> {
        if let Some(inside) = self.rest.strip_prefix('"') {
            let end = inside.find(['"', '\n']).filter(|&end| inside.as_bytes()[end] == b'"');
            let Some(end) = end else {
                return self.place.fatal("a quoted string is not closed on this line: add a '\"'");
            };
            self.take(1);
            let text = self.word(end)?;
            self.take(1);
            return Ok(Kind::Quoted(text.into()));
        }
        if let Some(length @ 1..) = self.rest.strip_prefix('$').map(name_length) {
            self.take(1);
            return Ok(Kind::Variable(self.word(length)?.into()));
        }
        if let length @ 1.. = word_length(self.rest) {
            return Ok(Kind::Word(self.word(length)?.into()));
        }
        let Some(symbol) = SYMBOLS.iter().find(|symbol| self.rest.starts_with(**symbol)) else {
            return self.place.fatal(unexpected(self.rest.chars().next().unwrap_or_default()));
        };
        self.take(symbol.len());
        self.place.line += u32::from(*symbol == "\n");
        Ok(Kind::Symbol(symbol))
    }

    fn word(&mut self, length: usize) -> Result<&'a str> {
        let word = self.take(length);
        match length <= limits::WORD_BYTES {
            true => Ok(word),
            false => self.place.fatal(format!(
                "{} is longer than {} bytes: shorten it",
                quoted(word),
                limits::WORD_BYTES
            )),
        }
    }
}

/// Returns whether `character` separates words. This includes the no-break space of text that was
/// copied from a web page.
fn is_blank(character: char) -> bool {
    character != '\n' && character.is_whitespace()
}

fn run_length(text: &str, others: &[u8]) -> usize {
    let bytes = text.bytes().take(limits::WORD_BYTES + 1);
    bytes.take_while(|byte| byte.is_ascii_alphanumeric() || others.contains(byte)).count()
}

/// Returns the length of the identifier at the start of `text`, or 0.
fn name_length(text: &str) -> usize {
    match text.starts_with(|first: char| first.is_ascii_alphabetic() || "_.".contains(first)) {
        true => run_length(text, b"/-_."),
        false => 0,
    }
}

/// Returns the length of the address, number or identifier at the start of `text`, or 0.
fn word_length(text: &str) -> usize {
    // Anything with two colons is meant as an address. The colon of a map's element may follow it.
    let run = &text[..run_length(text, b":._")];
    let address = match run.rsplit_once(':') {
        Some((key, last)) if VERDICTS.contains(&last) => key,
        Some((key, "")) if !key.ends_with(':') || key.ends_with("::") => key,
        _ => run,
    };
    if address.bytes().filter(|&byte| byte == b':').count() >= 2 {
        return address.len();
    }
    if text.starts_with(|first: char| first.is_ascii_digit()) {
        return run_length(text, b"._");
    }
    match name_length(text) {
        0 => 0,
        1 if text.starts_with('.') => 0,
        length if text[length..].starts_with('*') => length + 1,
        length if text[length..].starts_with("\\*") => length + 2,
        length => length,
    }
}

fn unexpected(character: char) -> String {
    let advice = match character {
        '\'' | '‘' | '’' | '“' | '”' | '„' => "write plain double quotes",
        '–' | '—' | '−' => "write a plain \"-\"",
        '\\' => "a backslash continues a line only at its end",
        '$' => "the name of a variable must follow it",
        '%' => "an address has no zone here, so match the interface with iifname",
        '\u{fffd}' => "save the file as UTF-8",
        _ => "remove it, or put the text in double quotes",
    };
    format!("unexpected character {character:?}: {advice}")
}
