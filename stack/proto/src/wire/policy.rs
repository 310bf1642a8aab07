//! The default policy table of RFC 6724 §2.1, and the order of destination addresses (§6).

use std::{cmp::Reverse, net::Ipv6Addr};

use super::address::scope;

/// Returns the precedence and the label of `address`.
fn entry(address: Ipv6Addr) -> (u8, u8) {
    match address.segments() {
        [0, 0, 0, 0, 0, 0, 0, 1] => (50, 0),
        [0, 0, 0, 0, 0, 0xffff, ..] => (35, 4),
        [0, 0, 0, 0, 0, 0, ..] => (1, 3),
        [0x2002, ..] => (30, 2),
        [0x2001, 0, ..] => (5, 5),
        [0x3ffe, ..] => (1, 12),
        [0xfc00..=0xfdff, ..] => (3, 13),
        [0xfec0..=0xfeff, ..] => (1, 11),
        _ => (40, 1),
    }
}

/// Returns the label of `address`. A source suits the destinations that have the same label.
pub fn label(address: Ipv6Addr) -> u8 {
    entry(address).1
}

/// Returns a key that sorts the best destination first, by rules 1, 2, 5, 6 and 8 of §6. `source`
/// is the source address for that destination, or `None` if it is unreachable.
pub fn destination_order(destination: Ipv6Addr, source: Option<Ipv6Addr>) -> impl Ord {
    let differs = |by: fn(Ipv6Addr) -> u8| source.is_none_or(|it| by(it) != by(destination));
    let (precedence, _) = entry(destination);
    (source.is_none(), differs(scope), differs(label), Reverse(precedence), scope(destination))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_rule_puts_the_better_destination_first() {
        let order = |(destination, source): (&str, &str)| {
            destination_order(destination.parse().unwrap(), source.parse().ok())
        };
        for (rule, better, worse) in [
            (1, ("fd00::1", "2001:db8::2"), ("2001:db8::1", "unreachable")),
            (2, ("fd00::1", "2001:db8::2"), ("2001:db8::1", "fe80::2")),
            (5, ("fd00::1", "fd00::2"), ("2001:db8::1", "fd00::2")),
            (6, ("2001:db8::1", "2001:db8::2"), ("fd00::1", "fd00::2")),
            (8, ("fe80::1", "fe80::2"), ("2001:db8::1", "2001:db8::2")),
        ] {
            assert!(order(better) < order(worse), "rule {rule}");
        }
    }
}
