//! Formats numbers, times and names as text.

use serde::Serialize;
pub use sixhop_text::printable;

/// Formats a number with thousands separators, as in `1,234,567`.
pub fn grouped(number: u64) -> String {
    match number {
        ..1000 => number.to_string(),
        _ => format!("{},{:03}", grouped(number / 1000), number % 1000),
    }
}

/// Formats a count with its noun, as in `1 route` or `2 routes`.
pub fn count_of(count: usize, noun: &str) -> String {
    format!("{} {noun}{}", grouped(count as u64), if count == 1 { "" } else { "s" })
}

/// Formats a size, as in `999 B` or `1.5 MB`.
pub fn size(bytes: u64) -> String {
    let units = [(1e12, "TB"), (1e9, "GB"), (1e6, "MB"), (1e3, "kB")];
    match units.into_iter().find(|(unit, _)| bytes as f64 >= *unit) {
        Some((unit, name)) => format!("{:.1} {name}", bytes as f64 / unit),
        None => format!("{bytes} B"),
    }
}

/// Formats the two largest units of a time, as in `29d 23h` or `5m 3s`.
pub fn span(seconds: u64) -> String {
    match seconds {
        ..60 => format!("{seconds}s"),
        60..3600 => format!("{}m {}s", seconds / 60, seconds % 60),
        3600..86_400 => format!("{}h {}m", seconds / 3600, seconds % 3600 / 60),
        _ => format!("{}d {}h", seconds / 86_400, seconds % 86_400 / 3600),
    }
}

pub fn lifetime(seconds: Option<u64>) -> String {
    seconds.map_or("forever".into(), span)
}

pub fn yes_no(fact: bool) -> &'static str {
    if fact { "yes" } else { "no" }
}

pub fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}

/// Returns the JSON name of an enum variant, so that tables and JSON agree.
pub fn variant_name(variant: impl Serialize) -> String {
    match serde_json::to_value(variant) {
        Ok(serde_json::Value::String(name)) => name,
        _ => "?".into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_read_well_at_their_edges() {
        assert_eq!([0, 999, 1000, 1_002_003].map(grouped), ["0", "999", "1,000", "1,002,003"]);
        assert_eq!([999, 1000, 1_500_000].map(size), ["999 B", "1.0 kB", "1.5 MB"]);
        assert_eq!([59, 60, 3661, 2_591_999].map(span), ["59s", "1m 0s", "1h 1m", "29d 23h"]);
        assert_eq!(printable("é\x1b[2J\n\u{9b}"), "é\\u{1b}[2J\\n\\u{9b}");
    }
}
