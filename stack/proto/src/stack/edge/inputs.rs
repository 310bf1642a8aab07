//! What the reconciliation reads from each interface. It keeps these copies, so that a change of one
//! interface does not make it lock all the others.

use std::{net::Ipv6Addr, sync::Arc};

use sixhop_dhcp::wire::is_plain_name;

use super::history::LinkKey;
use crate::{
    base::time::Instant,
    config::{InterfaceConfig, InterfaceId},
    dhcp::DelegatedPrefix,
    interface::Link,
    report::AddressOrigin,
    wire::Prefix,
};

/// An uplink, or another interface with a DHCPv6 client.
#[derive(Debug, PartialEq)]
pub(super) struct Wan {
    pub id: InterfaceId,
    pub name: String,
    pub is_uplink: bool,
    pub leases: Vec<DelegatedPrefix>,
    /// Whether a DHCPv6 server has replied since the start.
    pub is_confirmed: bool,
    pub has_default_route: bool,
    /// The name servers that hosts on other links can use, those from DHCPv6 first.
    pub dns: Vec<Ipv6Addr>,
    /// Those of `dns` that hosts cannot reach because of the site border.
    pub blocked_dns: Vec<Ipv6Addr>,
    pub search: Vec<String>,
    /// The prefixes of its static addresses.
    pub prefixes: Vec<Prefix>,
    /// The prefixes that its routers advertise as on-link.
    pub on_link: Vec<Prefix>,
}

impl Wan {
    pub fn is_one(config: &InterfaceConfig) -> bool {
        config.is_uplink() || config.dhcp.is_some()
    }

    /// The caller fills in `has_default_route` and `blocked_dns`, which need the lock of the routes.
    pub fn read(link: &Link, now: Instant) -> Self {
        let learned = link.nd.learned.report(&link.cx, now, &link.nd.neighbors);
        let advertised = learned.dns.into_iter().map(|it| it.value);
        let dns = link.dhcp.dns_servers().iter().copied().chain(advertised);
        let advertised = learned.search.into_iter().map(|it| it.value);
        let search = link.dhcp.search_list().iter().cloned().chain(advertised);
        Self {
            id: link.cx.id,
            name: link.cx.config.name.clone(),
            is_uplink: link.cx.is_uplink(),
            leases: link.dhcp.prefixes(),
            is_confirmed: link.dhcp.is_confirmed(),
            has_default_route: false,
            blocked_dns: Vec::new(),
            prefixes: link.addresses.prefixes_of(AddressOrigin::Static),
            on_link: learned.prefixes.into_iter().map(|it| it.value).collect(),
            dns: dns.filter(|it| is_routable(*it)).collect(),
            search: search.filter(|it| is_plain_name(it)).map(|it| it.to_lowercase()).collect(),
        }
    }

    /// Returns the name servers to pass on.
    pub fn usable_dns(&self) -> impl Iterator<Item = &Ipv6Addr> {
        self.dns.iter().filter(|it| !self.blocked_dns.contains(it))
    }
}

/// Returns whether packets for `address` can be forwarded.
pub(super) fn is_routable(address: Ipv6Addr) -> bool {
    !(address.is_unicast_link_local()
        || address.is_multicast()
        || address.is_unspecified()
        || address.is_loopback())
}

/// An interface that forwards and is not an uplink.
#[derive(Debug, PartialEq)]
pub(super) struct Lan {
    pub id: InterfaceId,
    pub key: LinkKey,
    pub config: Arc<InterfaceConfig>,
    /// The prefixes of its static addresses.
    pub prefixes: Vec<Prefix>,
}

impl Lan {
    pub fn read(link: &Link) -> Option<Self> {
        let (cx, config) = (&link.cx, link.cx.config.clone());
        (cx.is_router() && !cx.is_uplink()).then(|| Self {
            id: cx.id,
            key: LinkKey { interface: config.name.clone(), mac: cx.mac, vlan: config.vlan },
            prefixes: link.addresses.prefixes_of(AddressOrigin::Static),
            config,
        })
    }

    /// Returns the prefixes of its static addresses, and those that it is configured to advertise.
    pub fn static_prefixes(&self) -> impl Iterator<Item = Prefix> {
        let tables = self.config.advertise.iter().flat_map(|it| it.prefix.iter().flatten());
        let listed = tables.map(|it| it.prefix).filter(|it| is_routable(it.address()));
        self.prefixes.iter().copied().chain(listed)
    }

    pub fn has_static_global_prefix(&self) -> bool {
        self.static_prefixes().any(|it| !it.address().is_unique_local())
    }
}
