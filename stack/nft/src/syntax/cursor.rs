//! Reads the tokens of one statement from left to right.

use std::rc::Rc;

use sixhop_text::did_you_mean;

use super::{Place, Result, Token};

/// The tokens of a statement that have not been read yet.
#[derive(Clone, Copy)]
pub struct Cursor<'a> {
    rest: &'a [Token],
    /// The place of the last token that was read.
    last: Place,
}

impl<'a> Cursor<'a> {
    /// Starts reading `tokens`. If there are none, errors are reported at `place`.
    pub fn new(tokens: &'a [Token], place: Place) -> Self {
        Self { rest: tokens, last: place }
    }

    pub fn rest(&self) -> &'a [Token] {
        self.rest
    }

    pub fn is_at_end(&self) -> bool {
        self.rest.is_empty()
    }

    /// Returns the place of the next token, or at the end that of the last.
    pub fn place(&self) -> Place {
        self.rest.first().map_or(self.last, |token| token.place)
    }

    /// Returns the keyword or symbol `ahead` tokens after the next one, or an empty string.
    pub fn peek_at(&self, ahead: usize) -> &'a str {
        self.rest.get(ahead).map_or("", Token::keyword)
    }

    /// Returns the next keyword or symbol, or an empty string.
    pub fn peek(&self) -> &'a str {
        self.peek_at(0)
    }

    pub fn advance(&mut self) -> Option<&'a Token> {
        let (token, rest) = self.rest.split_first()?;
        (self.rest, self.last) = (rest, token.place);
        Some(token)
    }

    /// Reads the next token if it is `keyword`.
    pub fn eat(&mut self, keyword: &str) -> bool {
        self.peek() == keyword && self.advance().is_some()
    }

    /// Reads the next token if it is a block.
    pub fn eat_block(&mut self) -> Option<&'a Rc<[Token]>> {
        self.rest.first()?.block()?;
        self.advance()?.block()
    }

    /// Returns whether a statement's argument is looked up in a map, as in `tcp dport map {...}`.
    pub fn starts_map(&self) -> bool {
        const LONGEST_KEY: usize = 64;
        self.rest.iter().take(LONGEST_KEY).any(|token| token.keyword() == "map")
    }

    /// Fails because `what` does not come next.
    pub fn expected<T>(&self, what: &str) -> Result<T> {
        let found = self.rest.first().map_or("the end of the statement".into(), Token::describe);
        self.place().invalid(format!("expected {what}, but found {found}"))
    }

    pub fn expect(&mut self, keyword: &str) -> Result<()> {
        if self.eat(keyword) { Ok(()) } else { self.expected(&format!("{keyword:?}")) }
    }

    pub fn expect_end(&self) -> Result<()> {
        if self.is_at_end() { Ok(()) } else { self.expected("\";\" or the end of the line") }
    }

    /// Reads a word or a quoted string. `what` describes it in an error.
    pub fn text(&mut self, what: &str) -> Result<&'a Rc<str>> {
        let Some(text) = self.rest.first().and_then(Token::text) else {
            return self.expected(what);
        };
        self.advance();
        Ok(text)
    }

    /// Reads a number that fits into `T`.
    pub fn number<T: TryFrom<u128>>(&mut self, what: &str) -> Result<T> {
        let text = self.rest.first().and_then(Token::text);
        let Some(value) = text.and_then(|text| number(text)?.try_into().ok()) else {
            return self.expected(what);
        };
        self.advance();
        Ok(value)
    }

    /// Reads one of the keywords of `choices`, and returns its value.
    pub fn choose<T: Clone>(&mut self, what: &str, choices: &[(&str, T)]) -> Result<T> {
        let index = self.index_of(what, choices.iter().map(|choice| choice.0))?;
        Ok(choices[index].1.clone())
    }

    /// Reads one of `keywords`.
    pub fn one_of(&mut self, what: &str, keywords: &[&'static str]) -> Result<&'static str> {
        Ok(keywords[self.index_of(what, keywords.iter().copied())?])
    }

    fn index_of<'k>(
        &mut self,
        what: &str,
        keywords: impl Iterator<Item = &'k str> + Clone,
    ) -> Result<usize> {
        let (place, token) = (self.place(), self.rest.first());
        let word = self.text(what)?;
        if let Some(index) = keywords.clone().position(|keyword| keyword == &**word) {
            return Ok(index);
        }
        let advice = did_you_mean(word, &Vec::from_iter(keywords));
        let word = token.map(Token::describe).unwrap_or_default();
        place.invalid(format!("{word} is not {what}: {advice}"))
    }

    /// Reads the values that `nft list` prints for a counter, if they come next. sixhop's counters
    /// start at 0.
    pub fn skip_counter_values(&mut self) -> Result<()> {
        while self.eat("packets") || self.eat("bytes") {
            self.number::<u64>("the counter's value")?;
        }
        Ok(())
    }
}

/// Parses a number as nft does: hexadecimal after `0x`, and octal after `0` if its digits allow.
pub fn number(text: &str) -> Option<u128> {
    let (digits, radix) = match text.as_bytes() {
        [b'0', b'x' | b'X', ..] => (&text[2..], 16),
        [b'0', rest @ ..] if rest.iter().all(|digit| (b'0'..b'8').contains(digit)) => (text, 8),
        _ => (text, 10),
    };
    u128::from_str_radix(digits, radix).ok().filter(|_| !digits.starts_with('+'))
}
