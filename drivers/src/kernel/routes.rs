//! Monitors one of the kernel's IPv6 routing tables through rtnetlink notifications and dumps.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::io::Errno;
use rustix::net::netlink::SocketAddrNetlink;
use rustix::net::{self, RecvFlags, sockopt};

use super::Change;
use super::change::{OBJECT_HEADER, ROUTE_HEADER, RTM_GETNEXTHOP, RTM_NEWNEXTHOP};
use crate::netlink::{self, LINK_HEADER, Netlink, messages, push_attribute};

/// Room for some 50,000 changes. The kernel uses only what the waiting ones take.
const RECEIVE_BUFFER: usize = 32 << 20;
/// `RTNLGRP_NEXTHOP` as a bit of a socket's address.
const RTMGRP_NEXTHOP: u32 = 1 << (libc::RTNLGRP_NEXTHOP - 1);

/// The outcome of one attempt to receive a notification.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Received {
    /// A message.
    Message,
    /// Notifications were lost. Earlier ones are still queued, and later ones are lost too until
    /// the queue has been read up to [`Self::Nothing`].
    Overrun,
    /// Nothing is waiting.
    Nothing,
}

/// A monitor of one routing table, in the network namespace in which it was opened. Its descriptor
/// is readable while a notification is queued.
pub struct RouteMonitor {
    table: u32,
    notifications: OwnedFd,
    netlink: Netlink,
    buffer: Vec<u8>,
}

impl RouteMonitor {
    /// The number of the table that routes go to if they name none.
    pub const MAIN_TABLE: u32 = libc::RT_TABLE_MAIN as u32;

    /// Subscribes to the changes of `table`.
    pub fn open(table: u32) -> io::Result<Self> {
        let notifications = netlink::open()?;
        // Only root in the initial user namespace may exceed `net.core.rmem_max`.
        sockopt::set_socket_recv_buffer_size_force(&notifications, RECEIVE_BUFFER)
            .or_else(|_| sockopt::set_socket_recv_buffer_size(&notifications, RECEIVE_BUFFER))?;
        let groups = (libc::RTMGRP_LINK | libc::RTMGRP_IPV6_ROUTE) as u32 | RTMGRP_NEXTHOP;
        net::bind(&notifications, &SocketAddrNetlink::new(0, groups))?;
        Ok(Self { table, notifications, netlink: Netlink::new()?, buffer: vec![0; 1 << 17] })
    }

    /// Calls `each` with the changes in the next notification. It does not wait for one.
    pub fn receive(&mut self, each: impl FnMut(Change)) -> io::Result<Received> {
        let flags = RecvFlags::DONTWAIT | RecvFlags::TRUNC;
        let received = rustix::io::retry_on_intr(|| {
            net::recv(&self.notifications, &mut self.buffer[..], flags)
        });
        let length = match received {
            Ok((length, whole)) if length == whole => length,
            Ok(_) | Err(Errno::NOBUFS) => return Ok(Received::Overrun),
            Err(Errno::AGAIN) => return Ok(Received::Nothing),
            Err(error) => return Err(error.into()),
        };
        changes_in(&self.buffer[..length], self.table, each)?;
        Ok(Received::Message)
    }

    /// Calls `each` with every link, then every next-hop object, then every route.
    ///
    /// A dump is not a snapshot. If routes are added or removed meanwhile, the kernel may repeat or
    /// omit routes that have not changed.
    pub fn dump(&mut self, mut each: impl FnMut(Change)) -> io::Result<()> {
        let table = self.table;
        let mut routes = vec![0; ROUTE_HEADER];
        routes[0] = libc::AF_INET6 as u8;
        push_attribute(&mut routes, libc::RTA_TABLE, &table.to_ne_bytes());
        // The kernel announces that a link is down before it removes its routes. It holds one lock
        // for both, which the request for the next hops waits for.
        for (request, answer, body) in [
            (libc::RTM_GETLINK, libc::RTM_NEWLINK, &[0; LINK_HEADER][..]),
            (RTM_GETNEXTHOP, RTM_NEWNEXTHOP, &[0; OBJECT_HEADER]),
            (libc::RTM_GETROUTE, libc::RTM_NEWROUTE, &routes),
        ] {
            let report = |body: &[u8]| {
                Change::parse(answer, 0, body, table).into_iter().for_each(&mut each);
            };
            match self.netlink.dump(request, body, report) {
                // The table has never had a route, or the kernel is older than next-hop objects.
                Err(it) if matches!(it.raw_os_error(), Some(libc::ENOENT | libc::EOPNOTSUPP)) => {}
                done => done?,
            }
        }
        Ok(())
    }
}

/// Calls `each` with the changes in a netlink datagram, for a monitor of `table`.
pub fn changes_in(datagram: &[u8], table: u32, mut each: impl FnMut(Change)) -> io::Result<()> {
    for message in messages(datagram) {
        let message = message?;
        let change = Change::parse(message.kind, message.flags, message.body, table);
        change.into_iter().for_each(&mut each);
    }
    Ok(())
}

impl AsFd for RouteMonitor {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.notifications.as_fd()
    }
}
