//! The Status Code option (RFC 8415 §21.13).

use std::fmt::{self, Write};

use super::option::{self, code};

/// The most characters of a server's text that are displayed.
const LONGEST_DISPLAYED_TEXT: usize = 200;

/// The outcome of an operation. It displays as its name in the RFC.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct StatusCode(pub u16);

#[allow(missing_docs)]
impl StatusCode {
    pub const SUCCESS: Self = Self(0);
    pub const UNSPEC_FAIL: Self = Self(1);
    pub const NO_ADDRS_AVAIL: Self = Self(2);
    pub const NO_BINDING: Self = Self(3);
    pub const NOT_ON_LINK: Self = Self(4);
    pub const USE_MULTICAST: Self = Self(5);
    pub const NO_PREFIX_AVAIL: Self = Self(6);
}

impl fmt::Display for StatusCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match *self {
            Self::SUCCESS => "Success",
            Self::UNSPEC_FAIL => "UnspecFail",
            Self::NO_ADDRS_AVAIL => "NoAddrsAvail",
            Self::NO_BINDING => "NoBinding",
            Self::NOT_ON_LINK => "NotOnLink",
            Self::USE_MULTICAST => "UseMulticast",
            Self::NO_PREFIX_AVAIL => "NoPrefixAvail",
            Self(code) => return write!(f, "status {code}"),
        })
    }
}

/// A status code with the server's explanation.
///
/// It displays as one short line of printable ASCII, whatever the server has sent.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Status {
    /// The outcome.
    pub code: StatusCode,
    /// The server's text, unchecked. It should be UTF-8.
    pub text: Vec<u8>,
}

impl Status {
    /// Returns a status that is explained by `text`.
    pub fn new(code: StatusCode, text: &str) -> Self {
        Self { code, text: text.into() }
    }

    pub(super) fn parse(mut data: &[u8]) -> Option<Self> {
        let code = StatusCode(u16::from_be_bytes(option::take(&mut data)?));
        Some(Self { code, text: data.to_vec() })
    }

    pub(super) fn emit(&self, out: &mut Vec<u8>) {
        option::put(out, code::STATUS_CODE, &[&self.code.0.to_be_bytes(), &self.text[..]].concat());
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.code)?;
        let text = String::from_utf8_lossy(&self.text);
        // Some servers end the text with a NUL, although the RFC forbids it.
        let mut characters = text.trim_end_matches('\0').chars().peekable();
        if characters.peek().is_none() {
            return Ok(());
        }
        f.write_str(" \"")?;
        for character in characters.by_ref().take(LONGEST_DISPLAYED_TEXT) {
            match character {
                '\'' => f.write_char(character)?,
                _ => write!(f, "{}", character.escape_default())?,
            }
        }
        f.write_str(if characters.next().is_some() { "...\"" } else { "\"" })
    }
}
