//! A NIC's filter of destination addresses.

use std::collections::HashSet;
use std::io;
use std::os::fd::{AsFd, OwnedFd};

use rustix::net::{self, AddressFamily, SocketFlags, SocketType};

use crate::ReceiveFilter;
use crate::base::set_option;

/// NICs match no more addresses than this exactly, and adding one walks the list of all others.
const MAX_ADDRESSES: usize = 256;

/// The type of an entry in the filter, and its address.
type Membership = (i32, [u8; 6]);

/// Our entries in a NIC's filter. They belong to a packet socket that receives nothing, so the
/// kernel removes them when the process ends, even if it is killed.
pub(in crate::xdp) struct AddressFilter {
    socket: OwnedFd,
    index: u32,
    memberships: HashSet<Membership>,
}

impl AddressFilter {
    pub fn open(index: u32) -> io::Result<Self> {
        let socket =
            net::socket_with(AddressFamily::PACKET, SocketType::RAW, SocketFlags::CLOEXEC, None)?;
        Ok(Self { socket, index, memberships: HashSet::new() })
    }

    /// Adds the new entries before it removes the old ones, so that no wanted frame is missed.
    pub fn set(&mut self, filter: &ReceiveFilter, promiscuous: bool) -> io::Result<()> {
        let mut wanted = HashSet::new();
        if promiscuous || filter.unicast.len() > MAX_ADDRESSES {
            wanted.insert((libc::PACKET_MR_PROMISC, [0; 6]));
        } else {
            wanted.extend(filter.unicast.iter().map(|&mac| (libc::PACKET_MR_UNICAST, mac)));
        }
        if filter.all_multicast || filter.multicast.len() > MAX_ADDRESSES {
            wanted.insert((libc::PACKET_MR_ALLMULTI, [0; 6]));
        } else {
            wanted.extend(filter.multicast.iter().map(|&mac| (libc::PACKET_MR_MULTICAST, mac)));
        }
        for membership in &wanted - &self.memberships {
            self.change(libc::PACKET_ADD_MEMBERSHIP, membership)?;
            self.memberships.insert(membership);
        }
        for membership in &self.memberships - &wanted {
            self.change(libc::PACKET_DROP_MEMBERSHIP, membership)?;
            self.memberships.remove(&membership);
        }
        Ok(())
    }

    fn change(&self, option: i32, (kind, [a, b, c, d, e, f]): Membership) -> io::Result<()> {
        let request = libc::packet_mreq {
            mr_ifindex: self.index as i32,
            mr_type: kind as u16,
            mr_alen: 6,
            mr_address: [a, b, c, d, e, f, 0, 0],
        };
        set_option(self.socket.as_fd(), libc::SOL_PACKET, option, &request)
    }
}
