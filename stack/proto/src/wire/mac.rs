//! Ethernet addresses.

use std::{fmt, net::Ipv6Addr, str::FromStr};

/// A 48-bit Ethernet address, written `02:00:00:00:00:01`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Mac(pub [u8; 6]);

impl Mac {
    /// Returns whether this is a unicast address: neither multicast nor all zeros.
    pub fn is_unicast(self) -> bool {
        !self.is_group() && self.0 != [0; 6]
    }

    pub(crate) fn is_group(self) -> bool {
        self.0[0] & 1 != 0
    }

    /// The address to which packets for an IPv6 multicast group are sent (RFC 2464 §7).
    pub(crate) fn of_group(group: Ipv6Addr) -> Self {
        let [.., a, b, c, d] = group.octets();
        Self([0x33, 0x33, a, b, c, d])
    }

    /// Returns the address in the low 48 bits of an integer, with the first byte lowest.
    #[inline]
    pub(crate) fn to_word(self) -> u64 {
        let [a, b, c, d, e, f] = self.0;
        u64::from_le_bytes([a, b, c, d, e, f, 0, 0])
    }

    #[inline]
    pub(crate) fn from_word(word: u64) -> Self {
        let [address @ .., _, _] = word.to_le_bytes();
        Self(address)
    }
}

impl fmt::Display for Mac {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [a, b, c, d, e, f] = self.0;
        write!(out, "{a:02x}:{b:02x}:{c:02x}:{d:02x}:{e:02x}:{f:02x}")
    }
}

/// The text is not an Ethernet address.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not a MAC address: write six pairs of hex digits, such as 02:00:00:00:00:01")]
pub struct ParseMacError(String);

impl FromStr for Mac {
    type Err = ParseMacError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let octet = |part: &str| {
            let is_hex = part.len() <= 2 && part.bytes().all(|b| b.is_ascii_hexdigit());
            u8::from_str_radix(part, 16).ok().filter(|_| is_hex)
        };
        let octets: Option<Vec<u8>> = text.split([':', '-']).map(octet).collect();
        let octets = octets.and_then(|octets| octets.try_into().ok());
        octets.map(Self).ok_or_else(|| ParseMacError(text.to_owned()))
    }
}

super::serde_as_text!(Mac);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_spellings_parse_and_nothing_else() {
        let mac = Mac([2, 0, 0, 0, 0xab, 1]);
        assert_eq!("02:00:00:00:ab:01".parse(), Ok(mac));
        assert_eq!("02-00-00-00-AB-01".parse(), Ok(mac));
        assert_eq!(mac.to_string(), "02:00:00:00:ab:01");
        for wrong in ["", "02:00:00:00:ab", "02:00:00:00:ab:01:02", "02:00:00:00:ab:+1"] {
            assert!(wrong.parse::<Mac>().is_err(), "{wrong}");
        }
    }
}
