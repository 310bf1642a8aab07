//! What an interface of an edge router inherits from the router's uplinks.

use std::net::Ipv6Addr;

use super::Context;
use crate::{base::time::Instant, wire::Prefix};

/// An interface's share of what the uplinks have learned. The stack computes it for the whole node,
/// off the workers. On a node without an uplink it is the default, which changes nothing.
#[derive(Debug, Clone, PartialEq, Eq, Default)]
pub(crate) struct Inherited {
    /// The interface's /64 of each delegated prefix.
    pub subnets: Vec<Subnet>,
    /// The subnets that hosts on this link must stop using (RFC 9096 §3.5).
    pub stale: Vec<StaleSubnet>,
    /// The site's prefixes, for Route Information options (RFC 7084 L-3), each with the time at
    /// which it ends. That time is in the past for a prefix that is being withdrawn.
    pub routes: Vec<(Prefix, Instant)>,
    pub dns: Vec<Ipv6Addr>,
    pub search: Vec<String>,
    /// Whether the router must not advertise itself as a default router (RFC 7084 G-4).
    pub withholds_default_route: bool,
    /// No Router Advertisement is sent before this time.
    pub silent_until: Instant,
}

/// One /64 of a delegated prefix, with the lifetimes of the lease.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Subnet {
    pub prefix: Prefix,
    pub preferred_until: Instant,
    pub valid_until: Instant,
}

/// A /64 that is no longer delegated, with the flags with which it was advertised.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct StaleSubnet {
    pub prefix: Prefix,
    pub on_link: bool,
    pub autonomous: bool,
}

impl Context {
    /// Returns the name servers for the link's hosts: the configured ones, or else the uplinks'.
    pub fn dns_servers(&self) -> &[Ipv6Addr] {
        match &self.config.advertise {
            Some(config) if !config.inherits_dns || !config.dns.is_empty() => &config.dns,
            _ => &self.inherited.dns,
        }
    }

    /// Returns the search list for the link's hosts: the configured one, or else the uplinks'.
    pub fn search_list(&self) -> &[String] {
        match &self.config.advertise {
            Some(config) if !config.inherits_search || !config.search.is_empty() => &config.search,
            _ => &self.inherited.search,
        }
    }
}
