//! Assigns a /64 of each delegated prefix to each interface that asks for one (RFC 7084 L-2).

use std::{
    collections::{BTreeMap, BTreeSet},
    net::Ipv6Addr,
};

use super::inputs::{Lan, Wan};
use crate::{config::InterfaceId, dhcp::DelegatedPrefix, wire::Prefix};

/// The length of the only prefixes in which hosts autoconfigure addresses (RFC 4862 §5.5.3).
pub(super) const SUBNET_LENGTH: u8 = 64;

/// What one entry of `delegated` gets of one delegated prefix.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct Assignment {
    pub uplink: InterfaceId,
    pub lease: DelegatedPrefix,
    pub number: u32,
    pub subnet: Result<Prefix, Problem>,
}

/// Why an interface gets no subnet of a delegated prefix.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub(super) enum Problem {
    #[error("hosts need a /64, and the provider's prefix is longer")]
    TooLong,
    #[error(
        "a /64 has only subnet 0: use that on one interface, or ask for a shorter prefix_length"
    )]
    OnlyOne,
    #[error(
        "a /{length} has only the subnets 0 to {last}: choose one of those, or ask for a shorter \
         prefix_length"
    )]
    OutOfRange { length: u8, last: u64 },
    #[error("the provider has excluded {0} for its own link: choose another subnet")]
    Excluded(Prefix),
    #[error("{0} is already on {1}: choose another subnet")]
    Taken(Prefix, String),
}

/// Returns the assignments of each of `lans`, in the same order.
pub(super) fn assign(
    wans: &[&Wan],
    lans: &[&Lan],
    in_use: &BTreeSet<Prefix>,
) -> Vec<Vec<Assignment>> {
    let by_name: BTreeMap<_, _> = wans.iter().map(|it| (&it.name, it)).collect();
    let mut owners: BTreeMap<Prefix, &Lan> = BTreeMap::new();
    for lan in lans {
        owners.extend(lan.prefixes.iter().map(|prefix| (*prefix, *lan)));
    }
    let mut all = Vec::new();
    for lan in lans {
        let mut assignments = Vec::new();
        for wanted in &lan.config.delegated {
            let Some(uplink) = by_name.get(&wanted.from) else { continue };
            for lease in &uplink.leases {
                let subnet = subnet_of(lease, wanted.subnet).and_then(|subnet| {
                    if subnet != lease.prefix && is_on(uplink, subnet, in_use) {
                        return Err(Problem::Taken(subnet, uplink.name.clone()));
                    }
                    match owners.entry(subnet).or_insert(lan) {
                        owner if owner.id == lan.id => Ok(subnet),
                        owner => Err(Problem::Taken(subnet, owner.config.name.clone())),
                    }
                });
                let (uplink, lease, number) = (uplink.id, *lease, wanted.subnet);
                assignments.push(Assignment { uplink, lease, number, subnet });
            }
        }
        all.push(assignments);
    }
    all
}

/// Returns whether the link to the provider is numbered from `subnet`. An advertisement on that link
/// cannot take a subnet that is `in_use`.
fn is_on(uplink: &Wan, subnet: Prefix, in_use: &BTreeSet<Prefix>) -> bool {
    uplink.prefixes.contains(&subnet)
        || (uplink.on_link.contains(&subnet) && !in_use.contains(&subnet))
}

fn subnet_of(lease: &DelegatedPrefix, number: u32) -> Result<Prefix, Problem> {
    let length = lease.prefix.length();
    let bits = SUBNET_LENGTH.checked_sub(length).ok_or(Problem::TooLong)?;
    match ((1u128 << bits) - 1) as u64 {
        last if u64::from(number) <= last => {}
        0 => return Err(Problem::OnlyOne),
        last => return Err(Problem::OutOfRange { length, last }),
    }
    let address = lease.prefix.address().to_bits() | u128::from(number) << (128 - SUBNET_LENGTH);
    let subnet = Prefix::new(Ipv6Addr::from_bits(address), SUBNET_LENGTH).expect("it is a /64");
    // RFC 6603 §4.2.
    match lease.excluded {
        Some(it) if it.covers(subnet) || subnet.covers(it) => Err(Problem::Excluded(it)),
        _ => Ok(subnet),
    }
}
