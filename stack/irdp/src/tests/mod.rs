//! RFC 1256 in virtual time.

mod host;
mod network;
mod router;
mod wire;

use std::{net::Ipv4Addr, time::Duration};

use super::*;
use sixhop_proto::time::Instant;

const START: Instant = Instant::START;

fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

fn at(seconds: u64) -> Instant {
    START + secs(seconds)
}

/// An address in the link's subnet.
fn ip(host: u8) -> Ipv4Addr {
    Ipv4Addr::new(192, 0, 2, host)
}

/// An address in another subnet.
const OFF_LINK: Ipv4Addr = Ipv4Addr::new(198, 51, 100, 1);

fn address(local: Ipv4Addr, prefix_length: u8) -> Address {
    Address { local, subnet: local, prefix_length }
}

fn link(hosts: &[u8]) -> Link {
    let addresses = hosts.iter().map(|host| address(ip(*host), 24)).collect();
    Link { up: true, multicast: true, forwarding: false, mtu: 1500, addresses }
}

fn entry(host: u8, preference: i32) -> Entry {
    Entry { address: ip(host), preference }
}

fn advertisement(lifetime: u16, entries: &[Entry]) -> Datagram {
    let message = Message::Advertisement { lifetime, entries: entries.to_vec() };
    Datagram { source: ip(1), destination: ALL_SYSTEMS, message }
}

fn solicitation(source: Ipv4Addr, destination: Ipv4Addr) -> Datagram {
    Datagram { source, destination, message: Message::Solicitation }
}

fn router_config() -> RouterConfig {
    RouterConfig {
        broadcast: false,
        timing: Timing::new(None, None, None).unwrap(),
        excluded: [].into(),
        preferences: [].into(),
        preference: 0,
    }
}

fn host_config() -> HostConfig {
    HostConfig { discover: true, broadcast: false, routers: Vec::new() }
}
