//! Recognizes the rules that no IPv6 packet can match, without understanding the rest of them.

use std::net::Ipv6Addr;

use crate::{
    script::{Named, Set},
    syntax::{Cursor, Result, Token, number},
};

const IP_FIELDS: &[&str] = &[
    "saddr",
    "daddr",
    "protocol",
    "ttl",
    "dscp",
    "ecn",
    "length",
    "id",
    "frag-off",
    "hdrlength",
    "version",
    "checksum",
    "option",
    "nexthop",
];

const ICMP_FIELDS: &[&str] =
    &["type", "code", "checksum", "id", "sequence", "mtu", "gateway", "mrt", "group"];

/// After one of these, `ip` and `ip6` name the headers of a tunnel, and not those of the packet.
const TUNNELS: &[&str] = &["vxlan", "geneve", "gre", "gretap", "ipsec"];

/// Returns whether `rule` has a match that only IPv4 or ARP passes, or a statement that only acts on
/// IPv4.
pub fn is_ipv4_only(rule: &[Token]) -> bool {
    positions(rule).any(|mut cursor| match [0, 1, 2].map(|ahead| cursor.peek_at(ahead)) {
        ["ip", field, _] => IP_FIELDS.contains(&field),
        ["icmp" | "igmp", field, _] => ICMP_FIELDS.contains(&field),
        ["arp", "htype" | "ptype" | "hlen" | "plen" | "operation" | "saddr" | "daddr", _] => true,
        ["reject", "with", "icmp"] | ["dnat" | "snat" | "tproxy", "ip", _] => true,
        ["meta", "nfproto", _] | ["ct", "l3proto", _] => excludes(cursor, &["ipv4"], "ipv6", 10),
        ["meta", "protocol", _] | ["ether", "type", _] => {
            excludes(cursor, &["ip", "arp"], "ip6", 0x86dd)
        }
        // The key of the element that a rule adds to a set can be a field of IPv4.
        ["add" | "update" | "delete", "@", _] | ["meter", ..] => {
            let mut tokens = std::iter::from_fn(|| cursor.advance()).take(5);
            tokens.find_map(Token::block).is_some_and(|key| is_ipv4_only(key))
        }
        _ => false,
    })
}

/// Fails if a rule for IPv4 was probably meant for IPv6, or has swallowed the next rule. nft refuses
/// such a rule too. `sets` are those of the rule's table.
pub fn check_for_mistakes(rule: &[Token], sets: &Named<Set>) -> Result<()> {
    let follows_verdict = |it: &&[Token]| {
        matches!(it[0].keyword(), "accept" | "drop") && it[1].keyword() != "comment"
    };
    if let Some(pair) = rule.windows(2).find(follows_verdict) {
        return refuse_after_verdict(&pair[1]);
    }
    let matches_address = |cursor: &Cursor<'_>, family| {
        cursor.peek() == family && matches!(cursor.peek_at(1), "saddr" | "daddr")
    };
    for mut cursor in positions(rule).filter(|cursor| matches_address(cursor, "ip")) {
        cursor.advance();
        cursor.advance();
        _ = cursor.eat("!=") || cursor.eat("==");
        let is_ipv6 = match cursor.eat("@") {
            true => sets.find(cursor.peek()).is_some_and(holds_ipv6_addresses),
            false => cursor.rest().first().is_some_and(has_ipv6_address),
        };
        if is_ipv6 {
            return cursor.place().invalid("\"ip\" matches only IPv4 addresses: write \"ip6\"");
        }
    }
    let find = |family| positions(rule).find(|cursor| matches_address(cursor, family));
    match find("ip").and(find("ip6")) {
        Some(cursor) => cursor
            .place()
            .invalid("no packet has both IPv4 and IPv6 addresses: write one rule for each family"),
        None => Ok(()),
    }
}

/// Fails because `token` comes after the verdict that ends its rule.
pub fn refuse_after_verdict(token: &Token) -> Result<()> {
    token.place.invalid(format!(
        "{} follows the rule's verdict, so it would have no effect: move it before the verdict, or \
         start a new line",
        token.describe()
    ))
}

fn holds_ipv6_addresses(set: &Set) -> bool {
    let words =
        Vec::from_iter(set.key.iter().flat_map(|key| key.iter().take(4)).map(Token::keyword));
    matches!(words[..], ["type", "ipv6_addr"] | ["typeof", "ip6", "saddr" | "daddr"])
}

/// Returns a cursor at each token of a rule that can concern the packet's own headers.
fn positions(rule: &[Token]) -> impl Iterator<Item = Cursor<'_>> {
    let cursors = (0..rule.len()).map(|index| Cursor::new(&rule[index..], rule[index].place));
    cursors.take_while(|cursor| {
        let names_header = matches!(cursor.peek_at(1), "ip" | "ip6" | "icmp" | "in" | "out");
        !(TUNNELS.contains(&cursor.peek()) && names_header)
    })
}

/// Returns whether the match on the two-word field at `cursor` fails for IPv6, whose value in that
/// field is `ipv6` or `ipv6_number`.
fn excludes(mut cursor: Cursor<'_>, others: &[&str], ipv6: &str, ipv6_number: u128) -> bool {
    cursor.advance();
    cursor.advance();
    let is_negated = cursor.eat("!=") || cursor.eat("ne");
    _ = cursor.eat("==") || cursor.eat("eq");
    let Some(right) = cursor.advance() else { return false };
    let values = right.block().map_or(std::slice::from_ref(right), |block| block);
    let mut values = values.iter().map(Token::keyword).filter(|it| !matches!(*it, "," | "\n"));
    match is_negated {
        _ if matches!(cursor.peek(), "-" | "/" | "|") => false,
        true => values.any(|value| value == ipv6 || number(value) == Some(ipv6_number)),
        false => values.all(|value| {
            others.contains(&value) || number(value).is_some_and(|it| it != ipv6_number)
        }),
    }
}

fn has_ipv6_address(token: &Token) -> bool {
    match token.block() {
        Some(tokens) => tokens.iter().any(has_ipv6_address),
        None => token.keyword().parse::<Ipv6Addr>().is_ok(),
    }
}
