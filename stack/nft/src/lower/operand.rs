//! Reads the left side of a match: a field with its mask, or a concatenation of fields.

use sixhop_filter::model::{Fib, FibAddress, FibInterface, FibResult, Field, Operand, Span};

use super::{
    headers::{self, Header, HeaderField},
    types::{self, Type},
    unsupported::{self, REMOVE},
    value,
};
use crate::{
    limits,
    syntax::{Cursor, Result, number},
};

/// One field of the left side of a match.
#[derive(Clone, Copy)]
pub struct Term {
    /// The field. It is `None` if its type has the same value for every IPv6 packet.
    pub field: Option<Field>,
    pub mask: Option<u128>,
    pub kind: Type,
    /// The transport header that a packet must have for the field to exist.
    pub header: Option<&'static Header>,
    /// The ICMPv6 types that have the field, if not all have it.
    pub icmpv6_types: &'static [(u8, u8)],
}

impl Term {
    fn new(field: Field, kind: Type) -> Self {
        Self { field: Some(field), ..Self::constant(kind) }
    }

    fn constant(kind: Type) -> Self {
        Self { field: None, mask: None, kind, header: None, icmpv6_types: &[] }
    }

    pub fn operand(self) -> Option<Operand> {
        Some(Operand { field: self.field?, mask: self.mask.unwrap_or(u128::MAX) })
    }
}

/// Reads a field, or several that dots join. In an inet table, `icmp` is a header of IPv4.
pub fn key(cursor: &mut Cursor<'_>, is_inet: bool) -> Result<Vec<Term>> {
    let mut key = vec![term(cursor, is_inet)?];
    while cursor.eat(".") {
        if key.len() == limits::CONCATENATED_FIELDS {
            return cursor.place().invalid(format!("over {} fields are concatenated", key.len()));
        }
        key.push(term(cursor, is_inet)?);
    }
    Ok(key)
}

fn term(cursor: &mut Cursor<'_>, is_inet: bool) -> Result<Term> {
    let mut parentheses = 0;
    while parentheses < limits::NESTING && cursor.eat("(") {
        parentheses += 1;
    }
    let mut term = field(cursor, is_inet)?;
    loop {
        let place = cursor.place();
        match cursor.peek() {
            ")" if parentheses > 0 => {
                cursor.advance();
                parentheses -= 1;
            }
            "&" | "and" if term.field.is_some() && !term.kind.is_interface() => {
                cursor.advance();
                term.mask = Some(value::mask(cursor, term.kind)? & term.mask.unwrap_or(u128::MAX));
            }
            operator @ ("&" | "|" | "^" | "<<" | ">>" | "and" | "or" | "xor" | "lshift"
            | "rshift") => {
                let what = format!("the operator {operator:?} on this field");
                return place.unsupported(&what, "compare the field with a value, range or set");
            }
            _ if parentheses > 0 => return cursor.expected("\")\""),
            _ => return Ok(term),
        }
    }
}

fn field(cursor: &mut Cursor<'_>, is_inet: bool) -> Result<Term> {
    let (start, place) = (*cursor, cursor.place());
    let word = cursor.peek();
    if matches!(word, "iif" | "oif" | "iifname" | "oifname" | "pkttype") {
        return meta(cursor);
    }
    cursor.advance();
    let find = |headers: &'static [Header]| headers.iter().find(|header| header.name == word);
    match (word, cursor.peek()) {
        ("meta", _) => meta(cursor),
        ("ct", _) => conntrack(cursor),
        ("fib", _) => fib(cursor),
        ("@", _) => raw(cursor),
        ("ip6", _) => in_header(cursor, word, headers::IPV6, Field::Network),
        ("th", _) => in_header(cursor, word, headers::PORTS, Field::Transport),
        ("tcp", "option") => tcp_option(cursor),
        ("exthdr", _) => {
            let protocols =
                Vec::from_iter(headers::EXTENSION.iter().map(|it| (it.name, it.protocol)));
            let protocol = cursor.choose("an extension header", &protocols)?;
            Ok(Term::new(Field::HasExtension(protocol), types::BOOLEAN))
        }
        ("ip", "saddr" | "daddr") if !is_inet => {
            place.invalid("an ip6 table sees no IPv4: write \"ip6\", or use an inet table")
        }
        // The caller leaves the rule out if the field is one of IPv4.
        ("ip", field) => unsupported::feature(place, &format!("ip {field}")),
        ("icmp", field) if is_inet => unsupported::feature(place, &format!("icmp {field}")),
        ("rt", field @ ("mtu" | "nexthop" | "classid" | "ipsec" | "ip" | "ip6"))
        | ("sctp", field @ "chunk")
        | ("srh", field @ "sid")
        | ("dccp", field @ ("type" | "option")) => {
            unsupported::feature(place, &format!("{word} {field}"))
        }
        (_, name) => {
            if let Some(header) = find(headers::TRANSPORT) {
                let mut term = in_header(cursor, word, header.fields, Field::Transport)?;
                if header.protocol == headers::ICMPV6 {
                    term.icmpv6_types = headers::icmpv6_types_with(name);
                }
                return Ok(Term { header: Some(header), ..term });
            }
            let Some(header) = find(headers::EXTENSION) else { return unsupported::word(&start) };
            in_header(cursor, word, header.fields, |span| Field::Extension(header.protocol, span))
        }
    }
}

fn in_header(
    cursor: &mut Cursor<'_>,
    header: &str,
    fields: &[HeaderField],
    field: impl Fn(Span) -> Field,
) -> Result<Term> {
    let (offset, kind) = cursor.choose(&format!("a field of {header}"), fields)?;
    Ok(Term::new(field(Span::new(offset, kind.bits)), kind))
}

fn meta(cursor: &mut Cursor<'_>) -> Result<Term> {
    if unsupported::META_KEYS.contains(&cursor.peek()) {
        return unsupported::feature(cursor.place(), &format!("meta {}", cursor.peek()));
    }
    let keys = [
        ("iifname", Term::new(Field::InputInterface, types::INTERFACE_NAME)),
        ("oifname", Term::new(Field::OutputInterface, types::INTERFACE_NAME)),
        ("iif", Term::new(Field::InputInterface, types::INTERFACE_INDEX)),
        ("oif", Term::new(Field::OutputInterface, types::INTERFACE_INDEX)),
        ("l4proto", Term::new(Field::Protocol, types::PROTOCOL)),
        ("length", Term::new(Field::Length, Type::integer(32))),
        ("pkttype", Term::new(Field::PacketType, types::PACKET_TYPE)),
        ("nfproto", Term::constant(types::FAMILY)),
        ("protocol", Term::constant(types::ETHER_TYPE)),
    ];
    cursor.choose("a key of meta", &keys)
}

fn conntrack(cursor: &mut Cursor<'_>) -> Result<Term> {
    if unsupported::CT_KEYS.contains(&cursor.peek()) {
        return unsupported::feature(cursor.place(), &format!("ct {}", cursor.peek()));
    }
    let keys = [
        ("state", Term::new(Field::CtState, types::CT_STATE)),
        ("status", Term::new(Field::CtStatus, types::CT_STATUS)),
        ("direction", Term::new(Field::CtDirection, types::CT_DIRECTION)),
    ];
    cursor.choose("a key of ct", &keys)
}

fn fib(cursor: &mut Cursor<'_>) -> Result<Term> {
    let place = cursor.place();
    let (mut addresses, mut interfaces) = (Vec::new(), Vec::new());
    loop {
        match cursor.one_of("an input of fib", &["saddr", "daddr", "iif", "oif", "mark"])? {
            "saddr" => addresses.push(FibAddress::Source),
            "daddr" => addresses.push(FibAddress::Destination),
            "iif" => interfaces.push(FibInterface::Input),
            "oif" => interfaces.push(FibInterface::Output),
            // No packet has a mark, so the mark cannot change the route.
            _ => {}
        }
        if !cursor.eat(".") {
            break;
        }
    }
    let ([address], [] | [_]) = (&addresses[..], &interfaces[..]) else {
        return place.invalid("fib takes one address and at most one interface: \"saddr . iif\"");
    };
    let result = cursor.one_of("a result of fib", &["oif", "oifname", "type", "check"])?;
    let has_operator = matches!(cursor.peek(), "==" | "!=" | "eq" | "ne");
    let (result, kind) = match (result, cursor.peek_at(has_operator.into())) {
        ("type", _) => (FibResult::Type, types::ADDRESS_TYPE),
        ("check", _) | (_, "exists" | "missing") | ("oif", "0") => {
            (FibResult::Exists, types::BOOLEAN)
        }
        ("oif", _) => (FibResult::Interface, types::INTERFACE_INDEX),
        _ => (FibResult::Interface, types::INTERFACE_NAME),
    };
    Ok(Term::new(Field::Fib(Fib { address: *address, interface: interfaces.pop(), result }), kind))
}

/// Reads `@th,16,16` after its `@`.
fn raw(cursor: &mut Cursor<'_>) -> Result<Term> {
    let place = cursor.place();
    let field = match cursor.one_of("the base of a raw field", &["nh", "th", "ll", "ih"])? {
        "nh" => Field::Network,
        "th" => Field::Transport,
        base => return unsupported::feature(place, &format!("@{base}")),
    };
    let span = span(cursor)?;
    Ok(Term::new(field(span), Type::integer(span.bits)))
}

/// Reads `,offset,length`.
fn span(cursor: &mut Cursor<'_>) -> Result<Span> {
    cursor.expect(",")?;
    let offset: u16 = cursor.number("an offset in bits")?;
    cursor.expect(",")?;
    let bits: u16 = cursor.number("a length in bits")?;
    if bits == 0 || bits > 128 - offset % 8 || offset > 255 * 8 {
        let what = "a raw field that is empty, spans over 16 bytes or starts after byte 255";
        return cursor.place().unsupported(what, REMOVE);
    }
    Ok(Span::new(offset, bits as u8))
}

/// Reads a field of a TCP option from the word `option` on.
fn tcp_option(cursor: &mut Cursor<'_>) -> Result<Term> {
    cursor.advance();
    if cursor.eat("@") {
        let (option, span) = (cursor.number("the kind of a TCP option")?, span(cursor)?);
        return Ok(Term::new(Field::TcpOption(option, span), Type::integer(span.bits)));
    }
    let (option, fields) = match number(cursor.peek()) {
        Some(_) => (cursor.number("the kind of a TCP option")?, &[][..]),
        None => cursor.choose("a TCP option", headers::TCP_OPTIONS)?,
    };
    let fields = [fields, headers::TCP_OPTION_HEADER].concat();
    match fields.iter().any(|field| field.0 == cursor.peek()) {
        true => in_header(cursor, "the option", &fields, |span| Field::TcpOption(option, span)),
        false => Ok(Term::new(Field::HasTcpOption(option), types::BOOLEAN)),
    }
}
