//! The five Neighbor Discovery messages (RFC 4861 §4) and their validity checks.

use std::{net::Ipv6Addr, time::Duration};

use super::{
    Mac, Preference, address, address_at,
    icmp::kind,
    ipv6::Packet,
    nd_option::{self, NdOption},
    u16_at, u32_at,
};
use crate::{base::DropReason, base::time::Lifetime};

/// The hop limit that shows that a message was not forwarded.
pub const HOP_LIMIT: u8 = 255;

/// A Neighbor Discovery message.
#[derive(Debug, Clone, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Message {
    pub body: Body,
    pub options: Vec<NdOption>,
}

/// The fixed part of a message, before its options.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs, reason = "the names are those of RFC 4861 §4")]
pub enum Body {
    RouterSolicitation,
    RouterAdvertisement(RouterAdvertisement),
    NeighborSolicitation { target: Ipv6Addr },
    NeighborAdvertisement(NeighborAdvertisement),
    Redirect { target: Ipv6Addr, destination: Ipv6Addr },
}

/// The fixed part of a Router Advertisement (RFC 4861 §4.2, RFC 4191 §2.2). A zero time or hop
/// limit means "unspecified".
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct RouterAdvertisement {
    pub hop_limit: u8,
    pub managed: bool,
    pub other_config: bool,
    pub preference: Preference,
    pub router_lifetime: Lifetime,
    pub reachable_time: Duration,
    pub retrans_timer: Duration,
}

/// The fixed part of a Neighbor Advertisement (RFC 4861 §4.4).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct NeighborAdvertisement {
    pub target: Ipv6Addr,
    pub router: bool,
    pub solicited: bool,
    pub overrides: bool,
}

/// The length of the fixed part of messages of ICMPv6 type `kind`, if they belong to ND.
pub fn fixed_length(kind: u8) -> Option<usize> {
    match kind {
        kind::ROUTER_SOLICITATION => Some(8),
        kind::ROUTER_ADVERTISEMENT => Some(16),
        kind::NEIGHBOR_SOLICITATION | kind::NEIGHBOR_ADVERTISEMENT => Some(24),
        kind::REDIRECT => Some(40),
        _ => None,
    }
}

impl Message {
    /// Parses the ICMPv6 `message` of `packet`, and makes every stateless check of RFC 4861 §6.1,
    /// §7.1 and §8.1. The caller verifies the checksum.
    pub fn parse(packet: Packet<'_>, message: &[u8]) -> Result<Self, DropReason> {
        let length = message.first().copied().and_then(fixed_length);
        let length = length.ok_or(DropReason::UnknownIcmp)?;
        if packet.hop_limit() != HOP_LIMIT {
            return Err(DropReason::NdHopLimit);
        }
        let (fixed, options) = message.split_at_checked(length).ok_or(DropReason::NdTooShort)?;
        if fixed[1] != 0 {
            return Err(DropReason::NdCode);
        }
        let message = Self { body: Body::parse(fixed), options: nd_option::parse_all(options)? };
        match message.broken_rule(packet.source(), packet.destination()) {
            Some(reason) => Err(reason),
            None => Ok(message),
        }
    }

    fn broken_rule(&self, source: Ipv6Addr, to: Ipv6Addr) -> Option<DropReason> {
        use {Body::*, DropReason::*};
        let of_target = matches!(self.body, NeighborAdvertisement(_) | Redirect { .. });
        let anonymous = source.is_unspecified();
        Some(match self.body {
            _ if self.options.contains(&NdOption::BadLinkAddress { of_target }) => NdLinkAddress,
            RouterAdvertisement(_) | Redirect { .. } if !source.is_unicast_link_local() => {
                NdSourceNotLinkLocal
            }
            NeighborSolicitation { target } if !address::is_unicast(target) => NdBadTarget,
            NeighborSolicitation { .. } if anonymous && !address::SOLICITED_NODES.contains(to) => {
                NdUnspecifiedDestination
            }
            RouterSolicitation | NeighborSolicitation { .. }
                if anonymous && self.source_mac().is_some() =>
            {
                NdUnspecifiedLinkAddress
            }
            NeighborAdvertisement(it) if !address::is_unicast(it.target) => NdBadTarget,
            NeighborAdvertisement(it) if it.solicited && to.is_multicast() => NdSolicitedMulticast,
            Redirect { destination, .. } if !address::is_unicast(destination) => {
                NdRedirectDestination
            }
            Redirect { target, destination }
                if target != destination && !target.is_unicast_link_local() =>
            {
                NdRedirectTarget
            }
            _ => return None,
        })
    }

    /// The message, with no checksum yet.
    pub fn emit(&self) -> Vec<u8> {
        let mut out = self.body.emit();
        self.options.iter().for_each(|option| option.emit(&mut out));
        out
    }

    /// The Source Link-Layer Address option.
    pub fn source_mac(&self) -> Option<Mac> {
        self.options.iter().find_map(|option| match option {
            NdOption::SourceLinkAddress(mac) => Some(*mac),
            _ => None,
        })
    }

    /// The Target Link-Layer Address option.
    pub fn target_mac(&self) -> Option<Mac> {
        self.options.iter().find_map(|option| match option {
            NdOption::TargetLinkAddress(mac) => Some(*mac),
            _ => None,
        })
    }

    /// The Nonce option.
    pub fn nonce(&self) -> Option<[u8; 6]> {
        self.options.iter().find_map(|option| match option {
            NdOption::Nonce(nonce) => Some(*nonce),
            _ => None,
        })
    }
}

impl Body {
    /// `fixed` has the length that [`fixed_length`] gives for its type.
    fn parse(fixed: &[u8]) -> Self {
        let millis = |offset| Duration::from_millis(u32_at(fixed, offset).into());
        match fixed[0] {
            kind::ROUTER_SOLICITATION => Self::RouterSolicitation,
            kind::ROUTER_ADVERTISEMENT => Self::RouterAdvertisement(RouterAdvertisement {
                hop_limit: fixed[4],
                managed: fixed[5] & 0x80 != 0,
                other_config: fixed[5] & 0x40 != 0,
                preference: nd_option::parse_preference(fixed[5]).unwrap_or_default(),
                router_lifetime: Lifetime(u16_at(fixed, 6).into()),
                reachable_time: millis(8),
                retrans_timer: millis(12),
            }),
            kind::NEIGHBOR_SOLICITATION => {
                Self::NeighborSolicitation { target: address_at(fixed, 8) }
            }
            kind::NEIGHBOR_ADVERTISEMENT => Self::NeighborAdvertisement(NeighborAdvertisement {
                target: address_at(fixed, 8),
                router: fixed[4] & 0x80 != 0,
                solicited: fixed[4] & 0x40 != 0,
                overrides: fixed[4] & 0x20 != 0,
            }),
            _ => {
                Self::Redirect { target: address_at(fixed, 8), destination: address_at(fixed, 24) }
            }
        }
    }

    fn emit(&self) -> Vec<u8> {
        let flags = |a, b, c| u8::from(a) << 7 | u8::from(b) << 6 | u8::from(c) << 5;
        let millis = |time: Duration| u32::try_from(time.as_millis()).unwrap_or(u32::MAX);
        let join = |kind, word: [u8; 4], rest: &[&[u8]]| {
            [&[kind, 0, 0, 0][..], &word, &rest.concat()].concat()
        };
        match *self {
            Self::RouterSolicitation => join(kind::ROUTER_SOLICITATION, [0; 4], &[]),
            Self::RouterAdvertisement(it) => {
                let flags = flags(it.managed, it.other_config, false)
                    | nd_option::preference_bits(it.preference);
                let [high, low] = (it.router_lifetime.0.min(0xffff) as u16).to_be_bytes();
                let times = [it.reachable_time, it.retrans_timer].map(|t| millis(t).to_be_bytes());
                let word = [it.hop_limit, flags, high, low];
                join(kind::ROUTER_ADVERTISEMENT, word, &[times.as_flattened()])
            }
            Self::NeighborSolicitation { target } => {
                join(kind::NEIGHBOR_SOLICITATION, [0; 4], &[&target.octets()])
            }
            Self::NeighborAdvertisement(it) => {
                let word = [flags(it.router, it.solicited, it.overrides), 0, 0, 0];
                join(kind::NEIGHBOR_ADVERTISEMENT, word, &[&it.target.octets()])
            }
            Self::Redirect { target, destination } => {
                join(kind::REDIRECT, [0; 4], &[&target.octets(), &destination.octets()])
            }
        }
    }
}
