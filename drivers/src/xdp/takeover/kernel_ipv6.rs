//! The kernel's IPv6 on a device, and the static entries that turning it off flushes.
//!
//! An entry is kept as the netlink message that described it, and restored by sending that message.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use crate::netlink::{Link, Locator, Netlink, attribute, u32_at};

/// The sizes of `struct ifaddrmsg` and `struct rtmsg`.
const ADDRESS_HEADER: usize = 8;
const ROUTE_HEADER: usize = 12;
const IFA_PROTO: u16 = 11;
const IFAPROT_KERNEL_LL: u8 = 3;
const RTA_NH_ID: u16 = 30;
const RTNH_F_ONLINK: u32 = 4;
/// Long enough for Duplicate Address Detection with the kernel's defaults.
const DAD_TIME: Duration = Duration::from_secs(4);
/// Long enough for a NIC to renegotiate its link.
const RESET_TIME: Duration = Duration::from_secs(5);

/// The device's `disable_ipv6` setting.
pub(super) struct KernelIpv6(File);

impl KernelIpv6 {
    /// `None` if the kernel has no IPv6 for the device at all.
    pub fn open(link: &Link) -> io::Result<Option<Self>> {
        let name = link.name().unwrap_or_default();
        let path = format!("/proc/sys/net/ipv6/conf/{name}/disable_ipv6");
        match File::options().read(true).write(true).open(&path) {
            Ok(file) => Ok(Some(Self(file))),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            // /proc/sys is read-only in many containers, which does not matter if IPv6 is off.
            Err(_) if File::open(&path).is_ok_and(|file| !Self(file).is_on()) => Ok(None),
            Err(error) => Err(error),
        }
    }

    pub fn is_on(&self) -> bool {
        let mut disabled = [0];
        self.0.read_at(&mut disabled, 0).is_ok() && disabled == *b"0"
    }

    pub fn turn(&self, on: bool) -> io::Result<()> {
        self.0.write_all_at(if on { b"0" } else { b"1" }, 0)
    }
}

/// What an operator configured on a device. The kernel and routing daemons recreate all else.
#[derive(Debug, Deserialize, Serialize)]
pub(super) struct StaticEntries {
    addresses: Vec<Vec<u8>>,
    routes: Vec<Vec<u8>>,
    neighbors: Vec<Vec<u8>>,
}

impl StaticEntries {
    pub fn read(netlink: &mut Netlink, index: u32) -> io::Result<Self> {
        let mut read = |kind, flags, is_static: fn(&[u8], u32) -> Option<bool>| {
            dump(netlink, kind, libc::AF_INET6, flags, |entry| {
                is_static(entry, index) == Some(true)
            })
        };
        let mut entries = Self {
            addresses: read(libc::RTM_GETADDR, 0, is_static_address)?,
            routes: read(libc::RTM_GETROUTE, 0, is_static_route)?,
            neighbors: read(libc::RTM_GETNEIGH, 0, is_static_neighbor)?,
        };
        // The kernel lists proxy entries only on request. All of them are static.
        let is_on_device = |entry: &[u8], index| Some(u32_at(entry, 4)? == index);
        entries.neighbors.extend(read(libc::RTM_GETNEIGH, libc::NTF_PROXY, is_on_device)?);
        // The kernel lists the newest address first, and prefers it as a source.
        entries.addresses.reverse();
        // A gateway must be reachable before a route can use it.
        entries.routes.sort_by_key(|route| {
            [libc::RTA_MULTIPATH, libc::RTA_GATEWAY].map(|kind| has(route, kind))
        });
        for route in &mut entries.routes {
            // The other flags report a state, and are refused in a request.
            let flags = u32_at(route, 8).unwrap_or(0) & RTNH_F_ONLINK;
            route[8..ROUTE_HEADER].copy_from_slice(&flags.to_ne_bytes());
        }
        Ok(entries)
    }

    /// Waits for the link of device `index` to come back, if there are neighbors to restore.
    /// Restoring the MTU resets some NICs, and the kernel flushes proxy entries on carrier loss.
    pub fn wait_for_link(&self, netlink: &mut Netlink, index: u32) {
        let deadline = Instant::now() + RESET_TIME;
        let is_resetting = |link: Link| link.is_admin_up() && !link.state().up;
        while !self.neighbors.is_empty()
            && Instant::now() < deadline
            && netlink.link(Locator::Index(index)).is_ok_and(is_resetting)
        {
            std::thread::sleep(Duration::from_millis(50));
        }
    }

    /// Adds every entry that it can, and returns the first failure.
    pub fn add(&self, netlink: &mut Netlink) -> io::Result<()> {
        let deadline = Instant::now() + DAD_TIME;
        let mut outcome = Ok(());
        for (kind, entries) in [
            (libc::RTM_NEWADDR, &self.addresses),
            (libc::RTM_NEWNEIGH, &self.neighbors),
            (libc::RTM_NEWROUTE, &self.routes),
        ] {
            // The entries may come from a file, which is to change nothing but IPv6.
            for entry in entries.iter().filter(|entry| is_of(entry, libc::AF_INET6)) {
                let result = loop {
                    match netlink.request(kind, libc::NLM_F_CREATE, entry) {
                        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => break Ok(()),
                        // A route's source address must have passed DAD.
                        Err(_)
                            if kind == libc::RTM_NEWROUTE
                                && has(entry, libc::RTA_PREFSRC)
                                && Instant::now() < deadline =>
                        {
                            std::thread::sleep(Duration::from_millis(50));
                        }
                        result => break result.map(drop),
                    }
                };
                outcome = outcome.and(result);
            }
        }
        outcome
    }
}

pub(super) fn has_ipv4(netlink: &mut Netlink, index: u32) -> bool {
    let on_device = |address: &[u8]| u32_at(address, 4) == Some(index);
    !dump(netlink, libc::RTM_GETADDR, libc::AF_INET, 0, on_device).is_ok_and(|all| all.is_empty())
}

fn dump(
    netlink: &mut Netlink,
    kind: u16,
    family: i32,
    neighbor_flags: u8,
    wanted: impl Fn(&[u8]) -> bool,
) -> io::Result<Vec<Vec<u8>>> {
    let (mut request, mut entries) = ([0; ROUTE_HEADER], Vec::new());
    (request[0], request[10]) = (family as u8, neighbor_flags);
    netlink.exchange(kind, libc::NLM_F_DUMP, &request, |entry| {
        if is_of(entry, family) && wanted(entry) {
            entries.push(entry.to_vec());
        }
    })?;
    Ok(entries)
}

fn is_of(entry: &[u8], family: i32) -> bool {
    entry.first() == Some(&(family as u8))
}

fn has(route: &[u8], kind: u16) -> bool {
    route.get(ROUTE_HEADER..).is_some_and(|attributes| attribute(attributes, kind).is_some())
}

fn is_static_address(address: &[u8], index: u32) -> Option<bool> {
    let by_kernel =
        attribute(address.get(ADDRESS_HEADER..)?, IFA_PROTO) == Some(&[IFAPROT_KERNEL_LL]);
    let permanent = u32::from(address[2]) & libc::IFA_F_PERMANENT != 0;
    Some(u32_at(address, 4)? == index && permanent && !by_kernel)
}

fn is_static_neighbor(neighbor: &[u8], index: u32) -> Option<bool> {
    let state = u16::from_ne_bytes(*neighbor.get(8..)?.first_chunk()?);
    Some(u32_at(neighbor, 4)? == index && state & libc::NUD_PERMANENT != 0)
}

fn is_static_route(route: &[u8], index: u32) -> Option<bool> {
    let attributes = route.get(ROUTE_HEADER..)?;
    let word = |kind, offset| u32_at(attribute(attributes, kind)?, offset);
    // Each path is a `struct rtnexthop`, which has the length of an attribute where one would.
    let paths = attribute(attributes, libc::RTA_MULTIPATH).unwrap_or_default();
    let mut devices = crate::netlink::attributes(paths).map(|(_, path)| u32_at(path, 0));
    let uses_device = word(libc::RTA_OIF, 0) == Some(index) || devices.any(|d| d == Some(index));
    let expires = word(libc::RTA_CACHEINFO, 8).is_some_and(|ticks| ticks != 0);
    let by_operator = matches!(route[5], libc::RTPROT_BOOT | libc::RTPROT_STATIC);
    // A route by a next-hop object is not flushed.
    Some(uses_device && by_operator && !expires && !has(route, RTA_NH_ID))
}
