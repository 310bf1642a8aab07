//! Following one of the kernel's IPv6 routing tables: its news, and reading it whole.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::io::Errno;
use rustix::net::netlink::SocketAddrNetlink;
use rustix::net::{self, RecvFlags, sockopt};

use super::Change;
use super::change::{NEXT_HOP_HEADER, ROUTE_HEADER, RTM_GETNEXTHOP, RTM_NEWNEXTHOP};
use crate::netlink::{self, LINK_HEADER, Netlink, messages, push_attribute};

/// Room for some 50,000 changes. The kernel uses only what the waiting ones take.
const RECEIVE_BUFFER: usize = 32 << 20;
/// `RTNLGRP_NEXTHOP` as a bit of a socket's address.
const RTMGRP_NEXTHOP: u32 = 1 << (libc::RTNLGRP_NEXTHOP - 1);

/// What came of listening once.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Heard {
    /// A message.
    News,
    /// That changes were lost. What was said before them is still to come, and more are lost until
    /// there has been [`Self::Nothing`].
    Overrun,
    /// Nothing is waiting.
    Nothing,
}

/// One table of the network namespace in which this was made. Its descriptor is readable while
/// there is news.
pub struct Routes {
    table: u32,
    news: OwnedFd,
    netlink: Netlink,
    buffer: Vec<u8>,
}

impl Routes {
    /// The number of the table that routes go to if they name none.
    pub const MAIN_TABLE: u32 = libc::RT_TABLE_MAIN as u32;

    /// Starts to listen.
    pub fn follow(table: u32) -> io::Result<Self> {
        let news = netlink::open()?;
        // Only the machine's own root may pass `net.core.rmem_max`.
        sockopt::set_socket_recv_buffer_size_force(&news, RECEIVE_BUFFER)
            .or_else(|_| sockopt::set_socket_recv_buffer_size(&news, RECEIVE_BUFFER))?;
        let groups = (libc::RTMGRP_LINK | libc::RTMGRP_IPV6_ROUTE) as u32 | RTMGRP_NEXTHOP;
        net::bind(&news, &SocketAddrNetlink::new(0, groups))?;
        Ok(Self { table, news, netlink: Netlink::new()?, buffer: vec![0; 1 << 17] })
    }

    /// Shows `each` the changes in the next message, without waiting for one.
    pub fn listen(&mut self, each: impl FnMut(Change)) -> io::Result<Heard> {
        let flags = RecvFlags::DONTWAIT | RecvFlags::TRUNC;
        let received =
            rustix::io::retry_on_intr(|| net::recv(&self.news, &mut self.buffer[..], flags));
        let length = match received {
            Ok((length, whole)) if length == whole => length,
            Ok(_) | Err(Errno::NOBUFS) => return Ok(Heard::Overrun),
            Err(Errno::AGAIN) => return Ok(Heard::Nothing),
            Err(error) => return Err(error.into()),
        };
        changes_in(&self.buffer[..length], self.table, each)?;
        Ok(Heard::News)
    }

    /// Shows `each` every link, then every next-hop object, then every route.
    ///
    /// This is no snapshot. If routes come and go meanwhile, the kernel loses its place in the
    /// table, and may repeat or leave out routes that have not changed at all.
    pub fn read_all(&mut self, mut each: impl FnMut(Change)) -> io::Result<()> {
        let table = self.table;
        let mut routes = vec![0; ROUTE_HEADER];
        routes[0] = libc::AF_INET6 as u8;
        push_attribute(&mut routes, libc::RTA_TABLE, &table.to_ne_bytes());
        // The kernel announces that a link is down before it removes its routes. It holds one lock
        // for both, which the request for the next hops waits for.
        for (request, answer, body) in [
            (libc::RTM_GETLINK, libc::RTM_NEWLINK, &[0; LINK_HEADER][..]),
            (RTM_GETNEXTHOP, RTM_NEWNEXTHOP, &[0; NEXT_HOP_HEADER]),
            (libc::RTM_GETROUTE, libc::RTM_NEWROUTE, &routes),
        ] {
            let show = |body: &[u8]| {
                Change::parse(answer, 0, body, table).into_iter().for_each(&mut each);
            };
            match self.netlink.dump(request, body, show) {
                // The table has never had a route, or the kernel is older than next-hop objects.
                Err(it) if matches!(it.raw_os_error(), Some(libc::ENOENT | libc::EOPNOTSUPP)) => {}
                done => done?,
            }
        }
        Ok(())
    }
}

/// Shows `each` the changes to `table` that a datagram of the kernel's tells of.
pub fn changes_in(datagram: &[u8], table: u32, mut each: impl FnMut(Change)) -> io::Result<()> {
    for message in messages(datagram) {
        let message = message?;
        let change = Change::parse(message.kind, message.flags, message.body, table);
        change.into_iter().for_each(&mut each);
    }
    Ok(())
}

impl AsFd for Routes {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.news.as_fd()
    }
}
