//! The messages that clients and servers exchange (RFC 8415 §8, §21), with the DNS options of
//! RFC 3646 and the Prefix Exclude option of RFC 6603. Relay messages are not parsed.

mod authentication;
mod duid;
mod ia;
mod message;
mod names;
mod option;
mod status;
#[cfg(test)]
mod tests;

use std::net::Ipv6Addr;

pub use authentication::{Authentication, ReconfigureKey};
pub use duid::{Duid, ParseDuidError};
pub use ia::{Ia, IaLease, Prefix};
pub use message::{Message, MessageType};
pub use names::is_plain_name;
pub use option::{Malformed, code};
pub use status::{Status, StatusCode};

/// The UDP port on which clients listen.
pub const CLIENT_PORT: u16 = 546;
/// The UDP port on which servers and relay agents listen.
pub const SERVER_PORT: u16 = 547;
/// All_DHCP_Relay_Agents_and_Servers (RFC 8415 §7.1).
pub const ALL_SERVERS: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 1, 2);
/// The number of seconds that means "infinity" in a lifetime or a timer (RFC 8415 §7.7).
pub const INFINITY: u32 = u32::MAX;
