//! Source address selection (RFC 6724 §5), with the default policy table.

use std::{cmp::Reverse, net::Ipv6Addr};

use crate::{base::named, link::AssignedAddress, wire::address::scope};

named! {
    /// The rules of §5 in order, each as what the better address has. Rule 4 is about Mobile IPv6.
    Rule {
        SameAddress = "same-address": "rule 1, it is the destination",
        Scope = "scope": "rule 2, its scope suits the destination",
        NotDeprecated = "not-deprecated": "rule 3, it is not deprecated",
        OutgoingInterface = "outgoing-interface": "rule 5, it is on the outgoing interface",
        NextHopPrefix = "next-hop-prefix": "rule 5.5, the next hop advertised its prefix",
        Label = "label": "rule 6, it has the destination's label",
        Temporary = "temporary": "rule 7, it is temporary",
        LongestMatch = "longest-match": "rule 8, it shares more bits with the destination",
    }
}

/// An address that could be the source.
#[derive(Clone, Copy)]
pub(crate) struct SourceCandidate {
    pub usable: AssignedAddress,
    /// Whether it belongs to the interface by which the packet leaves.
    pub on_outgoing_interface: bool,
    /// Whether the first hop advertised its prefix.
    pub advertised_by_next_hop: bool,
}

/// The best source for `destination`. Of equals, the first.
pub(crate) fn select(
    destination: Ipv6Addr,
    candidates: impl Iterator<Item = SourceCandidate>,
) -> Option<Ipv6Addr> {
    let unicast = candidates.filter(|candidate| !candidate.usable.anycast);
    unicast.min_by_key(|it| Reverse(rank(destination, it))).map(|best| best.usable.address)
}

/// The first rule that tells two candidates apart.
pub(crate) fn deciding_rule(destination: Ipv6Addr, pair: [&SourceCandidate; 2]) -> Option<Rule> {
    let [one, other] = pair.map(|candidate| rank(destination, candidate));
    Rule::ALL.iter().copied().find(|&rule| one[rule as usize] != other[rule as usize])
}

/// How a candidate fares under each [`Rule`]. More is better.
fn rank(destination: Ipv6Addr, candidate: &SourceCandidate) -> [u8; Rule::ALL.len()] {
    let AssignedAddress { address, prefix_length, preferred, temporary, .. } = candidate.usable;
    // The smallest scope that reaches the destination, or else the largest.
    let reaches = scope(address) >= scope(destination);
    let fit = if reaches { u8::MAX - scope(address) } else { scope(address) };
    let shared_bits = (address.to_bits() ^ destination.to_bits()).leading_zeros() as u8;
    [
        (address == destination).into(),
        fit,
        preferred.into(),
        candidate.on_outgoing_interface.into(),
        candidate.advertised_by_next_hop.into(),
        (label(address) == label(destination)).into(),
        temporary.into(),
        shared_bits.min(prefix_length),
    ]
}

/// §2.1.
fn label(address: Ipv6Addr) -> u8 {
    match address.segments() {
        [0, 0, 0, 0, 0, 0, 0, 1] => 0,
        [0, 0, 0, 0, 0, 0xffff, ..] => 4,
        [0, 0, 0, 0, 0, 0, ..] => 3,
        [0x2002, ..] => 2,
        [0x2001, 0, ..] => 5,
        [0x3ffe, ..] => 12,
        [0xfc00..=0xfdff, ..] => 13,
        [0xfec0..=0xfeff, ..] => 11,
        _ => 1,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each candidate is an address with flags: `d`eprecated, `t`emporary, `a`nycast, on an`o`ther
    /// interface, advertised by the `n`ext hop.
    fn chosen(destination: &str, candidates: [&str; 2]) -> String {
        let candidate = |text: &str| {
            let (address, flags) = text.split_once(' ').unwrap_or((text, ""));
            let usable = AssignedAddress {
                address: address.parse().unwrap(),
                prefix_length: 64,
                anycast: flags.contains('a'),
                temporary: flags.contains('t'),
                optimistic: false,
                preferred: !flags.contains('d'),
            };
            SourceCandidate {
                usable,
                on_outgoing_interface: !flags.contains('o'),
                advertised_by_next_hop: flags.contains('n'),
            }
        };
        select(destination.parse().unwrap(), candidates.into_iter().map(candidate))
            .unwrap()
            .to_string()
    }

    #[test]
    fn each_rule_decides_before_the_later_ones() {
        for (destination, better, worse) in [
            ("2001:db8:1::1", "2001:db8:1::1 d", "2001:db8:2::1"),
            ("2001:db8:1::1", "2001:db8:3::1 d", "fe80::1"),
            ("fe80::1", "fe80::2 d", "2001:db8:1::1"),
            ("ff05::1", "2001:db8:3::1", "fe80::1"),
            ("2001:db8:1::1", "2001:db8:3::2 o", "2001:db8:1::2 d"),
            ("2001:db8:1::1", "2001:db8:3::2", "2001:db8:1::2 on"),
            ("2001:db8:1::1", "fd00::2 n", "2001:db8:1::2"),
            ("2002:c633:6401::1", "2002:c633:6401::2", "2001:db8:1::2 t"),
            ("2001:db8:1::1", "2001:db8:3::2 t", "2001:db8:1::2"),
            ("2001:db8:1::1", "2001:db8:1::2", "2001:db8:3::2"),
            ("2001:db8:1::1", "2001:db8:3::2", "2001:db8:1::2 a"),
        ] {
            let expected = better.split(' ').next().unwrap();
            assert_eq!(chosen(destination, [better, worse]), expected);
            assert_eq!(chosen(destination, [worse, better]), expected);
        }
    }
}
