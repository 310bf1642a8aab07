//! Finds where another router's advertisement contradicts ours (RFC 4861 §6.2.7).

use std::fmt::Debug;

use crate::{
    base::time::Lifetime,
    wire::{nd::RouterAdvertisement, nd_option::NdOption},
};

/// By how many seconds two lifetimes may differ, since either may be counting down.
const SKEW: u32 = 5;
/// The most conflicts in options that are logged for one advertisement.
const MAX_NAMED: usize = 4;

fn conflict<T: PartialEq + Debug>(what: &str, ours: T, theirs: T) -> Option<String> {
    (ours != theirs).then(|| format!("{what} {theirs:?}, and we {ours:?}"))
}

/// Compares two values for which zero means "unspecified".
fn if_specified<T: PartialEq + Debug + Default>(what: &str, ours: T, theirs: T) -> Option<String> {
    if ours == T::default() || theirs == T::default() { None } else { conflict(what, ours, theirs) }
}

pub(super) fn of_headers(ours: &RouterAdvertisement, theirs: &RouterAdvertisement) -> Vec<String> {
    let conflicts = [
        if_specified("hop limit", ours.hop_limit, theirs.hop_limit),
        conflict("the M flag", ours.managed, theirs.managed),
        conflict("the O flag", ours.other_config, theirs.other_config),
        if_specified("reachable time", ours.reachable_time, theirs.reachable_time),
        if_specified("retransmission timer", ours.retrans_timer, theirs.retrans_timer),
    ];
    conflicts.into_iter().flatten().collect()
}

pub(super) fn of_options(ours: &[NdOption], theirs: &[NdOption]) -> Vec<String> {
    let pairs = theirs.iter().flat_map(|theirs| ours.iter().map(move |ours| (ours, theirs)));
    let conflicts = pairs.filter_map(|pair| match pair {
        (NdOption::Mtu(ours), NdOption::Mtu(theirs)) => conflict("MTU", ours, theirs),
        (NdOption::Prefix(ours), NdOption::Prefix(theirs)) if ours.prefix == theirs.prefix => {
            let differ = |a: Lifetime, b: Lifetime| a.0.abs_diff(b.0) > SKEW;
            (differ(ours.valid, theirs.valid) || differ(ours.preferred, theirs.preferred)).then(
                || {
                    format!(
                        "{} as valid for {} and preferred for {}, and we for {} and {}",
                        ours.prefix, theirs.valid, theirs.preferred, ours.valid, ours.preferred
                    )
                },
            )
        }
        _ => None,
    });
    conflicts.take(MAX_NAMED).collect()
}
