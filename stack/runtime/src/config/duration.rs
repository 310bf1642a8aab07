//! Durations and lifetimes: `"500ms"`, `"1h 30m"`, `"forever"`, or a number of seconds.

use std::{ops::RangeInclusive, time::Duration};

use sixhop_proto::time::Lifetime;
use toml::de::DeValue;

use super::value::{Result, Value};

const FOREVER: Duration = Duration::MAX;

pub const fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

pub const fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

pub const HOUR: Duration = seconds(3600);

/// Reads a duration within `range`.
pub fn duration(value: Value, range: RangeInclusive<Duration>) -> Result<Duration> {
    let duration = any(value)?;
    if !range.contains(&duration) {
        let (least, most) = (shown(*range.start()), shown(*range.end()));
        return Err(value.expected(format!("a duration from {least} to {most}")));
    }
    value.check(duration.subsec_nanos() % 1_000_000 == 0, "write whole milliseconds")?;
    Ok(duration)
}

/// Reads a lifetime that a packet can carry: whole seconds, or forever.
pub fn lifetime(value: Value) -> Result<Lifetime> {
    let duration = any(value)?;
    if duration == FOREVER {
        return Ok(Lifetime::FOREVER);
    }
    let seconds = u32::try_from(duration.as_secs()).ok().filter(|_| duration.subsec_nanos() == 0);
    let wanted = "whole seconds from 0s to 4294967294s, or \"forever\"";
    seconds.map(Lifetime).ok_or_else(|| value.expected(wanted))
}

fn any(value: Value) -> Result<Duration> {
    let from_seconds = |number: &str| {
        let seconds = number.parse::<f64>().ok().filter(|n| (0.0..f64::INFINITY).contains(n))?;
        // Round to microseconds, because a fraction such as 0.1 has no exact binary form.
        Some(Duration::from_micros((seconds * 1e6).round() as u64))
    };
    let duration = match value.raw() {
        DeValue::Integer(n) => u64::from_str_radix(n.as_str(), n.radix()).ok().map(seconds),
        DeValue::Float(number) => from_seconds(number.as_str()),
        DeValue::String(text) => match text.trim().to_lowercase().as_str() {
            "forever" | "infinity" => Some(FOREVER),
            text => from_seconds(text).or_else(|| humantime::parse_duration(text).ok()),
        },
        _ => None,
    };
    let wanted = "a duration such as \"500ms\", \"30s\" or \"7d\", or a number of seconds";
    duration.ok_or_else(|| value.expected(wanted))
}

/// Formats a duration in the largest unit that gives a whole number. Minutes are not used, because
/// the RFCs give such values in seconds.
pub fn shown(duration: Duration) -> String {
    let millis = duration.as_millis();
    let units = [(86_400_000, "d"), (3_600_000, "h"), (1000, "s")];
    match units.into_iter().find(|&(unit, _)| millis.is_multiple_of(unit)) {
        _ if millis == 0 => "0s".into(),
        Some((unit, name)) => format!("{}{name}", millis / unit),
        None => format!("{millis}ms"),
    }
}
