//! The client's settings.

use crate::wire::Duid;

/// An interface's `dhcp` table. Each field has the name of its key.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Config {
    /// Asks for a delegated prefix, and suggests this length to the server: 16 to 64.
    pub prefix_length: Option<u8>,
    /// When to ask for an address.
    pub address: AddressPolicy,
    /// The client's DUID. By default it is made from the MAC address at the first start.
    pub duid: Option<Duid>,
    /// The IAID of the address and of the prefix.
    pub iaid: Option<u32>,
    /// Whether to offer the two-message exchange (RFC 8415 §18.2.1).
    pub rapid_commit: bool,
    /// Whether to accept authenticated Reconfigure messages (RFC 8415 §18.2.11).
    pub reconfigure: bool,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            prefix_length: None,
            address: AddressPolicy::Auto,
            duid: None,
            iaid: None,
            rapid_commit: true,
            reconfigure: true,
        }
    }
}

/// When the client asks for an address.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum AddressPolicy {
    /// `"auto"`: while a router sets the M flag, or if no router advertises.
    Auto,
    /// `"always"`.
    Always,
    /// `"never"`.
    Never,
}
