//! Reading and changing a link.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use rustix::io::Errno;

use super::{Netlink, attribute, push_attribute, text, u32_at};
use crate::base::error::Context;
use crate::{Error, LinkState};

/// The size of `struct ifinfomsg`.
pub(crate) const LINK_HEADER: usize = 16;
const IFLA_TUN_NUM_QUEUES: u16 = 8;
const NETNSA_NSID: u16 = 1;
const NETNSA_FD: u16 = 3;

/// How to find a link.
#[derive(Clone, Copy)]
pub(crate) enum Locator<'a> {
    Index(u32),
    Name(&'a str),
    /// By name, in the namespace that has this id.
    InOtherNetns(i32, &'a str),
}

/// A link's state and attributes, as the kernel reported them.
#[derive(Clone, Debug)]
pub(crate) struct Link {
    pub index: u32,
    pub mtu: u32,
    /// An `ARPHRD` number.
    #[cfg(feature = "xdp")]
    pub hardware: u16,
    flags: u32,
    attributes: Vec<u8>,
}

impl Link {
    pub(super) fn parse(body: &[u8]) -> Option<Self> {
        let attributes = body.get(LINK_HEADER..)?.to_vec();
        let mtu = u32_at(attribute(&attributes, libc::IFLA_MTU)?, 0)?;
        Some(Self {
            index: u32_at(body, 4)?,
            #[cfg(feature = "xdp")]
            hardware: u16::from_ne_bytes([body[2], body[3]]),
            flags: u32_at(body, 8)?,
            mtu,
            attributes,
        })
    }

    pub fn attribute(&self, kind: u16) -> Option<&[u8]> {
        attribute(&self.attributes, kind)
    }

    /// Returns the value of a 32-bit attribute.
    pub fn number(&self, kind: u16) -> Option<u32> {
        u32_at(self.attribute(kind)?, 0)
    }

    pub fn is_admin_up(&self) -> bool {
        self.flags & libc::IFF_UP as u32 != 0
    }

    pub fn can_multicast(&self) -> bool {
        self.flags & libc::IFF_MULTICAST as u32 != 0
    }

    pub fn state(&self) -> LinkState {
        let working = (libc::IFF_UP | libc::IFF_LOWER_UP | libc::IFF_RUNNING) as u32;
        let mac = self.attribute(libc::IFLA_ADDRESS).and_then(|mac| mac.try_into().ok());
        let up = self.flags & working == working;
        LinkState { present: true, up, mtu: self.mtu, device_mtu: self.mtu, mac }
    }

    /// Returns the kind of a virtual device, such as `veth`. A NIC has none.
    pub fn kind(&self) -> Option<&str> {
        text(attribute(self.attribute(libc::IFLA_LINKINFO)?, libc::IFLA_INFO_KIND)?)
    }

    pub fn is_kind(&self, kind: &str) -> bool {
        self.kind() == Some(kind)
    }

    /// Fails if `mtu` is above the largest that the link's driver supports.
    pub fn check_mtu(&self, name: &str, mtu: u32) -> Result<(), Error> {
        match self.number(libc::IFLA_MAX_MTU) {
            Some(largest) if largest != 0 && mtu > largest => {
                let limit = "the limit of the device's driver";
                Err(Error::Mtu { device: name.into(), mtu, largest, limit })
            }
            _ => Ok(()),
        }
    }

    /// For a multi-queue TAP, returns the number of attached queues.
    pub fn tap_queues(&self) -> Option<u32> {
        let data = attribute(self.attribute(libc::IFLA_LINKINFO)?, libc::IFLA_INFO_DATA)?;
        u32_at(attribute(data, IFLA_TUN_NUM_QUEUES)?, 0)
    }

    /// Returns the number of frames that the kernel dropped instead of sending them.
    pub fn transmit_dropped(&self) -> u64 {
        self.counter(7)
    }

    /// Returns a field of `struct rtnl_link_stats64` by its position.
    pub(super) fn counter(&self, field: usize) -> u64 {
        let counter =
            self.attribute(libc::IFLA_STATS64).and_then(|all| all.as_chunks().0.get(field));
        counter.map_or(0, |bytes| u64::from_ne_bytes(*bytes))
    }
}

/// Returns the MTU of the device with this name in the calling thread's network namespace.
pub fn mtu_of(name: &str) -> Option<u32> {
    Some(Netlink::new().ok()?.link(Locator::Name(name)).ok()?.mtu)
}

pub(super) fn header(index: u32, flags: u32, changed_flags: u32) -> Vec<u8> {
    [0, index, flags, changed_flags].map(u32::to_ne_bytes).concat()
}

impl Netlink {
    /// Fails with ENODEV if there is no such link.
    pub fn link(&mut self, locator: Locator) -> io::Result<Link> {
        let mut body = header(if let Locator::Index(index) = locator { index } else { 0 }, 0, 0);
        if let Locator::Name(name) | Locator::InOtherNetns(_, name) = locator {
            push_attribute(&mut body, libc::IFLA_IFNAME, &[name.as_bytes(), b"\0"].concat());
        }
        if let Locator::InOtherNetns(namespace, _) = locator {
            push_attribute(&mut body, libc::IFLA_TARGET_NETNSID, &namespace.to_ne_bytes());
        }
        Ok(Link::parse(&self.request(libc::RTM_GETLINK, 0, &body)?).ok_or(Errno::BADMSG)?)
    }

    pub fn set_up(&mut self, index: u32, up: bool) -> io::Result<()> {
        let flag = libc::IFF_UP as u32;
        self.request(libc::RTM_SETLINK, 0, &header(index, if up { flag } else { 0 }, flag))
            .map(drop)
    }

    pub fn set_mtu(&mut self, index: u32, mtu: u32) -> io::Result<()> {
        let mut body = header(index, 0, 0);
        push_attribute(&mut body, libc::IFLA_MTU, &mtu.to_ne_bytes());
        self.request(libc::RTM_SETLINK, 0, &body).map(drop)
    }

    /// Sets the configured MTU, if any, on the device `name`, and brings it up.
    pub fn prepare(&mut self, name: &str, link: &Link, mtu: Option<u32>) -> Result<(), Error> {
        mtu.map_or(Ok(()), |mtu| self.change_mtu(name, link, mtu))?;
        if !link.is_admin_up() {
            let fix = || format!("do it first with `sudo ip link set {name} up`");
            self.set_up(link.index, true).context_or(name, "bring it up", fix)?;
        }
        Ok(())
    }

    /// Sets the MTU of `link`, unless it has that MTU already.
    pub fn change_mtu(&mut self, name: &str, link: &Link, mtu: u32) -> Result<(), Error> {
        if mtu != link.mtu {
            link.check_mtu(name, mtu)?;
            let fix = || format!("set it first with `sudo ip link set {name} mtu {mtu}`");
            let result = self.set_mtu(link.index, mtu);
            if let Some(explanation) = self.explanation.take().filter(|_| result.is_err()) {
                let reason = format!("cannot set the MTU to {mtu}: {explanation}");
                return Err(Error::Unsuitable { device: name.into(), reason });
            }
            result.context_or(name, "set the MTU", fix)?;
        }
        Ok(())
    }

    /// Returns the ID by which our namespace knows another, and assigns one if necessary.
    pub fn namespace_id(&mut self, namespace: BorrowedFd) -> io::Result<i32> {
        let mut body = vec![0; 4];
        push_attribute(&mut body, NETNSA_FD, &namespace.as_raw_fd().to_ne_bytes());
        let mut assign = body.clone();
        push_attribute(&mut assign, NETNSA_NSID, &(-1i32).to_ne_bytes());
        match self.request(libc::RTM_NEWNSID, 0, &assign) {
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => return Err(error),
            _ => {}
        }
        let answer = self.request(libc::RTM_GETNSID, 0, &body)?;
        let id = answer.get(4..).and_then(|rest| u32_at(attribute(rest, NETNSA_NSID)?, 0));
        Ok(id.ok_or(Errno::BADMSG)? as i32)
    }
}
