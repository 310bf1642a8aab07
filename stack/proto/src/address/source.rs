//! Source address selection (RFC 6724 §5), with the default policy table.

use std::{cmp::Reverse, net::Ipv6Addr};

use crate::{
    base::named,
    link::AssignedAddress,
    wire::{address::scope, policy::label},
};

named! {
    /// The rules of §5 in order, with two of our own for renumbered networks. Each is worded as a
    /// property of the better address. Rule 4 concerns only Mobile IPv6.
    Rule {
        SameAddress = "same-address": "rule 1, it is the destination",
        Scope = "scope": "rule 2, its scope suits the destination",
        NotDeprecated = "not-deprecated": "rule 3, it is not deprecated",
        OutgoingInterface = "outgoing-interface": "rule 5, it is on the outgoing interface",
        NextHopPrefix = "next-hop-prefix": "rule 5.5, the next hop advertised its prefix",
        Label = "label": "rule 6, it has the destination's label",
        StillAdvertised = "still-advertised": "its prefix is still being advertised",
        Temporary = "temporary": "rule 7, it is temporary",
        LongestMatch = "longest-match": "rule 8, it shares more bits with the destination",
        Newest = "newest-prefix": "its prefix was advertised more recently",
    }
}

/// Which router advertised the prefix of an address.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum AssignedBy {
    /// The router to which the packet goes.
    NextHop,
    /// Only other routers.
    OtherRouter,
    /// None that could be a next hop, as for a static address.
    NoRouter,
}

/// An address that could be the source.
#[derive(Clone, Copy)]
pub(crate) struct SourceCandidate {
    pub usable: AssignedAddress,
    /// Whether it belongs to the interface through which the packet leaves.
    pub on_outgoing_interface: bool,
    pub assigned_by: AssignedBy,
    /// False if its router now advertises other prefixes, or the host may have left its network.
    pub still_advertised: bool,
    /// Greater for a prefix that a router began to advertise more recently.
    pub recency: u64,
}

/// A candidate's score under each [`Rule`]. Greater is better.
type Scores = [u64; Rule::ALL.len()];

/// Returns the best source for `destination`. Of equal candidates, it returns the first.
pub(crate) fn select(destination: Ipv6Addr, candidates: &[SourceCandidate]) -> Option<Ipv6Addr> {
    let scores = scorer(destination, candidates);
    let unicast = candidates.iter().filter(|candidate| !candidate.usable.anycast);
    unicast.min_by_key(|it| Reverse(scores(it))).map(|best| best.usable.address)
}

/// Returns the first rule that tells apart a `pair` of the `candidates`.
pub(crate) fn deciding_rule(
    destination: Ipv6Addr,
    candidates: &[SourceCandidate],
    pair: [&SourceCandidate; 2],
) -> Option<Rule> {
    let [one, other] = pair.map(scorer(destination, candidates));
    Rule::ALL.iter().copied().find(|&rule| one[rule as usize] != other[rule as usize])
}

/// Returns a function that scores each of the `candidates` under all the rules.
///
/// Rule 5.5 only prefers an address from the next hop to one from a different router. It says
/// nothing about other addresses, and nothing unless the next hop assigned a rival that ties under
/// the earlier rules. We also require that rival to be as good under rule 6: otherwise a ULA would
/// be chosen for a global destination, although another router offers a global prefix.
fn scorer(
    destination: Ipv6Addr,
    candidates: &[SourceCandidate],
) -> impl Fn(&SourceCandidate) -> Scores {
    const RULE_5_5: usize = Rule::NextHopPrefix as usize;
    const LABEL: usize = Rule::Label as usize;
    let from_next_hop =
        candidates.iter().filter(|it| it.assigned_by == AssignedBy::NextHop && !it.usable.anycast);
    let rival = from_next_hop.map(|it| own_scores(destination, it)).max();
    move |candidate| {
        let mut scores = own_scores(destination, candidate);
        let loses = |rival: Scores| {
            rival[..RULE_5_5] == scores[..RULE_5_5] && rival[LABEL] >= scores[LABEL]
        };
        if candidate.assigned_by == AssignedBy::OtherRouter && rival.is_some_and(loses) {
            scores[RULE_5_5] = 0;
        }
        scores
    }
}

/// Scores a candidate without regard to the others, so that it passes rule 5.5.
fn own_scores(destination: Ipv6Addr, candidate: &SourceCandidate) -> Scores {
    let AssignedAddress { address, prefix_length, preferred, temporary, .. } = candidate.usable;
    // Rule 2 prefers the smallest scope that reaches the destination, or else the largest.
    let reaches = scope(address) >= scope(destination);
    let scope_score = if reaches { u8::MAX - scope(address) } else { scope(address) };
    let shared_bits = (address.to_bits() ^ destination.to_bits()).leading_zeros() as u8;
    // An address in an old prefix still suits a destination in that same prefix.
    let in_same_prefix = shared_bits >= prefix_length;
    [
        (address == destination).into(),
        scope_score.into(),
        preferred.into(),
        candidate.on_outgoing_interface.into(),
        1,
        (label(address) == label(destination)).into(),
        (candidate.still_advertised || in_same_prefix).into(),
        temporary.into(),
        shared_bits.min(prefix_length).into(),
        candidate.recency,
    ]
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each candidate is an address with flags: `d`eprecated, `t`emporary, `a`nycast, on an`o`ther
    /// interface, advertised by the `n`ext hop or by another `r`outer, `s`tale, ne`w`.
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
                assigned_by: match (flags.contains('n'), flags.contains('r')) {
                    (true, _) => AssignedBy::NextHop,
                    (_, true) => AssignedBy::OtherRouter,
                    _ => AssignedBy::NoRouter,
                },
                still_advertised: !flags.contains('s'),
                recency: flags.contains('w').into(),
            }
        };
        select(destination.parse().unwrap(), &candidates.map(candidate)).unwrap().to_string()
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
            ("2001:db8:1::1", "2001:db8:3::2 n", "2001:db8:1::2 r"),
            ("2001:db8:1::1", "2001:db8:1::2", "2001:db8:3::2 n"),
            ("2001:db8:1::1", "2001:db8:3::2 r", "fd00::2 n"),
            ("2001:db8:1::1", "2001:db8:3::2 s", "fd00::2"),
            ("2001:db8:1:1::1", "2001:db8:3::2", "2001:db8:1::2 st"),
            ("2001:db8:1::1", "2001:db8:1::2 s", "2001:db8:3::2 w"),
            ("2001:db9::1", "2001:db8:3::2 w", "2001:db8:1::2"),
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
