//! The part of rtnetlink that the drivers need: requests, replies and link notifications.

mod link;
#[cfg(feature = "xdp")]
mod xdp;

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

pub use link::mtu_of;
pub(crate) use link::{LINK_HEADER, Link, Locator};
use rustix::io::Errno;
use rustix::net::netlink::SocketAddrNetlink;
use rustix::net::{self, AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType};

use crate::base::set_option;

const HEADER: usize = size_of::<libc::nlmsghdr>();

pub(crate) fn open() -> io::Result<OwnedFd> {
    Ok(net::socket_with(AddressFamily::NETLINK, SocketType::RAW, SocketFlags::CLOEXEC, None)?)
}

/// An rtnetlink socket for requests about the network namespace in which it was created.
pub(crate) struct Netlink {
    socket: OwnedFd,
    sequence: u32,
    buffer: Vec<u8>,
    /// The kernel's explanation of why the last request failed (its extended acknowledgment).
    explanation: Option<String>,
}

impl Netlink {
    pub fn new() -> io::Result<Self> {
        let socket = open()?;
        // Errors then carry an explanation, directly after the header of the request.
        for option in [libc::NETLINK_EXT_ACK, libc::NETLINK_CAP_ACK] {
            let _ = set_option(socket.as_fd(), libc::SOL_NETLINK, option, &1i32);
        }
        Ok(Self { socket, sequence: 0, buffer: vec![0; 1 << 16], explanation: None })
    }

    /// Sends a request and returns the body of its last reply, which is empty if it had none.
    pub fn request(&mut self, kind: u16, flags: i32, body: &[u8]) -> io::Result<Vec<u8>> {
        let mut last = Vec::new();
        self.exchange(kind, flags | libc::NLM_F_ACK, body, |answer| last = answer.to_vec())?;
        Ok(last)
    }

    /// Sends a request and passes the body of every reply to `each`.
    pub fn exchange(
        &mut self,
        kind: u16,
        flags: i32,
        body: &[u8],
        mut each: impl FnMut(&[u8]),
    ) -> io::Result<()> {
        (self.sequence, self.explanation) = (self.sequence.wrapping_add(1), None);
        let request = [
            &((HEADER + body.len()) as u32).to_ne_bytes()[..],
            &kind.to_ne_bytes(),
            &((flags | libc::NLM_F_REQUEST) as u16).to_ne_bytes(),
            &self.sequence.to_ne_bytes(),
            &[0; 4],
            body,
        ];
        net::send(&self.socket, &request.concat(), SendFlags::empty())?;
        loop {
            let (len, _) = rustix::io::retry_on_intr(|| {
                net::recv(&self.socket, &mut self.buffer[..], RecvFlags::empty())
            })?;
            for message in messages(&self.buffer[..len]) {
                let Message { kind, sequence, body, .. } = message?;
                if sequence != self.sequence {
                    continue;
                }
                if [libc::NLMSG_ERROR, libc::NLMSG_DONE].contains(&kind.into()) {
                    self.explanation = explanation(body);
                    return match u32_at(body, 0).unwrap_or(0) as i32 {
                        0 => Ok(()),
                        code => Err(io::Error::from_raw_os_error(-code)),
                    };
                }
                each(body);
            }
        }
    }

    /// Requests a dump, and passes its items to `each`. Kernels with strict checking leave out the
    /// items that do not match `body`.
    pub fn dump(&mut self, kind: u16, body: &[u8], each: impl FnMut(&[u8])) -> io::Result<()> {
        let socket = self.socket.as_fd();
        let _ = set_option(socket, libc::SOL_NETLINK, libc::NETLINK_GET_STRICT_CHK, &1i32);
        self.exchange(kind, libc::NLM_F_DUMP, body, each)
    }
}

/// Returns the text in the body of an error message.
fn explanation(error: &[u8]) -> Option<String> {
    const NLMSGERR_ATTR_MSG: u16 = 1;
    text(attribute(error.get(size_of::<i32>() + HEADER..)?, NLMSGERR_ATTR_MSG)?).map(String::from)
}

/// Decodes a string attribute.
fn text(value: &[u8]) -> Option<&str> {
    str::from_utf8(value.strip_suffix(b"\0")?).ok()
}

/// One message from the kernel.
pub(crate) struct Message<'a> {
    pub kind: u16,
    pub flags: u16,
    sequence: u32,
    pub body: &'a [u8],
}

/// Returns the messages in a datagram.
pub(crate) fn messages(mut rest: &[u8]) -> impl Iterator<Item = Result<Message<'_>, Errno>> {
    std::iter::from_fn(move || {
        let all = Some(std::mem::take(&mut rest)).filter(|all| !all.is_empty())?;
        let mut next = || {
            let len = u32_at(all, 0)? as usize;
            let (header, body) = all.get(..len)?.split_first_chunk::<HEADER>()?;
            rest = all.get(len.next_multiple_of(4)..).unwrap_or_default();
            let [kind, flags] = [4, 6].map(|at| u16::from_ne_bytes([header[at], header[at + 1]]));
            Some(Message { kind, flags, sequence: u32_at(header, 8)?, body })
        };
        Some(next().ok_or(Errno::BADMSG))
    })
}

/// Becomes readable when any link changes.
///
/// The notifications are discarded and the reader queries the state, so an overrun loses nothing.
pub(crate) struct LinkMonitor(OwnedFd);

impl LinkMonitor {
    pub fn new() -> io::Result<Self> {
        Self::with_groups(0)
    }

    /// Also becomes readable on notifications in `groups`, a mask of `RTMGRP` bits.
    pub fn with_groups(groups: i32) -> io::Result<Self> {
        let socket = open()?;
        net::bind(&socket, &SocketAddrNetlink::new(0, (libc::RTMGRP_LINK | groups) as u32))?;
        Ok(Self(socket))
    }

    /// Also monitors the namespaces for which ours has an ID, if that is permitted.
    pub fn include_other_namespaces(&self) {
        let _ = set_option(self.0.as_fd(), libc::SOL_NETLINK, libc::NETLINK_LISTEN_ALL_NSID, &1i32);
    }

    /// Discards the waiting notifications, and returns whether there were any.
    pub fn discard(&self) -> bool {
        // Bounded, so that a storm of changes cannot keep the caller here.
        for count in 0..4096 {
            match net::recv(&self.0, &mut [0; HEADER], RecvFlags::DONTWAIT) {
                Ok(_) | Err(Errno::NOBUFS | Errno::INTR) => {}
                Err(_) => return count > 0,
            }
        }
        true
    }
}

impl AsFd for LinkMonitor {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

pub(crate) fn u32_at(bytes: &[u8], offset: usize) -> Option<u32> {
    Some(u32::from_ne_bytes(*bytes.get(offset..)?.first_chunk()?))
}

/// Appends an attribute to a message's body.
pub(crate) fn push_attribute(body: &mut Vec<u8>, kind: u16, value: &[u8]) {
    body.extend((4 + value.len() as u16).to_ne_bytes());
    body.extend(kind.to_ne_bytes());
    body.extend(value);
    body.resize(body.len().next_multiple_of(4), 0);
}

/// Returns the types and values of the attributes in `bytes`.
pub(crate) fn attributes(mut bytes: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    std::iter::from_fn(move || {
        let &[a, b, c, d] = bytes.first_chunk()?;
        let len = usize::from(u16::from_ne_bytes([a, b]));
        let value = bytes.get(4..len)?;
        bytes = bytes.get(len.next_multiple_of(4)..).unwrap_or_default();
        Some((u16::from_ne_bytes([c, d]) & libc::NLA_TYPE_MASK as u16, value))
    })
}

/// Returns the value of the first attribute of a type.
pub(crate) fn attribute(bytes: &[u8], kind: u16) -> Option<&[u8]> {
    attributes(bytes).find_map(|(found, value)| (found == kind).then_some(value))
}
