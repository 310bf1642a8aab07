//! Splits a file into tokens.

const PUNCTUATION: [char; 4] = ['{', '}', ';', '/'];

/// A word or a punctuation mark, with its line number.
#[derive(Debug, Clone, Copy)]
pub struct Token<'a> {
    pub line: usize,
    pub text: &'a str,
}

impl Token<'_> {
    pub fn is_punctuation(self) -> bool {
        self.text.starts_with(PUNCTUATION)
    }
}

/// Returns the tokens of `text`, without comments. A quoted word keeps its double quotes.
pub fn of(text: &str) -> impl Iterator<Item = Token<'_>> {
    (1..).zip(text.lines()).flat_map(|(line, mut rest)| {
        std::iter::from_fn(move || {
            rest = rest.trim_start();
            let length = match rest.chars().next()? {
                '#' => return None,
                '"' => rest[1..].find('"').map(|end| end + 2),
                first if PUNCTUATION.contains(&first) => Some(1),
                _ => rest.find(|c: char| c.is_whitespace() || c == '#' || PUNCTUATION.contains(&c)),
            };
            let text;
            (text, rest) = rest.split_at(length.unwrap_or(rest.len()));
            Some(Token { line, text })
        })
    })
}
