//! The TUN device behind a kernel interface.

use std::collections::BTreeSet;
use std::net::Ipv6Addr;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::{fs, io};

use parking_lot::Mutex;
use rustix::io::Errno;

use super::change::address_in;
use crate::Error;
use crate::base::check_name;
use crate::base::error::{Context, grant};
use crate::netlink::{Locator, Netlink, attribute, push_attribute, u32_at};
use crate::tap::create_tun;

/// The size of `struct ifaddrmsg`.
const ADDRESS_HEADER: usize = 8;
const IPV6_MIN_MTU: u32 = 1280;
const IFLA_INET6_ADDR_GEN_MODE: u16 = 8;
const IN6_ADDR_GEN_MODE_NONE: u8 = 1;

/// An address of a [`Tun`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Address {
    /// The address.
    pub address: Ipv6Addr,
    /// The length of its prefix.
    pub length: u8,
    /// Whether the kernel may choose it for new traffic.
    pub preferred: bool,
}

/// A TUN without offloads, which has only the addresses that it is given. It is deleted when it is
/// dropped, or when the process dies.
pub struct Tun {
    descriptor: OwnedFd,
    name: String,
    index: u32,
    control: TunControl,
}

/// The netlink socket through which any number of [`Tun`] devices are configured.
#[derive(Clone)]
pub struct TunControl(Arc<Mutex<Netlink>>);

impl TunControl {
    /// Opens the socket in the calling thread's network namespace.
    pub fn new() -> io::Result<Self> {
        Ok(Self(Arc::new(Mutex::new(Netlink::new()?))))
    }
}

impl Tun {
    /// Creates the device, up but without carrier. It fails if the name is taken.
    pub fn create(name: &str, control: &TunControl) -> Result<Self, Error> {
        check_name(name)?;
        let descriptor = match create_tun(name) {
            Err(error) if error.raw_os_error() == Some(libc::EBUSY) => {
                let reason = "a device of this name exists, and a kernel interface is always \
                              created anew: choose another name, or delete that device";
                return Err(Error::Unsuitable { device: name.into(), reason: reason.into() });
            }
            opened => {
                opened.context_or(name, "create a kernel interface", || grant("cap_net_admin"))?
            }
        };
        let prepare = || {
            rustix::io::ioctl_fionbio(&descriptor, true)?;
            let index = control.0.lock().link(Locator::Name(name))?.index;
            let mut tun = Self { descriptor, name: name.into(), index, control: control.clone() };
            tun.set(libc::IFLA_CARRIER, &[0])?;
            tun.enable_ipv6()?;
            tun.control.0.lock().set_up(index, true)?;
            io::Result::Ok(tun)
        };
        prepare().context(name, "set up the kernel interface")
    }

    /// Turns the kernel's IPv6 on, without automatic addresses.
    fn enable_ipv6(&mut self) -> io::Result<()> {
        let (mut mode, mut families) = (Vec::new(), Vec::new());
        push_attribute(&mut mode, IFLA_INET6_ADDR_GEN_MODE, &[IN6_ADDR_GEN_MODE_NONE]);
        push_attribute(&mut families, libc::AF_INET6 as u16, &mode);
        self.set(libc::IFLA_AF_SPEC, &families)?;
        // IPv6 may be off by default. If this write is not allowed, adding an address reports it.
        _ = fs::write(format!("/proc/sys/net/ipv6/conf/{}/disable_ipv6", self.name), "0");
        Ok(())
    }

    /// Returns its interface index.
    pub fn index(&self) -> u32 {
        self.index
    }

    /// Takes the next packet that the kernel has sent. It fails once the device is deleted.
    pub fn read<'a>(&self, buffer: &'a mut [u8]) -> io::Result<Option<&'a [u8]>> {
        match rustix::io::read(&self.descriptor, &mut *buffer) {
            Ok(length) => Ok(Some(&buffer[..length])),
            Err(Errno::AGAIN | Errno::INTR) => Ok(None),
            Err(error) => Err(error.into()),
        }
    }

    /// Passes a packet to the kernel. It fails while the device is set down.
    pub fn write(&self, packet: &[u8]) -> io::Result<()> {
        Ok(rustix::io::write(&self.descriptor, packet).map(drop)?)
    }

    pub(super) fn descriptor(&self) -> BorrowedFd<'_> {
        self.descriptor.as_fd()
    }

    /// Sets its MTU and carrier. Returns whether it is administratively up: the operator may
    /// have set it down.
    pub fn set_link(&mut self, mtu: u32, carrier: bool) -> Result<bool, Error> {
        let mut set = || {
            let link = self.control.0.lock().link(Locator::Index(self.index))?;
            if link.mtu != mtu {
                self.control.0.lock().set_mtu(self.index, mtu)?;
                // Below IPv6's minimum MTU, the kernel has forgotten its settings for the device.
                if link.mtu < IPV6_MIN_MTU {
                    self.enable_ipv6()?;
                }
            }
            if link.attribute(libc::IFLA_CARRIER) != Some(&[carrier.into()]) {
                self.set(libc::IFLA_CARRIER, &[carrier.into()])?;
            }
            io::Result::Ok(link.is_admin_up())
        };
        set().context(&self.name, "set the kernel interface's link")
    }

    /// Returns its addresses.
    pub fn addresses(&mut self) -> Result<BTreeSet<Address>, Error> {
        let listed = self.list(libc::RTM_GETADDR, libc::IFA_ADDRESS);
        listed.context(&self.name, "read the kernel interface's addresses")
    }

    /// Returns the multicast groups that the kernel has joined on it.
    pub fn groups(&mut self) -> Result<BTreeSet<Ipv6Addr>, Error> {
        let listed = self.list(libc::RTM_GETMULTICAST, libc::IFA_MULTICAST);
        let listed = listed.context(&self.name, "read the kernel interface's groups")?;
        Ok(listed.into_iter().map(|it| it.address).collect())
    }

    /// Adds an address that is known to be unique, or changes whether it is preferred.
    pub fn add_address(&mut self, address: Address) -> Result<(), Error> {
        let mut body = self.address_message(address);
        let lifetimes = [if address.preferred { u32::MAX } else { 0 }, u32::MAX, 0, 0];
        let lifetimes = lifetimes.map(u32::to_ne_bytes);
        push_attribute(&mut body, libc::IFA_CACHEINFO, lifetimes.as_flattened());
        let flags = libc::NLM_F_CREATE | libc::NLM_F_REPLACE;
        match self.control.0.lock().request(libc::RTM_NEWADDR, flags, &body) {
            Err(error) if error.raw_os_error() == Some(libc::EACCES) => {
                let device = self.name.clone();
                let reason = format!(
                    "the kernel's IPv6 is off on this kernel interface: run \
                     `sudo sysctl net/ipv6/conf/{device}/disable_ipv6=0`"
                );
                Err(Error::Unsuitable { device, reason })
            }
            added => added.map(drop).context(&self.name, "add an address to the kernel interface"),
        }
    }

    /// Removes an address that it has.
    pub fn remove_address(&mut self, address: Address) -> Result<(), Error> {
        let removed =
            self.control.0.lock().request(libc::RTM_DELADDR, 0, &self.address_message(address));
        removed.map(drop).context(&self.name, "remove an address from the kernel interface")
    }

    fn set(&mut self, kind: u16, value: &[u8]) -> io::Result<()> {
        let mut body = [0, self.index, 0, 0].map(u32::to_ne_bytes).concat();
        push_attribute(&mut body, kind, value);
        self.control.0.lock().request(libc::RTM_SETLINK, 0, &body).map(drop)
    }

    fn address_message(&self, Address { address, length, .. }: Address) -> Vec<u8> {
        let header = [libc::AF_INET6 as u8, length, libc::IFA_F_NODAD as u8, 0];
        let mut body = [header, self.index.to_ne_bytes()].concat();
        push_attribute(&mut body, libc::IFA_ADDRESS, &address.octets());
        body
    }

    fn list(&mut self, request: u16, kind: u16) -> io::Result<BTreeSet<Address>> {
        let (index, mut found) = (self.index, BTreeSet::new());
        let parse = |body: &[u8]| {
            let (header, rest) = body.split_at_checked(ADDRESS_HEADER)?;
            let preferred = u32::from(header[2]) & libc::IFA_F_DEPRECATED == 0;
            let address = address_in(attribute(rest, kind)?)?;
            (u32_at(header, 4)? == index).then_some(Address {
                address,
                length: header[1],
                preferred,
            })
        };
        let body = [[libc::AF_INET6 as u8, 0, 0, 0], index.to_ne_bytes()].concat();
        self.control.0.lock().dump(request, &body, |answer| found.extend(parse(answer)))?;
        Ok(found)
    }
}
