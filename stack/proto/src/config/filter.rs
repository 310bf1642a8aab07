//! The filter presets of an interface, which need no rule file.

/// Which packets are forwarded from an interface.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum Inbound {
    /// `"all"`: every packet.
    #[default]
    All,
    /// `"established"`: the packets of flows that began on another interface, and the exceptions
    /// of RFC 6092 and RFC 4890.
    Established,
}

/// The check of a received packet's source address against the routes (RFC 3704).
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum ReversePath {
    /// `"off"`: no check.
    #[default]
    Off,
    /// `"loose"`: there must be a route to the source (§2.4).
    Loose,
    /// `"strict"`: a route to the source must lead through the ingress interface (§2.2, §2.3).
    Strict,
}

impl Inbound {
    /// Each value, with its spelling in the configuration.
    pub const NAMES: [(&str, Self); 2] = [("all", Self::All), ("established", Self::Established)];

    /// Returns the spelling in the configuration.
    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize].0
    }
}

impl ReversePath {
    /// Each value, with its spelling in the configuration.
    pub const NAMES: [(&str, Self); 3] =
        [("off", Self::Off), ("loose", Self::Loose), ("strict", Self::Strict)];

    /// Returns the spelling in the configuration.
    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize].0
    }
}
