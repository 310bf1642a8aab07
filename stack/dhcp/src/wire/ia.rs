//! Identity associations and their leases (RFC 8415 §21.4, §21.6, §21.21, §21.22).

use std::{fmt, net::Ipv6Addr};

use serde::{Deserialize, Serialize};

use super::{
    option::{self, Malformed, code, take, take_u32},
    status::Status,
};

/// A delegated prefix, or a leased address as a prefix of 128 bits. The bits past its length are
/// zero.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Prefix {
    address: Ipv6Addr,
    length: u8,
}

impl Prefix {
    /// Returns the first `length` bits of `address`, or `None` if `length` is above 128.
    pub fn new(address: Ipv6Addr, length: u8) -> Option<Self> {
        let mask = u128::MAX.checked_shl(128u32.checked_sub(length.into())?).unwrap_or(0);
        Some(Self { address: Ipv6Addr::from_bits(address.to_bits() & mask), length })
    }

    /// Returns the prefix that covers only `address`.
    pub fn host(address: Ipv6Addr) -> Self {
        Self { address, length: 128 }
    }

    /// Returns the lowest address in the prefix.
    pub fn address(self) -> Ipv6Addr {
        self.address
    }

    /// Returns the length in bits.
    pub fn length(self) -> u8 {
        self.length
    }

    /// Returns whether every address of `other` is in this prefix.
    pub fn covers(self, other: Self) -> bool {
        self.length <= other.length && Self::new(other.address, self.length) == Some(self)
    }

    /// Parses the data of a Prefix Exclude option in this prefix: a length, and the bits that follow
    /// this prefix, moved to the start of a byte (RFC 6603 §4.2).
    fn parse_excluded(self, data: &[u8]) -> Option<Self> {
        let (&length, subnet) = data.split_first().filter(|(length, _)| **length > self.length)?;
        if subnet.len() != usize::from(length - self.length).div_ceil(8) {
            return None;
        }
        let mut bits = [0; 16];
        bits.get_mut(..subnet.len())?.copy_from_slice(subnet);
        let subnet = u128::from_be_bytes(bits).checked_shr(self.length.into())?;
        Self::new(Ipv6Addr::from_bits(self.address.to_bits() | subnet), length)
    }

    fn emit_excluded(self, excluded: Self, out: &mut Vec<u8>) {
        if excluded.length > self.length {
            let subnet = (excluded.address.to_bits() << self.length).to_be_bytes();
            let subnet = &subnet[..usize::from(excluded.length - self.length).div_ceil(8)];
            option::put(out, code::PREFIX_EXCLUDE, &[&[excluded.length], subnet].concat());
        }
    }
}

impl TryFrom<String> for Prefix {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let parse = |(address, length): (&str, &str)| {
            Self::new(address.parse().ok()?, length.parse().ok()?)
        };
        text.split_once('/').and_then(parse).ok_or_else(|| format!("{text:?} is not a prefix"))
    }
}

impl From<Prefix> for String {
    fn from(prefix: Prefix) -> Self {
        prefix.to_string()
    }
}

impl fmt::Display for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.address, self.length)
    }
}

impl fmt::Debug for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// An IA Address or IA Prefix option.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct IaLease {
    /// The prefix, or the address.
    pub prefix: Prefix,
    /// The preferred lifetime in seconds.
    pub preferred: u32,
    /// The valid lifetime in seconds.
    pub valid: u32,
    /// A part of the prefix that the provider uses on the link to the client (RFC 6603).
    pub excluded: Option<Prefix>,
    /// The status of this lease alone.
    pub status: Option<Status>,
}

impl IaLease {
    /// Returns a lease without options.
    pub fn new(prefix: Prefix, preferred: u32, valid: u32) -> Self {
        Self { prefix, preferred, valid, excluded: None, status: None }
    }

    /// Removes the fixed fields from `data`, and returns them as a lease.
    fn parse_fields(kind: u16, data: &mut &[u8]) -> Option<Self> {
        if kind == code::IA_ADDRESS {
            let address = Prefix::host(take::<16>(data)?.into());
            return Some(Self::new(address, take_u32(data)?, take_u32(data)?));
        }
        let (preferred, valid, [length]) = (take_u32(data)?, take_u32(data)?, take(data)?);
        Some(Self::new(Prefix::new(take::<16>(data)?.into(), length)?, preferred, valid))
    }

    fn parse(kind: u16, mut data: &[u8]) -> Result<Option<Self>, Malformed> {
        let Some(mut lease) = Self::parse_fields(kind, &mut data) else { return Ok(None) };
        for option in option::split(data) {
            match option? {
                (code::STATUS_CODE, data) => lease.status = Status::parse(data),
                (code::PREFIX_EXCLUDE, data) => lease.excluded = lease.prefix.parse_excluded(data),
                _ => {}
            }
        }
        Ok(Some(lease))
    }

    fn emit(&self, kind: u16, out: &mut Vec<u8>) {
        let lifetimes = [self.preferred.to_be_bytes(), self.valid.to_be_bytes()].concat();
        let address = self.prefix.address.octets();
        option::put_with(out, kind, |out| {
            out.extend(match kind {
                code::IA_ADDRESS => [&address, &lifetimes[..]].concat(),
                _ => [&lifetimes[..], &[self.prefix.length], &address].concat(),
            });
            if let Some(excluded) = self.excluded {
                self.prefix.emit_excluded(excluded, out);
            }
            self.status.iter().for_each(|status| status.emit(out));
        });
    }
}

/// An identity association: an IA_NA option with its addresses, or an IA_PD with its prefixes.
#[derive(Debug, Clone, PartialEq, Eq, Default)]
pub struct Ia {
    /// The client's number for the association.
    pub iaid: u32,
    /// The seconds until the client should send a Renew. Zero leaves the choice to the client.
    pub t1: u32,
    /// The seconds until the client should send a Rebind. Zero leaves the choice to the client.
    pub t2: u32,
    /// The addresses or prefixes.
    pub leases: Vec<IaLease>,
    /// The status of the whole association.
    pub status: Option<Status>,
}

impl Ia {
    /// Parses the data of the option `kind`. Returns `None` if it is too short for the fixed fields.
    pub(super) fn parse(kind: u16, mut data: &[u8]) -> Result<Option<Self>, Malformed> {
        let [Some(iaid), Some(t1), Some(t2)] = [(); 3].map(|()| take_u32(&mut data)) else {
            return Ok(None);
        };
        let mut ia = Self { iaid, t1, t2, ..Self::default() };
        for option in option::split(data) {
            match option? {
                (code::STATUS_CODE, data) => ia.status = Status::parse(data),
                (code, data) if code == lease_code(kind) => {
                    ia.leases.extend(IaLease::parse(code, data)?);
                }
                _ => {}
            }
        }
        Ok(Some(ia))
    }

    pub(super) fn emit(&self, kind: u16, out: &mut Vec<u8>) {
        option::put_with(out, kind, |out| {
            out.extend([self.iaid, self.t1, self.t2].into_iter().flat_map(u32::to_be_bytes));
            self.leases.iter().for_each(|lease| lease.emit(lease_code(kind), out));
            self.status.iter().for_each(|status| status.emit(out));
        });
    }
}

/// Returns the code of the leases in the option `kind`.
fn lease_code(kind: u16) -> u16 {
    if kind == code::IA_NA { code::IA_ADDRESS } else { code::IA_PREFIX }
}
