//! A stub resolver (RFC 1123 §6.1.3.1) that uses the node's own sockets. It has no cache.

mod message;
mod servers;
mod special_names;

use std::{
    io::{self, ErrorKind},
    net::{IpAddr, Ipv6Addr, SocketAddrV6},
};

use message::Record;
use servers::{LookupError, Servers};
use simple_dns::TYPE;
use sixhop_proto::wire::policy;
use sixhop_text::quoted;

use crate::{base::is_host_name, handle::Handle};

const PORT: u16 = 53;

impl Handle {
    /// See [`Node::resolve`](crate::Node::resolve).
    pub fn resolve(&self, name: &str) -> io::Result<Vec<Ipv6Addr>> {
        let mut addresses = self.addresses_of(name).map_err(|error| {
            io::Error::new(error.kind(), format!("cannot resolve {}: {error}", quoted(name)))
        })?;
        addresses.sort_by_cached_key(|&it| policy::destination_order(it, self.source_for(it).ok()));
        Ok(addresses)
    }

    /// See [`Node::reverse_lookup`](crate::Node::reverse_lookup).
    pub fn reverse_lookup(&self, address: Ipv6Addr) -> io::Result<String> {
        // RFC 3596 §2.5.
        let digits = format!("{:032x}", address.to_bits());
        let name: String = digits.chars().rev().flat_map(|digit| [digit, '.']).collect();
        match self.dns_servers().records(&(name + "ip6.arpa"), TYPE::PTR).as_deref() {
            Ok([Record::Name(name), ..]) => Ok(name.clone()),
            Err(LookupError::Declined(error) | LookupError::Unreached(error)) => {
                Err(io::Error::new(error.kind(), format!("cannot look {address} up: {error}")))
            }
            _ => Err(io::Error::new(ErrorKind::NotFound, format!("{address} has no name"))),
        }
    }

    fn addresses_of(&self, name: &str) -> io::Result<Vec<Ipv6Addr>> {
        let relative = name.strip_suffix('.').unwrap_or(name);
        match name.parse().map(|address: IpAddr| address.to_canonical()) {
            Ok(IpAddr::V6(address)) => return Ok(vec![address]),
            Ok(_) => return Err(io::Error::new(ErrorKind::Unsupported, "sixhop has no IPv4")),
            Err(_) if !is_host_name(relative) => {
                let problem = "it is neither an IPv6 address nor a host name in ASCII";
                return Err(io::Error::new(ErrorKind::InvalidInput, problem));
            }
            Err(_) => {}
        }
        let (mut servers, mut exists, mut declined) = (self.dns_servers(), false, None);
        for candidate in candidates(name, &self.search_list()) {
            match servers.records(&candidate, TYPE::AAAA) {
                Ok(records) => return Ok(records.iter().filter_map(address_in).collect()),
                Err(LookupError::NoSuchName) => {}
                Err(LookupError::NoRecord) => exists = true,
                Err(LookupError::Declined(error)) => declined = Some(error),
                Err(LookupError::Unreached(error)) => return Err(error),
            }
        }
        let problem = if exists { "it has no IPv6 address" } else { "there is no such name" };
        Err(declined.filter(|_| !exists).unwrap_or(io::Error::new(ErrorKind::NotFound, problem)))
    }

    fn dns_servers(&self) -> Servers<'_> {
        let mut servers = self.dns.servers.clone();
        if servers.is_empty() {
            // Those from DHCPv6 take precedence over the advertised ones (RFC 8106 §5.3.1).
            let now = self.clock.now();
            let leased = self.stack.dhcp_clients(now).into_iter().map(|it| (it.interface, it.dns));
            let advertised = (self.stack.learned(now).into_iter())
                .map(|it| (it.interface, it.dns.iter().map(|server| server.value).collect()));
            for (interface, addresses) in leased.chain(advertised) {
                for address in addresses {
                    let server =
                        (address, address.is_unicast_link_local().then(|| interface.clone()));
                    if !servers.contains(&server) {
                        servers.push(server);
                    }
                }
            }
        }
        let addresses = servers.into_iter().map(|(address, interface)| {
            let zone = interface.and_then(|name| self.zone(&name));
            SocketAddrV6::new(address, PORT, 0, zone.unwrap_or(0))
        });
        Servers::new(self, addresses.collect())
    }

    fn search_list(&self) -> Vec<String> {
        self.dns.search.clone().unwrap_or_else(|| {
            let now = self.clock.now();
            let mut names: Vec<_> =
                self.stack.dhcp_clients(now).into_iter().flat_map(|it| it.search).collect();
            for advertised in self.stack.learned(now).into_iter().flat_map(|it| it.search) {
                if !names.contains(&advertised.value) {
                    names.push(advertised.value);
                }
            }
            names
        })
    }
}

fn address_in(record: &Record) -> Option<Ipv6Addr> {
    match record {
        Record::Address(address) => Some(*address),
        Record::Name(_) => None,
    }
}

/// Returns the fully qualified names to try, in order. A name that contains a dot is first tried as
/// it is (RFC 1536 §6). A special-use name is never extended with a search domain.
fn candidates(name: &str, search: &[String]) -> Vec<String> {
    if let Some(whole) = name.strip_suffix('.') {
        return vec![whole.into()];
    }
    if special_names::answer(name, TYPE::AAAA).is_some() {
        return vec![name.into()];
    }
    let completed = search.iter().map(|domain| format!("{name}.{}", domain.trim_end_matches('.')));
    let mut names: Vec<_> = completed.filter(|name| is_host_name(name)).collect();
    names.insert(if name.contains('.') { 0 } else { names.len() }, name.into());
    names
}

#[cfg(test)]
mod tests {
    use super::candidates;

    #[test]
    fn dots_decide_how_the_search_list_is_used() {
        let search = ["a.test", "b\\027.test", "c.test"].map(String::from);
        assert_eq!(candidates("www", &search), ["www.a.test", "www.c.test", "www"]);
        assert_eq!(candidates("w.x", &search), ["w.x", "w.x.a.test", "w.x.c.test"]);
        assert_eq!(candidates("www.", &search), ["www"]);
    }

    #[test]
    fn a_special_use_name_is_not_extended_with_a_search_domain() {
        for name in ["localhost", "app.localhost", "invalid", "www.onion"] {
            assert_eq!(candidates(name, &["a.test".into()]), [name]);
        }
    }
}
