//! The states that a client reports. The `sixhop` library exports them, so their names never change.

use serde::{Deserialize, Serialize};

/// What a DHCPv6 client is doing.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum DhcpState {
    /// It has nothing to ask for, or its link is down.
    Idle,
    /// It looks for a server.
    Soliciting,
    /// It asks the chosen server for leases.
    Requesting,
    /// It has leases, and waits for T1.
    Bound,
    /// It asks its server to extend the leases.
    Renewing,
    /// It asks any server to extend the leases: after T2, a restart or a link change.
    Rebinding,
    /// It asks whether its addresses belong on the link.
    Confirming,
    /// It asks only for DNS servers and the search list.
    RequestingInformation,
    /// It has those settings, and needs no leases.
    Informed,
    /// The operator has released its leases.
    Released,
}
