//! The kernel's IPv4 on one device, as far as ICMP Router Discovery needs it: the addresses, a
//! raw socket, and one default route.

mod route;

use std::io;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

pub use route::DefaultRoute;
use rustix::net::{self, AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, sockopt};

use crate::Error;
use crate::base::error::Context;
use crate::base::{check_name, set_option};
use crate::netlink::{Link, LinkMonitor, Locator, Netlink, attribute, u32_at};

/// The size of `struct ifaddrmsg`.
const ADDRESS_HEADER: usize = 8;
const RTMGRP_IPV4_NETCONF: i32 = 1 << (libc::RTNLGRP_IPV4_NETCONF - 1);
const IFLA_INET_CONF: u16 = 1;
const SOL_RAW: i32 = 255;
/// The option whose bits name the ICMP types that a raw socket does not want.
const ICMP_FILTER: i32 = 1;

/// One of a device's addresses.
#[derive(Clone, Copy, Debug)]
pub struct Address {
    /// The address itself.
    pub local: Ipv4Addr,
    /// The same address, or the peer's on a point-to-point link.
    pub peer: Ipv4Addr,
    /// The length of the subnet mask.
    pub prefix_length: u8,
}

/// A device's state, as the kernel reports it.
#[derive(Clone, Debug)]
pub struct State {
    /// The device is up and has a carrier.
    pub up: bool,
    /// The device supports multicast.
    pub multicast: bool,
    /// IPv4 that arrives on the device is forwarded.
    pub forwarding: bool,
    /// The MTU.
    pub mtu: u32,
    /// The addresses, primary ones first.
    pub addresses: Vec<Address>,
}

/// A device whose IPv4 belongs to the kernel. Opening it changes none of its settings.
pub struct Interface {
    name: String,
    index: u32,
    socket: OwnedFd,
    netlink: Netlink,
    notifications: LinkMonitor,
}

impl Interface {
    /// Opens a socket for the device's ICMP messages of one type, which is below 32. With
    /// `watch_routes`, a change of any IPv4 route counts as a change of the device.
    pub fn open(name: &str, icmp_type: u8, watch_routes: bool) -> Result<Self, Error> {
        check_name(name)?;
        let routes = if watch_routes { libc::RTMGRP_IPV4_ROUTE } else { 0 };
        let notifications =
            LinkMonitor::with_groups(libc::RTMGRP_IPV4_IFADDR | RTMGRP_IPV4_NETCONF | routes);
        let notifications = notifications.context(name, "watch it")?;
        let mut netlink = Netlink::new().context(name, "ask the kernel about it")?;
        let index = netlink.link(Locator::Name(name)).context(name, "find it")?.index;
        let socket = raw_socket(index, icmp_type);
        let socket = socket.context_or(name, "open a raw socket", grant_capabilities)?;
        Ok(Self { name: name.into(), index, socket, netlink, notifications })
    }

    /// Joins a multicast group, for as long as the interface is open.
    pub fn join(&self, group: Ipv4Addr) -> Result<(), Error> {
        let (any, index) = (Ipv4Addr::UNSPECIFIED, self.index as _);
        sockopt::set_ip_add_membership_with_ifindex(&self.socket, &group, &any, index)
            .context(&self.name, "join a multicast group")
    }

    /// Becomes readable when [`Self::state`] may have changed.
    pub fn changes(&self) -> BorrowedFd<'_> {
        self.notifications.as_fd()
    }

    /// Becomes readable when there is something to [`Self::receive`].
    pub fn packets(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }

    /// Reads the current state, and clears [`Self::changes`].
    pub fn state(&mut self) -> Result<State, Error> {
        self.notifications.discard();
        let link = self.netlink.link(Locator::Index(self.index)).context(&self.name, "find it")?;
        let (index, mut addresses) = (self.index, Vec::new());
        let request = [libc::AF_INET as u8, 0, 0, 0, 0, 0, 0, 0];
        let each = |body: &[u8]| addresses.extend(parse_address(body, index));
        self.netlink
            .exchange(libc::RTM_GETADDR, libc::NLM_F_DUMP, &request, each)
            .context(&self.name, "list its addresses")?;
        let (up, multicast) = (link.state().up, link.can_multicast());
        let forwarding = forwarding(&link).is_some_and(|setting| setting != 0);
        Ok(State { up, multicast, forwarding, mtu: link.mtu, addresses })
    }

    /// Returns the next IPv4 packet, if one is waiting.
    pub fn receive<'a>(&self, buffer: &'a mut [u8]) -> Option<&'a [u8]> {
        let (length, _) = net::recv(&self.socket, &mut *buffer, RecvFlags::empty()).ok()?;
        Some(&buffer[..length])
    }

    /// Sends an IPv4 packet that includes its header.
    pub fn send(&self, destination: Ipv4Addr, packet: &[u8]) -> io::Result<()> {
        net::sendto(&self.socket, packet, SendFlags::empty(), &SocketAddrV4::new(destination, 0))?;
        Ok(())
    }
}

fn raw_socket(index: u32, icmp_type: u8) -> io::Result<OwnedFd> {
    let (flags, icmp) = (SocketFlags::CLOEXEC | SocketFlags::NONBLOCK, Some(net::ipproto::ICMP));
    let socket = net::socket_with(AddressFamily::INET, SocketType::RAW, flags, icmp)?;
    set_option(socket.as_fd(), SOL_RAW, ICMP_FILTER, &u32::MAX)?;
    set_option(socket.as_fd(), libc::SOL_SOCKET, libc::SO_BINDTOIFINDEX, &index)?;
    // Discard what the socket received from other devices before it was bound.
    while net::recv(&socket, &mut [0; 1], RecvFlags::empty()).is_ok() {}
    set_option(socket.as_fd(), SOL_RAW, ICMP_FILTER, &!(1u32 << icmp_type))?;
    set_option(socket.as_fd(), libc::IPPROTO_IP, libc::IP_HDRINCL, &1i32)?;
    sockopt::set_socket_broadcast(&socket, true)?;
    sockopt::set_ip_multicast_loop(&socket, false)?;
    Ok(socket)
}

fn parse_address(body: &[u8], index: u32) -> Option<Address> {
    let attributes = body.get(ADDRESS_HEADER..).filter(|_| u32_at(body, 4) == Some(index))?;
    let address = |kind| Some(Ipv4Addr::from(*attribute(attributes, kind)?.first_chunk::<4>()?));
    let (local, peer) = (address(libc::IFA_LOCAL)?, address(libc::IFA_ADDRESS)?);
    Some(Address { local, peer, prefix_length: body[1] })
}

/// Returns the forwarding setting, which is the first in the device's IPv4 configuration.
fn forwarding(link: &Link) -> Option<u32> {
    let ipv4 = attribute(link.attribute(libc::IFLA_AF_SPEC)?, libc::AF_INET as u16)?;
    u32_at(attribute(ipv4, IFLA_INET_CONF)?, 0)
}

fn grant_capabilities() -> String {
    crate::base::error::grant("cap_net_admin,cap_net_raw")
}
