//! DHCP Unique Identifiers (RFC 8415 §11).

use std::{fmt, ops::RangeInclusive, str::FromStr};

use serde::{Deserialize, Serialize};

/// A two-byte type, and an identifier of 1 to 128 bytes.
const LENGTHS: RangeInclusive<usize> = 3..=130;

/// The opaque identifier of a client or a server, written `00:03:00:01:02:00:5e:10:00:01`.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Duid(Vec<u8>);

impl Duid {
    /// Returns the DUID that consists of `bytes`, or `None` if no DUID has that length.
    pub fn new(bytes: &[u8]) -> Option<Self> {
        LENGTHS.contains(&bytes.len()).then(|| Self(bytes.to_vec()))
    }

    /// Returns the DUID-LL of an Ethernet interface (RFC 8415 §11.4).
    pub fn from_mac(mac: [u8; 6]) -> Self {
        Self([&[0, 3, 0, 1], &mac[..]].concat())
    }

    /// Returns the bytes, including the type.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

/// The text is not a DUID.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error(
    "{0:?} is not a DUID: write 3 to 130 bytes in hexadecimal, such as 00:03:00:01:02:00:5e:10:00:01"
)]
pub struct ParseDuidError(String);

/// Accepts the forms that other clients write: bytes separated by `:` or `-`, with or without
/// leading zeros, and an unbroken string of hexadecimal digits.
impl FromStr for Duid {
    type Err = ParseDuidError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let byte = |digits: &[u8]| match *digits {
            [low] => char::from(low).to_digit(16),
            [high, low] => {
                Some(char::from(high).to_digit(16)? << 4 | char::from(low).to_digit(16)?)
            }
            _ => None,
        };
        let groups: Vec<&[u8]> = match text.contains([':', '-']) {
            true => text.split([':', '-']).map(str::as_bytes).collect(),
            false if text.len().is_multiple_of(2) => text.as_bytes().chunks(2).collect(),
            false => Vec::new(),
        };
        let bytes: Option<Vec<u8>> = groups.iter().map(|it| Some(byte(it)? as u8)).collect();
        bytes.and_then(|bytes| Self::new(&bytes)).ok_or_else(|| ParseDuidError(text.to_owned()))
    }
}

impl TryFrom<String> for Duid {
    type Error = ParseDuidError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<Duid> for String {
    fn from(duid: Duid) -> Self {
        duid.to_string()
    }
}

impl fmt::Display for Duid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let bytes: Vec<_> = self.0.iter().map(|byte| format!("{byte:02x}")).collect();
        f.write_str(&bytes.join(":"))
    }
}

impl fmt::Debug for Duid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
