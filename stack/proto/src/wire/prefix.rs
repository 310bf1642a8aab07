//! Prefixes, and addresses that carry the length of their prefix.

use std::{fmt, net::Ipv6Addr, str::FromStr};

/// An IPv6 prefix, written `2001:db8::/32`. The bits past its length are zero.
///
/// Prefixes sort by address and then by length, so each comes just before those that it covers.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Prefix {
    address: Ipv6Addr,
    length: u8,
}

impl Prefix {
    /// `::/0`, which covers every address.
    pub const DEFAULT: Self = Self { address: Ipv6Addr::UNSPECIFIED, length: 0 };

    /// The first `length` bits of `address`, or `None` if `length` is above 128.
    pub const fn new(address: Ipv6Addr, length: u8) -> Option<Self> {
        if length > 128 {
            return None;
        }
        Some(Self { address: Ipv6Addr::from_bits(address.to_bits() & mask(length)), length })
    }

    /// The prefix that covers `address` alone.
    pub const fn host(address: Ipv6Addr) -> Self {
        Self { address, length: 128 }
    }

    /// The lowest address in the prefix.
    pub const fn address(self) -> Ipv6Addr {
        self.address
    }

    /// The length in bits.
    pub const fn length(self) -> u8 {
        self.length
    }

    /// Whether `address` lies in the prefix.
    pub const fn contains(self, address: Ipv6Addr) -> bool {
        address.to_bits() & mask(self.length) == self.address.to_bits()
    }

    /// Returns whether every address of `other` is in this prefix.
    pub(crate) fn covers(self, other: Self) -> bool {
        self.length() <= other.length() && self.contains(other.address())
    }
}

const fn mask(length: u8) -> u128 {
    match length {
        0 => 0,
        _ => u128::MAX << (128 - length),
    }
}

/// An address with the length of its on-link prefix, written `2001:db8::1/64`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct InterfaceAddress {
    address: Ipv6Addr,
    prefix: Prefix,
}

impl InterfaceAddress {
    /// `address` in a prefix of `length` bits, or `None` if `length` is above 128.
    pub fn new(address: Ipv6Addr, length: u8) -> Option<Self> {
        Some(Self { address, prefix: Prefix::new(address, length)? })
    }

    /// Returns `address` with the length of `prefix`, which must contain it.
    pub(crate) const fn in_prefix(address: Ipv6Addr, prefix: Prefix) -> Self {
        Self { address, prefix }
    }

    /// The address.
    pub const fn address(self) -> Ipv6Addr {
        self.address
    }

    /// The prefix that contains the address.
    pub const fn prefix(self) -> Prefix {
        self.prefix
    }
}

/// The text is not a prefix, or not an address with a length.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error(transparent)]
pub struct ParsePrefixError(#[from] Problem);

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
enum Problem {
    #[error("{0:?} is not an IPv6 address: write one such as 2001:db8::1")]
    Address(String),
    #[error("{0:?} is not a prefix length: write a number from 0 to 128")]
    Length(String),
    #[error("{0} has no prefix length: write {0}/64, or {0}/128 for the address alone")]
    NoLength(Ipv6Addr),
    #[error("{0} has bits set past its length: write {prefix}", prefix = .0.prefix)]
    HostBits(InterfaceAddress),
}

fn parse_address(text: &str) -> Result<Ipv6Addr, Problem> {
    text.parse().map_err(|_| Problem::Address(text.to_owned()))
}

impl FromStr for InterfaceAddress {
    type Err = ParsePrefixError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let Some((address, length)) = text.split_once('/') else {
            return Err(Problem::NoLength(parse_address(text)?).into());
        };
        let address = parse_address(address)?;
        let parsed = length.parse().ok().and_then(|length| Self::new(address, length));
        Ok(parsed.ok_or_else(|| Problem::Length(length.to_owned()))?)
    }
}

/// As in `ip -6 route`, `default` is `::/0` and a bare address is a prefix of 128 bits.
impl FromStr for Prefix {
    type Err = ParsePrefixError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if text.eq_ignore_ascii_case("default") {
            return Ok(Self::DEFAULT);
        }
        if !text.contains('/') {
            return Ok(Self::host(parse_address(text)?));
        }
        let parsed: InterfaceAddress = text.parse()?;
        if parsed.address != parsed.prefix.address {
            return Err(Problem::HostBits(parsed).into());
        }
        Ok(parsed.prefix)
    }
}

impl fmt::Display for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.address, self.length)
    }
}

impl fmt::Display for InterfaceAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.address, self.prefix.length)
    }
}

super::serde_as_text!(Prefix);
super::serde_as_text!(InterfaceAddress);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn prefixes_parse_as_ip_route_prints_them() {
        assert_eq!("default".parse(), Ok(Prefix::DEFAULT));
        assert_eq!("fd00::1".parse::<Prefix>().unwrap().to_string(), "fd00::1/128");
        let prefix: Prefix = "FD00:8000::/17".parse().unwrap();
        assert!(prefix.contains("fd00:ffff::1".parse().unwrap()));
        assert!(!prefix.contains("fd00:7fff::1".parse().unwrap()));
    }

    #[test]
    fn errors_give_the_fix() {
        let error = |text: &str| text.parse::<Prefix>().unwrap_err().to_string();
        assert!(error("fd00::1/64").ends_with("write fd00::/64"));
        assert!(error("fd00::/129").contains("0 to 128"));
        assert!(error("10.0.0.0/8").contains("not an IPv6 address"));
        let error = "fd00::1".parse::<InterfaceAddress>().unwrap_err().to_string();
        assert!(error.contains("write fd00::1/64"));
    }
}
