//! What a card is asked through a packet socket: its queues, VLAN stripping and address filter.

use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};

use rustix::net::{self, AddressFamily, SocketFlags, SocketType, netdevice};

use crate::ReceiveFilter;
use crate::netlink::set_option;

const ETHTOOL_GFLAGS: u32 = 0x25;
const ETHTOOL_SFLAGS: u32 = 0x26;
const ETHTOOL_GCHANNELS: u32 = 0x3c;
const ETH_FLAG_RXVLAN: u32 = 1 << 8;

/// The kind of an entry in the filter, and its address.
type Membership = (i32, [u8; 6]);

pub(super) struct Card {
    /// It receives nothing. The kernel takes its entries out of the filter when it closes.
    socket: OwnedFd,
    index: u32,
    memberships: Vec<Membership>,
}

impl Card {
    pub fn open(index: u32) -> io::Result<Self> {
        let socket =
            net::socket_with(AddressFamily::PACKET, SocketType::RAW, SocketFlags::CLOEXEC, None)?;
        Ok(Self { socket, index, memberships: Vec::new() })
    }

    /// The numbers of receive and transmit queues, if the driver tells.
    pub fn queues(&self) -> Option<(usize, usize)> {
        let [.., receive, transmit, _other, combined] = self.ethtool(ETHTOOL_GCHANNELS, 0).ok()?;
        let queues = ((receive + combined) as usize, (transmit + combined) as usize);
        (queues.0 > 0 && queues.1 > 0).then_some(queues)
    }

    /// Whether the card takes the tags off frames, so that XDP cannot see them.
    pub fn strips_vlan_tags(&self) -> bool {
        self.ethtool(ETHTOOL_GFLAGS, 0).is_ok_and(|[_, flags, ..]| flags & ETH_FLAG_RXVLAN != 0)
    }

    pub fn strip_vlan_tags(&self, on: bool) -> io::Result<()> {
        let [_, flags, ..] = self.ethtool(ETHTOOL_GFLAGS, 0)?;
        let flags = if on { flags | ETH_FLAG_RXVLAN } else { flags & !ETH_FLAG_RXVLAN };
        self.ethtool(ETHTOOL_SFLAGS, flags).map(drop)
    }

    fn ethtool(&self, command: u32, argument: u32) -> io::Result<[u32; 9]> {
        let mut words = [command, argument, 0, 0, 0, 0, 0, 0, 0];
        let name = netdevice::index_to_name(&self.socket, self.index)?;
        let mut request = libc::ifreq {
            ifr_name: std::array::from_fn(|i| *name.as_bytes().get(i).unwrap_or(&0) as _),
            ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_data: words.as_mut_ptr().cast() },
        };
        // SAFETY: none of the commands above has a structure larger than `words`.
        let result = unsafe {
            libc::ioctl(self.socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request)
        };
        if result == 0 { Ok(words) } else { Err(io::Error::last_os_error()) }
    }

    /// Adds the new entries before it removes the old, so that no wanted frame is missed.
    pub fn set_filter(&mut self, filter: &ReceiveFilter) -> io::Result<()> {
        /// Cards filter no more than this exactly, and each entry costs a walk of all the others.
        const MOST_GROUPS: usize = 256;
        let mut wanted =
            Vec::from_iter(filter.unicast.iter().map(|&mac| (libc::PACKET_MR_UNICAST, mac)));
        if filter.all_multicast || filter.multicast.len() > MOST_GROUPS {
            wanted.push((libc::PACKET_MR_ALLMULTI, [0; 6]));
        } else {
            wanted.extend(filter.multicast.iter().map(|&mac| (libc::PACKET_MR_MULTICAST, mac)));
        }
        for &membership in &wanted {
            if !self.memberships.contains(&membership) {
                self.change(libc::PACKET_ADD_MEMBERSHIP, membership)?;
                self.memberships.push(membership);
            }
        }
        while let Some(old) = self.memberships.iter().position(|old| !wanted.contains(old)) {
            self.change(libc::PACKET_DROP_MEMBERSHIP, self.memberships[old])?;
            self.memberships.swap_remove(old);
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
