//! Tokens. The contents of a pair of braces form one token.

use std::rc::Rc;

use sixhop_text::quoted;

use super::Place;

/// A word, a punctuation mark or a block, with its place.
#[derive(Clone, Debug)]
pub struct Token {
    pub kind: Kind,
    pub place: Place,
    /// Whether white space precedes the token.
    pub is_spaced: bool,
}

/// The contents of a [`Token`].
#[derive(Clone, Debug)]
pub enum Kind {
    /// A keyword, a name, a number or an address.
    Word(Rc<str>),
    /// The text between double quotes.
    Quoted(Rc<str>),
    /// The name after `$`.
    Variable(Rc<str>),
    /// An operator or a punctuation mark. The end of a line is `"\n"`.
    Symbol(&'static str),
    /// The tokens between braces.
    Block(Rc<[Token]>),
}

impl Token {
    /// Returns the text of a word or a symbol, and an empty string for any other token.
    pub fn keyword(&self) -> &str {
        match &self.kind {
            Kind::Word(word) => word,
            Kind::Symbol(symbol) => symbol,
            _ => "",
        }
    }

    /// Returns the text of a word or of a quoted string.
    pub fn text(&self) -> Option<&Rc<str>> {
        match &self.kind {
            Kind::Word(text) | Kind::Quoted(text) => Some(text),
            _ => None,
        }
    }

    /// Returns the contents of a block.
    pub fn block(&self) -> Option<&Rc<[Token]>> {
        match &self.kind {
            Kind::Block(tokens) => Some(tokens),
            _ => None,
        }
    }

    /// Returns the token in a form for a message.
    pub fn describe(&self) -> String {
        match &self.kind {
            Kind::Word(text) | Kind::Quoted(text) => quoted(text),
            Kind::Variable(name) => quoted(&format!("${name}")),
            Kind::Symbol("\n") => "the end of the line".into(),
            Kind::Symbol(symbol) => quoted(symbol),
            Kind::Block(_) => quoted("{"),
        }
    }
}

/// Splits the tokens of a file or of a block at semicolons and line ends. No part is empty.
pub fn statements(tokens: &[Token]) -> impl Iterator<Item = &[Token]> {
    tokens.split(|token| matches!(token.kind, Kind::Symbol("\n" | ";"))).filter(|it| !it.is_empty())
}

/// Returns the text of a rule on one line, without the values of its counters. A long set is cut
/// short.
pub fn render(tokens: &[Token]) -> String {
    let mut text = String::new();
    append(tokens, usize::MAX, &mut text);
    text
}

fn append(mut tokens: &[Token], longest: usize, text: &mut String) {
    const LONGEST_WITH_SETS: usize = 500;
    while let [token, rest @ ..] = tokens {
        tokens = rest;
        if token.keyword() == "\n" {
            continue;
        }
        if !text.is_empty() && (token.is_spaced || text.ends_with('{')) {
            text.push(' ');
        }
        if text.len() > longest && token.text().is_some() {
            return text.push_str("...");
        }
        match &token.kind {
            Kind::Word(_) | Kind::Symbol(_) => text.push_str(token.keyword()),
            Kind::Quoted(string) => text.extend(["\"", string, "\""]),
            Kind::Variable(name) => text.extend(["$", name]),
            Kind::Block(inner) => {
                text.push('{');
                append(inner, LONGEST_WITH_SETS, text);
                text.push_str(" }");
            }
        }
        if let [packets, _, bytes, _, rest @ ..] = tokens
            && [token, packets, bytes].map(Token::keyword) == ["counter", "packets", "bytes"]
        {
            tokens = rest;
        }
    }
}
