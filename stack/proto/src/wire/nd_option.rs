//! The options of Neighbor Discovery messages (RFC 4861 §4.6 and the RFCs that add to it).

use std::{fmt, net::Ipv6Addr};

use super::{Mac, Preference, Prefix, address, address_at, array, u16_at, u32_at};
use crate::{base::DropReason, base::time::Lifetime};

const SOURCE_LINK_ADDRESS: u8 = 1;
const TARGET_LINK_ADDRESS: u8 = 2;
const PREFIX_INFORMATION: u8 = 3;
const REDIRECTED_HEADER: u8 = 4;
const MTU: u8 = 5;
const NONCE: u8 = 14;
const ROUTE_INFORMATION: u8 = 24;
const DNS_SERVERS: u8 = 25;
const SEARCH_LIST: u8 = 31;
const NAT64_PREFIX: u8 = 38;

/// The prefix length for each Prefix Length Code (RFC 8781 §4).
const NAT64_LENGTHS: [u8; 6] = [96, 64, 56, 48, 40, 32];

/// An option that sixhop understands.
#[derive(Debug, Clone, PartialEq, Eq)]
#[allow(missing_docs, reason = "the fields are those of the RFCs")]
pub enum NdOption {
    SourceLinkAddress(Mac),
    TargetLinkAddress(Mac),
    /// A link-layer option that holds no unicast MAC. It is never sent.
    BadLinkAddress {
        of_target: bool,
    },
    Prefix(PrefixInformation),
    /// The start of the packet that caused a Redirect.
    RedirectedHeader(Vec<u8>),
    Mtu(u32),
    /// RFC 7527 §4.
    Nonce([u8; 6]),
    /// RFC 4191 §2.3.
    Route {
        prefix: Prefix,
        preference: Preference,
        lifetime: Lifetime,
    },
    /// RFC 8106 §5.1.
    DnsServers {
        servers: Vec<Ipv6Addr>,
        lifetime: Lifetime,
    },
    /// RFC 8106 §5.2.
    SearchList {
        names: Vec<DomainName>,
        lifetime: Lifetime,
    },
    /// RFC 8781 §4.
    Nat64 {
        prefix: Prefix,
        lifetime: Lifetime,
    },
}

/// A Prefix Information option (RFC 4861 §4.6.2).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct PrefixInformation {
    pub prefix: Prefix,
    pub on_link: bool,
    pub autonomous: bool,
    pub valid: Lifetime,
    pub preferred: Lifetime,
}

/// Parses the options of a message. Unknown and malformed options are skipped, but a wrong option
/// length is an error.
pub fn parse_all(mut bytes: &[u8]) -> Result<Vec<NdOption>, DropReason> {
    let mut options = Vec::new();
    while !bytes.is_empty() {
        let length = bytes.get(1).map_or(0, |units| usize::from(*units) * 8);
        let split = bytes.split_at_checked(length).filter(|_| length > 0);
        let (option, rest) = split.ok_or(DropReason::NdOptionLength)?;
        options.extend(NdOption::parse(option));
        bytes = rest;
    }
    Ok(options)
}

impl NdOption {
    /// `option` is a whole option, so it has at least 8 bytes.
    fn parse(option: &[u8]) -> Option<Self> {
        let lifetime = Lifetime(u32_at(option, 4));
        let body = &option[8..];
        let mac = Mac(array(option, 2));
        Some(match (option[0], option.len()) {
            (SOURCE_LINK_ADDRESS, 8) if mac.is_unicast() => Self::SourceLinkAddress(mac),
            (TARGET_LINK_ADDRESS, 8) if mac.is_unicast() => Self::TargetLinkAddress(mac),
            (kind @ (SOURCE_LINK_ADDRESS | TARGET_LINK_ADDRESS), _) => {
                Self::BadLinkAddress { of_target: kind == TARGET_LINK_ADDRESS }
            }
            (PREFIX_INFORMATION, 32) => Self::Prefix(PrefixInformation {
                prefix: Prefix::new(address_at(option, 16), option[2])?,
                on_link: option[3] & 0x80 != 0,
                autonomous: option[3] & 0x40 != 0,
                valid: lifetime,
                preferred: Lifetime(u32_at(option, 8)),
            }),
            (REDIRECTED_HEADER, _) => Self::RedirectedHeader(body.to_vec()),
            (MTU, 8) => Self::Mtu(u32_at(option, 4)),
            (NONCE, 8) => Self::Nonce(array(option, 2)),
            (ROUTE_INFORMATION, ..=24) => Self::Route {
                prefix: short_prefix(body, option[2])?,
                preference: parse_preference(option[3])?,
                lifetime,
            },
            (DNS_SERVERS, 24..) => {
                let (servers, []) = body.as_chunks::<16>() else { return None };
                let unicast =
                    |&server| Some(Ipv6Addr::from(server)).filter(|s| address::is_unicast(*s));
                Self::DnsServers {
                    servers: servers.iter().map(unicast).collect::<Option<_>>()?,
                    lifetime,
                }
            }
            (SEARCH_LIST, 16..) => {
                Self::SearchList { names: DomainName::parse_all(body)?, lifetime }
            }
            (NAT64_PREFIX, 16) => {
                let field = u16_at(option, 2);
                let length = *NAT64_LENGTHS.get(usize::from(field & 7))?;
                let lifetime = Lifetime((field & !7).into());
                Self::Nat64 { prefix: short_prefix(&option[4..], length)?, lifetime }
            }
            _ => return None,
        })
    }

    /// Appends the option to `out`.
    pub fn emit(&self, out: &mut Vec<u8>) {
        let mut put = |kind: u8, parts: &[&[u8]]| {
            let start = out.len();
            out.extend([kind, 0]);
            out.extend(parts.iter().copied().flatten());
            let length = (out.len() - start).next_multiple_of(8);
            out.resize(start + length, 0);
            out[start + 1] = (length / 8) as u8;
        };
        let seconds = |lifetime: &Lifetime| lifetime.0.to_be_bytes();
        match self {
            Self::SourceLinkAddress(mac) => put(SOURCE_LINK_ADDRESS, &[&mac.0]),
            Self::TargetLinkAddress(mac) => put(TARGET_LINK_ADDRESS, &[&mac.0]),
            Self::BadLinkAddress { .. } => {}
            Self::Prefix(PrefixInformation { prefix, on_link, autonomous, valid, preferred }) => {
                let start = [prefix.length(), u8::from(*on_link) << 7 | u8::from(*autonomous) << 6];
                let (valid, preferred) = (seconds(valid), seconds(preferred));
                let address = prefix.address().octets();
                put(PREFIX_INFORMATION, &[&start, &valid, &preferred, &[0; 4], &address]);
            }
            Self::RedirectedHeader(packet) => put(REDIRECTED_HEADER, &[&[0; 6], packet]),
            Self::Mtu(mtu) => put(MTU, &[&[0; 2], &mtu.to_be_bytes()]),
            Self::Nonce(nonce) => put(NONCE, &[nonce]),
            Self::Route { prefix, preference, lifetime } => {
                let start = [prefix.length(), preference_bits(*preference)];
                let octets = prefix.address().octets();
                let needed = &octets[..usize::from(prefix.length().div_ceil(8))];
                put(ROUTE_INFORMATION, &[&start, &seconds(lifetime), needed]);
            }
            Self::DnsServers { servers, lifetime } => {
                let servers: Vec<u8> = servers.iter().flat_map(Ipv6Addr::octets).collect();
                put(DNS_SERVERS, &[&[0; 2], &seconds(lifetime), &servers]);
            }
            Self::SearchList { names, lifetime } => {
                let names: Vec<u8> = names.iter().flat_map(|name| &name.0).copied().collect();
                put(SEARCH_LIST, &[&[0; 2], &seconds(lifetime), &names]);
            }
            Self::Nat64 { prefix, lifetime } => {
                let code = NAT64_LENGTHS.iter().position(|length| *length == prefix.length());
                let rounded = lifetime.0.min(65_528).next_multiple_of(8) as u16;
                let field = rounded | code.unwrap_or(7) as u16;
                put(NAT64_PREFIX, &[&field.to_be_bytes(), &prefix.address().octets()[..12]]);
            }
        }
    }

    /// Its length on the wire.
    pub fn wire_length(&self) -> usize {
        let mut bytes = Vec::new();
        self.emit(&mut bytes);
        bytes.len()
    }
}

/// Parses a prefix whose trailing zero bytes have been left out.
fn short_prefix(bytes: &[u8], length: u8) -> Option<Prefix> {
    let mut octets = [0; 16];
    octets.get_mut(..bytes.len())?.copy_from_slice(bytes);
    Prefix::new(octets.into(), length).filter(|_| usize::from(length) <= bytes.len() * 8)
}

/// The preference in bits 3 and 4 of a flag byte, or `None` for the reserved value.
pub(super) fn parse_preference(flags: u8) -> Option<Preference> {
    match (flags >> 3) & 3 {
        0 => Some(Preference::Medium),
        1 => Some(Preference::High),
        3 => Some(Preference::Low),
        _ => None,
    }
}

pub(super) fn preference_bits(preference: Preference) -> u8 {
    match preference {
        Preference::Medium => 0,
        Preference::High => 1 << 3,
        Preference::Low => 3 << 3,
    }
}

/// A domain name in its wire form (RFC 1035 §3.1). It displays as plain text whatever it holds.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct DomainName(Vec<u8>);

impl DomainName {
    /// A name from the configuration, whose labels have been checked.
    pub fn from_text(text: &str) -> Self {
        let labels = text.split('.').filter(|label| !label.is_empty());
        let bytes = labels.flat_map(|label| [label.len() as u8].into_iter().chain(label.bytes()));
        Self(bytes.chain([0]).collect())
    }

    /// Parses the names up to the padding. Returns `None` if a name is truncated, too long or
    /// compressed, or if there is no name.
    fn parse_all(mut bytes: &[u8]) -> Option<Vec<Self>> {
        let mut names = Vec::new();
        while bytes.first().is_some_and(|length| *length != 0) {
            let mut end = 0;
            while let length @ 1.. = *bytes.get(end).filter(|length| **length < 64)? {
                end += 1 + usize::from(length);
            }
            let (name, rest) = bytes.split_at_checked(end + 1).filter(|_| end < 255)?;
            names.push(Self(name.to_vec()));
            bytes = rest;
        }
        (!names.is_empty()).then_some(names)
    }
}

impl fmt::Display for DomainName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (mut rest, mut dot) = (&self.0[..], "");
        while let Some((&length @ 1.., after)) = rest.split_first() {
            let Some((label, after)) = after.split_at_checked(length.into()) else { break };
            f.write_str(dot)?;
            for &byte in label {
                match byte {
                    b'-' | b'_' => write!(f, "{}", char::from(byte))?,
                    _ if byte.is_ascii_alphanumeric() => write!(f, "{}", char::from(byte))?,
                    _ => write!(f, "\\{byte:03}")?,
                }
            }
            (rest, dot) = (after, ".");
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_search_list_without_a_name_is_left_out() {
        let mut option = [0; 16];
        option[..2].copy_from_slice(&[SEARCH_LIST, 2]);
        assert_eq!(parse_all(&option), Ok(Vec::new()));
    }
}
