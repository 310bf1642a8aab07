//! Forwarding while nothing changes.

use anyhow::{Result, ensure};
use sixhop_netns::wait_for_slaac;

use super::Outcome;
use crate::config::Config;
use crate::network::{tcp, udp};
use crate::router::Router;

pub fn slaac(router: &mut Router) -> Result<Outcome> {
    router.use_config(&Config::default())?;
    let lan = &router.testbed.lan.namespace;
    let address = wait_for_slaac(lan)?.address;
    ensure!(address.segments()[..4] == [0x2001, 0xdb8, 1, 0], "the host's address is {address}");
    lan.run("ping -c 1 -w 30 2001:db8:1::1")?;
    Ok(Outcome::Passed)
}

pub fn sizes(router: &mut Router) -> Result<Outcome> {
    router.use_config(&Config::default())?;
    udp::sizes(router.testbed.ipv6(), 1500, 1)?;
    Ok(Outcome::Passed)
}

pub fn flows(router: &mut Router) -> Result<Outcome> {
    router.use_config(&Config::default())?;
    udp::flows(router.testbed.ipv6(), 512)?;
    Ok(Outcome::Passed)
}

pub fn tcp(router: &mut Router) -> Result<Outcome> {
    router.use_config(&Config::default())?;
    tcp::transfer(router.testbed.ipv6(), 4 << 20)?;
    Ok(Outcome::Passed)
}

pub fn ipv4(router: &mut Router) -> Result<Outcome> {
    router.use_config(&Config::default())?;
    carries_ipv4(router, 1500)?;
    Ok(Outcome::Passed)
}

/// Waits until the router forwards, and then sends a sample of sizes, flows and TCP through it.
pub fn carries(router: &Router, mtu: usize) -> Result<()> {
    let ends = router.testbed.ipv6();
    udp::wait_for_path(ends)?;
    udp::sizes(ends, mtu, mtu / 24)?;
    udp::flows(ends, 32)?;
    tcp::transfer(ends, 1 << 20)
}

/// Sends IPv4 through the guest's kernel. Forwarding is on only meanwhile, because it turns LRO off,
/// and sixhop must meet the NIC with its default features.
pub fn carries_ipv4(router: &Router, mtu: usize) -> Result<()> {
    let (guest, ends) = (&router.testbed.guest, router.testbed.ipv4());
    guest.run("echo 1 >/proc/sys/net/ipv4/ip_forward")?;
    udp::wait_for_path(ends)?;
    udp::sizes(ends, mtu, mtu / 24)?;
    tcp::transfer(ends, 1 << 20)?;
    guest.run("echo 0 >/proc/sys/net/ipv4/ip_forward").map(drop)
}
