//! A packet socket that keeps each frame's offload state and VLAN tag.
#![allow(unsafe_code)]

use std::io;
use std::mem::zeroed;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use anyhow::{Result, ensure};
use rustix::net::{AddressFamily, SendFlags, SocketFlags, SocketType, netdevice};

/// The length of `struct virtio_net_hdr`, which precedes each frame.
const VNET_HEADER: usize = 10;
/// The offsets of that header's `hdr_len` and `csum_start`, which count from the frame's start.
const VNET_OFFSETS: [usize; 2] = [2, 6];
const TAG_POSITION: usize = VNET_HEADER + 12;
const TAG_LENGTH: u16 = 4;

/// A virtio header and a frame, which may be a GSO frame with an unfinished checksum.
pub struct Frame {
    bytes: Vec<u8>,
    /// The Tag Control Information of the outer VLAN tag, which the kernel has removed.
    pub tag: Option<u16>,
}

impl Frame {
    /// Inserts an outer VLAN tag.
    pub fn insert_tag(&mut self, tag: u16) {
        let bytes = [(libc::ETH_P_8021Q as u16).to_be_bytes(), tag.to_be_bytes()].concat();
        self.bytes.splice(TAG_POSITION..TAG_POSITION, bytes);
        for offset in VNET_OFFSETS {
            let field = &mut self.bytes[offset..offset + 2];
            let value = u16::from_ne_bytes([field[0], field[1]]);
            if value != 0 {
                field.copy_from_slice(&(value + TAG_LENGTH).to_ne_bytes());
            }
        }
    }
}

/// Receives all that arrives on one device, and transmits on it.
pub struct PacketSocket(OwnedFd);

impl PacketSocket {
    /// Opens a socket on a device of the calling thread's namespace.
    pub fn open(device: &str) -> Result<Self> {
        let fd = rustix::net::socket_with(
            AddressFamily::PACKET,
            SocketType::RAW,
            SocketFlags::CLOEXEC,
            None,
        )?;
        let socket = Self(fd);
        for option in [libc::PACKET_VNET_HDR, libc::PACKET_AUXDATA, libc::PACKET_IGNORE_OUTGOING] {
            socket.enable(option)?;
        }
        rustix::net::sockopt::set_socket_recv_buffer_size_force(&socket, 8 << 20)?;
        let address = libc::sockaddr_ll {
            sll_family: libc::AF_PACKET as u16,
            sll_protocol: (libc::ETH_P_ALL as u16).to_be(),
            sll_ifindex: netdevice::name_to_index(&socket, device)?.try_into()?,
            // SAFETY: the structure holds only integers.
            ..unsafe { zeroed() }
        };
        let length = size_of_val(&address) as libc::socklen_t;
        // SAFETY: the kernel reads `length` bytes of the address.
        let result =
            unsafe { libc::bind(socket.0.as_raw_fd(), (&raw const address).cast(), length) };
        ensure!(result == 0, "cannot bind to {device}: {}", io::Error::last_os_error());
        Ok(socket)
    }

    /// Returns the next frame, unless none is waiting.
    pub fn receive(&self) -> Option<Frame> {
        /// The only control message that the socket asks for.
        #[repr(C)]
        struct Control(libc::cmsghdr, libc::tpacket_auxdata);

        let mut bytes = vec![0u8; 1 << 17];
        let mut part = libc::iovec { iov_base: bytes.as_mut_ptr().cast(), iov_len: bytes.len() };
        // SAFETY: both structures hold only integers and raw pointers.
        let (mut control, mut message): (Control, libc::msghdr) = unsafe { zeroed() };
        (message.msg_iov, message.msg_iovlen) = (&raw mut part, 1);
        message.msg_control = (&raw mut control).cast();
        message.msg_controllen = size_of::<Control>();
        // SAFETY: the message points to live buffers of the lengths that it gives.
        let length = unsafe { libc::recvmsg(self.0.as_raw_fd(), &mut message, libc::MSG_DONTWAIT) };
        bytes.truncate(length.try_into().ok()?);
        let tagged = control.1.tp_status & libc::TP_STATUS_VLAN_VALID != 0;
        Some(Frame { bytes, tag: tagged.then_some(control.1.tp_vlan_tci) })
    }

    /// Transmits a frame without its `tag`. Like a switch, it drops what the device does not take.
    pub fn send(&self, frame: &Frame) {
        let _ = rustix::net::send(self, &frame.bytes, SendFlags::DONTWAIT);
    }

    fn enable(&self, option: libc::c_int) -> Result<()> {
        let (fd, on) = (self.0.as_raw_fd(), 1 as libc::c_int);
        let length = size_of_val(&on) as libc::socklen_t;
        // SAFETY: the kernel reads `length` bytes of the value.
        let result = unsafe {
            libc::setsockopt(fd, libc::SOL_PACKET, option, (&raw const on).cast(), length)
        };
        ensure!(result == 0, "cannot set up a packet socket: {}", io::Error::last_os_error());
        Ok(())
    }
}

impl AsFd for PacketSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
