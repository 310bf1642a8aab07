//! Colors for tables, as `ip -color` has them.

use std::net::Ipv6Addr;

use sixhop::Mac;

const RED: u8 = 31;
const GREEN: u8 = 32;
const YELLOW: u8 = 33;
const BLUE: u8 = 34;

/// Adds ANSI colors to the addresses and the states in `text`.
pub fn colorize(text: &str) -> String {
    let is_separator = |character: char| character.is_whitespace() || character == ',';
    let paint = |piece: &str| {
        let word = piece.trim_end_matches(is_separator);
        match color_of(word) {
            Some(color) => format!("\x1b[{color}m{word}\x1b[0m{}", &piece[word.len()..]),
            None => piece.into(),
        }
    };
    text.split_inclusive(is_separator).map(paint).collect()
}

fn color_of(word: &str) -> Option<u8> {
    match word {
        "up" | "reachable" => Some(GREEN),
        "down" | "disabled" | "dead" | "duplicate" => Some(RED),
        _ if !word.contains(':') => None,
        _ if word.parse::<Mac>().is_ok() => Some(YELLOW),
        _ => word.split('/').next()?.parse::<Ipv6Addr>().ok().map(|_| BLUE),
    }
}
