//! Reads the arguments of `limit`, `log`, `reject` and MSS clamping.

use sixhop_filter::model::{Limit, LimitUnit, Log, LogLevel, Mss, Reject};
use sixhop_text::{did_you_mean, quoted};

use super::{types, unsupported, value};
use crate::syntax::{Cursor, Place, Result, number};

const PERIODS: [(&str, u64); 5] =
    [("second", 1), ("minute", 60), ("hour", 3600), ("day", 86_400), ("week", 604_800)];

const SIZES: [(&str, u64); 3] = [("bytes", 1), ("kbytes", 1 << 10), ("mbytes", 1 << 20)];

/// Reads a limit from the word `rate` on.
pub fn limit(cursor: &mut Cursor<'_>) -> Result<Limit> {
    cursor.expect("rate")?;
    let is_over = cursor.eat("over");
    if !is_over {
        cursor.eat("until");
    }
    let place = cursor.place();
    let (count, mut units) = quantity(cursor)?;
    // The lexer leaves `mbytes/second` in one word, but splits `5/second`.
    if !units.contains('/') {
        cursor.expect("/")?;
        units = format!("{units}/{}", cursor.text("a unit of time")?);
    }
    let (size, period) = units.split_once('/').unwrap_or_default();
    let period = unit(period, &PERIODS, place)?;
    let (counted, rate) = amount(count, size, place)?;
    if rate == 0 {
        return place.invalid("a limit's rate cannot be 0: remove the rule, or its limit");
    }
    let mut burst = 0;
    if cursor.eat("burst") {
        let (count, size) = quantity(cursor)?;
        let (burst_unit, count) = amount(count, &size, place)?;
        if burst_unit != counted || size.is_empty() {
            let unit = if counted == LimitUnit::Packets { "packets" } else { "kbytes" };
            return place
                .invalid(format!("write the burst in the rate's unit: \"burst 9 {unit}\""));
        }
        burst = count.try_into().or_else(|_| place.invalid("the burst is over 32 bits"))?;
    }
    Ok(Limit { unit: counted, rate, period, burst, is_over })
}

/// Reads a number and the unit that follows it, if any.
fn quantity(cursor: &mut Cursor<'_>) -> Result<(u64, String)> {
    let word = cursor.peek();
    let digits = word.trim_end_matches(|it: char| it.is_ascii_alphabetic());
    if number(word).is_none()
        && let Some(count) = number(digits).and_then(|count| count.try_into().ok())
    {
        cursor.advance();
        return Ok((count, word[digits.len()..].into()));
    }
    let count = cursor.number("a number")?;
    let has_unit = cursor.peek().starts_with(|first: char| first.is_ascii_alphabetic());
    Ok((count, if has_unit { cursor.text("a unit")?.to_string() } else { String::new() }))
}

fn amount(count: u64, size: &str, place: Place) -> Result<(LimitUnit, u64)> {
    if matches!(size, "" | "packets") {
        return Ok((LimitUnit::Packets, count));
    }
    match count.checked_mul(unit(size, &SIZES, place)?) {
        Some(bytes) => Ok((LimitUnit::Bytes, bytes)),
        None => place.invalid("the number of bytes is over 64 bits"),
    }
}

fn unit(word: &str, units: &[(&str, u64)], place: Place) -> Result<u64> {
    if let Some(unit) = units.iter().find(|unit| unit.0 == word) {
        return Ok(unit.1);
    }
    let advice = did_you_mean(word, &Vec::from_iter(units.iter().map(|unit| unit.0)));
    place.invalid(format!("{} is not a unit of a limit: {advice}", quoted(word)))
}

/// Reads the options of `log`. Its flags only select details of the kernel's message.
pub fn log(cursor: &mut Cursor<'_>) -> Result<Log> {
    const LEVELS: [(&str, LogLevel); 8] = [
        ("emerg", LogLevel::Emergency),
        ("alert", LogLevel::Alert),
        ("crit", LogLevel::Critical),
        ("err", LogLevel::Error),
        ("warn", LogLevel::Warning),
        ("notice", LogLevel::Notice),
        ("info", LogLevel::Info),
        ("debug", LogLevel::Debug),
    ];
    let mut log = Log::default();
    loop {
        if let ["group" | "snaplen" | "queue-threshold", _] | ["level", "audit"] =
            [cursor.peek(), cursor.peek_at(1)]
        {
            let advice = "remove that option, and sixhop writes the packets to its own log";
            return cursor.place().unsupported("logging to a netlink group or to audit", advice);
        } else if cursor.eat("prefix") {
            log.prefix = cursor.text("the prefix in double quotes")?.to_string();
        } else if cursor.eat("level") {
            log.level = cursor.choose("a log level", &LEVELS)?;
        } else if cursor.eat("flags") {
            let flag = cursor.one_of("a flag of log", &["tcp", "ip", "skuid", "ether", "all"])?;
            let mut has_detail = matches!(flag, "tcp" | "ip");
            while has_detail {
                cursor.one_of("a flag of log", &["sequence", "options"])?;
                has_detail = cursor.eat(",");
            }
        } else {
            return Ok(log);
        }
    }
}

/// Reads the options of `reject`. Returns `None` for an answer that exists only in IPv4.
pub fn reject(cursor: &mut Cursor<'_>) -> Result<Option<Reject>> {
    /// The ICMPv6 code for each code of `icmpx`.
    const ICMPX: [u8; 4] = [0, 4, 3, 1];
    if !cursor.eat("with") {
        return Ok(Some(Reject::Unreachable(ICMPX[1])));
    }
    let protocol = cursor.one_of("an answer of reject", &["icmpv6", "icmpx", "tcp", "icmp"])?;
    if protocol == "tcp" {
        return cursor.expect("reset").map(|()| Some(Reject::TcpReset));
    }
    cursor.eat("type");
    Ok(Some(Reject::Unreachable(match protocol {
        "icmpv6" => value::scalar(cursor, types::ICMPV6_CODE)? as u8,
        "icmpx" => ICMPX[value::scalar(cursor, types::ICMPX_CODE)? as usize],
        _ => return Ok(None),
    })))
}

/// Reads the value after `tcp option maxseg size set`.
pub fn mss(cursor: &mut Cursor<'_>) -> Result<Mss> {
    if cursor.eat("rt") {
        if cursor.peek() == "ip" {
            return unsupported::feature(cursor.place(), "rt ip mtu");
        }
        cursor.eat("ip6");
        return cursor.expect("mtu").map(|()| Mss::RouteMtu);
    }
    if cursor.starts_map() {
        return cursor.place().unsupported("an MSS from a map", "write one rule for each value");
    }
    cursor.number("an MSS from 0 to 65535, or \"rt mtu\"").map(Mss::Fixed)
}
