//! What a server provides besides leases (RFC 3646).

use std::net::Ipv6Addr;

use serde::{Deserialize, Serialize};

use crate::wire::{self, Message};

/// The most DNS servers, and the most search domains, that a client keeps.
pub const MAX_SETTINGS: usize = 8;

/// DNS servers and search domains, each in the server's order.
#[derive(Debug, Clone, PartialEq, Eq, Default, Serialize, Deserialize)]
pub struct Settings {
    /// The recursive DNS servers.
    pub dns: Vec<Ipv6Addr>,
    /// The search list.
    pub search: Vec<String>,
}

impl Settings {
    /// Returns the first usable values of each list, and whether a list was too long.
    pub(crate) fn new(dns: &[Ipv6Addr], search: &[String]) -> (Self, bool) {
        let is_remote = |it: &&Ipv6Addr| !(it.is_multicast() || it.octets()[0] == 0);
        let settings = Self {
            dns: first_distinct(dns.iter().filter(is_remote)),
            search: first_distinct(search.iter().filter(|name| wire::is_plain_name(name))),
        };
        (settings, dns.len().max(search.len()) > MAX_SETTINGS)
    }

    pub(crate) fn of(reply: &Message) -> (Self, bool) {
        Self::new(&reply.dns_servers, &reply.search_list)
    }
}

fn first_distinct<'a, T: Clone + PartialEq + 'a>(values: impl Iterator<Item = &'a T>) -> Vec<T> {
    let mut kept = Vec::new();
    for value in values {
        if kept.len() < MAX_SETTINGS && !kept.contains(value) {
            kept.push(value.clone());
        }
    }
    kept
}
