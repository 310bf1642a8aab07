//! The keys of the Authentication Header.

use std::fmt;

/// One key for HMAC-SHA-256-128 (RFC 4868).
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Key {
    /// The Security Parameters Index, 256 and up, decimal or `0x` hex. No two keys share one.
    pub spi: u32,
    /// 32 bytes, written as 64 hex digits.
    pub secret: Secret,
}

/// Bytes that never appear in output, error messages included.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(pub Vec<u8>);

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}
