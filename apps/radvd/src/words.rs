//! Cuts a file into words and punctuation.

const PUNCTUATION: [char; 4] = ['{', '}', ';', '/'];

#[derive(Debug, Clone, Copy)]
pub struct Word<'a> {
    pub line: usize,
    pub text: &'a str,
}

impl Word<'_> {
    pub fn is_punctuation(self) -> bool {
        self.text.starts_with(PUNCTUATION)
    }
}

/// The words of `text`, without its comments. A word in double quotes keeps them.
pub fn of(text: &str) -> impl Iterator<Item = Word<'_>> {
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
            Some(Word { line, text })
        })
    })
}
