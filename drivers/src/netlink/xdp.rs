//! The link attributes and requests that only AF_XDP needs.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use super::link::header;
use super::{Link, Netlink, attribute, push_attribute, text};

const IFLA_XDP_FD: u16 = 1;
const IFLA_XDP_ATTACHED: u16 = 2;
const IFLA_XDP_FLAGS: u16 = 3;
const XDP_FLAGS_UPDATE_IF_NOEXIST: u32 = 1;
const XDP_FLAGS_DRV_MODE: u32 = 4;

impl Link {
    pub fn name(&self) -> Option<&str> {
        text(self.attribute(libc::IFLA_IFNAME)?)
    }

    pub fn has_xdp_program(&self) -> bool {
        let attached = || attribute(self.attribute(libc::IFLA_XDP)?, IFLA_XDP_ATTACHED);
        attached().is_some_and(|mode| mode != [0])
    }

    /// Returns how often the carrier has come or gone, which also reveals a brief reset.
    pub fn carrier_changes(&self) -> Option<u32> {
        self.number(libc::IFLA_CARRIER_CHANGES)
    }

    /// Returns the number of frames that the device has received.
    pub fn received(&self) -> u64 {
        self.counter(0)
    }

    /// Returns the number of frames that the NIC dropped as too long or damaged.
    pub fn receive_errors(&self) -> u64 {
        self.counter(4).max(self.counter(10))
    }

    /// Returns the number of frames that the NIC dropped for lack of a buffer. Drivers report these
    /// as overruns, FIFO errors or missed frames, some under two of those names.
    pub fn receive_overruns(&self) -> u64 {
        self.counter(11).max(self.counter(14)).max(self.counter(15))
    }

    /// Returns the device that a VLAN or similar device is built on, if it is in this namespace.
    fn parent(&self) -> Option<u32> {
        let is_elsewhere = self.attribute(libc::IFLA_LINK_NETNSID).is_some();
        self.number(libc::IFLA_LINK).filter(|_| !is_elsewhere && !self.is_kind("veth"))
    }
}

impl Netlink {
    /// Returns the indexes of the devices below a stacked device, nearest first.
    pub fn lower_devices(&mut self, index: u32) -> io::Result<Vec<u32>> {
        // Pairs of an upper and a lower device.
        let mut pairs = Vec::new();
        self.exchange(libc::RTM_GETLINK, libc::NLM_F_DUMP, &header(0, 0, 0), |body| {
            let Some(link) = Link::parse(body) else { return };
            pairs.extend(link.number(libc::IFLA_MASTER).map(|master| (master, link.index)));
            pairs.extend(link.parent().map(|parent| (link.index, parent)));
        })?;
        let (mut found, mut next) = (vec![index], 0);
        while let Some(&current) = found.get(next) {
            for &(upper, lower) in &pairs {
                if upper == current && !found.contains(&lower) {
                    found.push(lower);
                }
            }
            next += 1;
        }
        Ok(found.split_off(1))
    }

    /// Returns the driver's explanation of why it refuses `program` in native mode.
    ///
    /// Attaching by a BPF link returns only an error number, so this repeats the attempt by netlink.
    pub fn explain_xdp_refusal(&mut self, index: u32, program: BorrowedFd) -> Option<String> {
        let mut set_program = |descriptor: i32, flags: u32| {
            let (mut body, mut xdp) = (header(index, 0, 0), Vec::new());
            push_attribute(&mut xdp, IFLA_XDP_FD, &descriptor.to_ne_bytes());
            push_attribute(&mut xdp, IFLA_XDP_FLAGS, &(flags | XDP_FLAGS_DRV_MODE).to_ne_bytes());
            push_attribute(&mut body, libc::IFLA_XDP | libc::NLA_F_NESTED as u16, &xdp);
            self.request(libc::RTM_SETLINK, 0, &body)
        };
        if set_program(program.as_raw_fd(), XDP_FLAGS_UPDATE_IF_NOEXIST).is_ok() {
            // A program attached in this way would outlive the process.
            let _ = set_program(-1, 0);
        }
        self.explanation.take()
    }
}
