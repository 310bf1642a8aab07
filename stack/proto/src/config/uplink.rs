//! The settings of an interface with `role = "uplink"`.

/// The settings of an uplink: a router's interface that forwards, and that also learns from Router
/// Advertisements as a host does (RFC 7084 §4.2).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct UplinkConfig {
    /// The metric of the routes that the uplink learns.
    pub metric: u32,
    /// Whether unique local addresses are kept from crossing the uplink (RFC 4193 §4.3). By default
    /// they are, unless the uplink itself has a unique local address and no global one.
    pub site_border: Option<bool>,
}

impl Default for UplinkConfig {
    fn default() -> Self {
        // Linux gives this metric to the routes from Router Advertisements.
        Self { metric: 1024, site_border: None }
    }
}
