//! What Router Discovery tells the DHCPv6 client.

use std::{collections::BTreeSet, net::Ipv6Addr};

use sixhop_dhcp::Flags;

use super::Learned;
use crate::{address::Addresses, wire::Prefix};

/// What has happened since the DHCPv6 client last looked.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct DhcpNotice {
    /// The sender and the flags of the latest Router Advertisement.
    pub advertisement: Option<(Ipv6Addr, Flags)>,
    /// Whether the provider may have renumbered the link, gone away or come back (RFC 8415
    /// §18.2.12).
    pub link_changed: bool,
}

/// The routers and the prefixes of a link. A change in them is a reason to ask the server again.
#[derive(PartialEq, Eq)]
pub(super) struct RoutersAndPrefixes {
    routers: BTreeSet<Ipv6Addr>,
    on_link: BTreeSet<Prefix>,
    preferred: Vec<Prefix>,
    awaits_advertisement: bool,
}

impl RoutersAndPrefixes {
    pub fn of(learned: &Learned, addresses: &Addresses) -> Self {
        Self {
            routers: learned.advertisers(),
            on_link: learned.options.prefixes.iter().map(|entry| entry.key).collect(),
            preferred: addresses.preferred_slaac_prefixes().collect(),
            awaits_advertisement: learned.awaits_advertisement(),
        }
    }
}
