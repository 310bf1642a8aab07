//! Reads the values that fields are compared with.

use std::net::{Ipv4Addr, Ipv6Addr};

use sixhop_filter::model::{Name, Value};
use sixhop_text::quoted;

use super::{
    names::system_service,
    types::{Syntax, Type},
};
use crate::{
    limits,
    syntax::{Cursor, Place, Result, number, suggestion},
};

/// Reads one value, a range, a prefix or an interface name.
pub fn value(cursor: &mut Cursor<'_>, kind: Type) -> Result<Value> {
    if kind.is_interface() {
        return interface(cursor, kind);
    }
    let place = cursor.place();
    let first = scalar(cursor, kind)?;
    if cursor.eat("/") {
        let length: u128 = cursor.number("a prefix length")?;
        if length > kind.bits.into() {
            return place.invalid(format!("the prefix length {length} is over {}", kind.bits));
        }
        let host_bits = kind.max().checked_shr(length as u32).unwrap_or(0);
        return Ok(Value::Range(first & !host_bits, first | host_bits));
    }
    let last = if cursor.eat("-") { scalar(cursor, kind)? } else { first };
    match first <= last {
        true => Ok(Value::Range(first, last)),
        false => place.invalid("the range ends before it starts: write the lower value first"),
    }
}

/// Reads a number, which may be a formula such as `(syn | ack)`.
pub fn scalar(cursor: &mut Cursor<'_>, kind: Type) -> Result<u128> {
    formula(cursor, kind, 0, 0)
}

/// Reads a number or a formula in parentheses, as it follows `&` on the left side of a match.
pub fn mask(cursor: &mut Cursor<'_>, kind: Type) -> Result<u128> {
    formula(cursor, kind, OPERATORS.len(), 0)
}

/// Reads flags that commas separate, and returns their union.
pub fn flag_list(cursor: &mut Cursor<'_>, kind: Type) -> Result<u128> {
    let mut flags = scalar(cursor, kind)?;
    while cursor.eat(",") {
        flags |= scalar(cursor, kind)?;
    }
    Ok(flags)
}

type Operator = (&'static str, &'static str, fn(u128, u128) -> u128);

/// The binary operators with their two spellings, from the lowest precedence to the highest.
const OPERATORS: [Operator; 3] =
    [("|", "or", |a, b| a | b), ("^", "xor", |a, b| a ^ b), ("&", "and", |a, b| a & b)];

/// Reads a formula of the operators from `precedence` on, inside `depth` parentheses.
fn formula(cursor: &mut Cursor<'_>, kind: Type, precedence: usize, depth: usize) -> Result<u128> {
    if let Some((symbol, word, apply)) = OPERATORS.get(precedence) {
        let mut value = formula(cursor, kind, precedence + 1, depth)?;
        while cursor.eat(symbol) || cursor.eat(word) {
            value = apply(value, formula(cursor, kind, precedence + 1, depth)?);
        }
        return Ok(value);
    }
    let place = cursor.place();
    let closing = match cursor.peek() {
        "(" => ")",
        "[" => "]",
        _ => return literal(cursor.text(kind.what)?, kind, place),
    };
    if depth == limits::NESTING {
        return place.invalid(format!("parentheses are nested over {} deep", limits::NESTING));
    }
    cursor.advance();
    let value = formula(cursor, kind, 0, depth + 1)?;
    cursor.expect(closing)?;
    Ok(value)
}

fn literal(text: &str, kind: Type, place: Place) -> Result<u128> {
    let refuse = |advice| place.invalid(format!("{} is not {}: {advice}", quoted(text), kind.what));
    if kind.syntax == Syntax::Address {
        return match text.parse::<Ipv6Addr>() {
            Ok(address) => Ok(address.to_bits()),
            Err(_) if text.parse::<Ipv4Addr>().is_ok() => refuse("match IPv4 with \"ip\""),
            Err(_) if text.contains(':') => refuse("check its digits and colons"),
            Err(_) => refuse("write the address, as host names are not resolved"),
        };
    }
    let named = || {
        let built_in = kind.symbols.iter().find(|symbol| symbol.0 == text).map(|symbol| symbol.1);
        built_in.or_else(|| (kind.syntax == Syntax::Port).then(|| system_service(text))?)
    };
    match number(text).or_else(|| named().map(u128::from)) {
        Some(value) if value <= kind.max() => Ok(value),
        _ => {
            let numbers = format!("write a number from 0 to {}", kind.max());
            let names = Vec::from_iter(kind.symbols.iter().map(|symbol| symbol.0));
            let lists_names = (1..10).contains(&names.len());
            match number(text) {
                Some(_) => refuse(&numbers),
                None => refuse(&suggestion(text, &names, if lists_names { "" } else { &numbers })),
            }
        }
    }
}

fn interface(cursor: &mut Cursor<'_>, kind: Type) -> Result<Value> {
    let place = cursor.place();
    if kind.syntax == Syntax::InterfaceIndex
        && let Some(index) = number(cursor.peek())
    {
        cursor.advance();
        // Linux has no interface 0, and its interface 1 is always the loopback.
        return match index {
            0 => Ok(Value::name("")),
            1 => Ok(Value::name("lo")),
            _ => place.unsupported("an interface index", "write the interface's name"),
        };
    }
    let text = cursor.text(kind.what)?;
    if let Some(start) = text.strip_suffix("\\*") {
        return Ok(Value::name(&format!("{start}*")));
    }
    match (text.strip_suffix('*'), kind.syntax) {
        _ if text.is_empty() => place.invalid("an interface name cannot be empty"),
        (None, _) => Ok(Value::name(text)),
        (Some(""), _) => place.invalid("\"*\" would match every interface: remove the match"),
        (Some(_), Syntax::InterfaceIndex) => {
            place.invalid("iif and oif take no wildcard: write iifname or oifname")
        }
        (Some(start), _) => Ok(Value::Name(Name { text: start.into(), is_wildcard: true })),
    }
}
