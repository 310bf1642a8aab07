//! Receiving through a packet socket, for devices on which generic XDP would lose information.
//!
//! Unlike XDP, a packet socket is told of a VLAN tag that was stripped from a frame, and of how a
//! merged frame must be split. It also receives frames of any length on every kernel.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use rustix::net::{self, AddressFamily, SocketFlags, SocketType, sockopt};

use super::counters::PortCounters;
use super::segment::{OffloadHeader, Segments};
use super::socket::read_integers;
use crate::Mapping;
use crate::base::set_option;
use crate::{BATCH, ETHERNET_HEADER, Frame, Pending, Pool};

/// The number of frames that one system call reads.
const SLOTS: usize = 32;
/// Room for an offload header and the largest IPv6 packet, in an odd number of cache lines.
const SLOT_BYTES: usize = 65536 + 192;
const RECEIVE_BUFFER: usize = 4 << 20;

/// A frame in a slot.
#[derive(Clone, Copy, Default)]
struct Received {
    /// Its length with the offload header, or 0 if it did not fit.
    len: usize,
    tag: Option<u16>,
}

/// The control message that accompanies each frame.
#[repr(C)]
struct Auxiliary {
    header: libc::cmsghdr,
    data: libc::tpacket_auxdata,
}

/// One worker's packet socket on a device, and the frames that it has read but not yet delivered.
pub(in crate::xdp) struct PacketReceiver {
    socket: OwnedFd,
    slots: Mapping,
    received: [Received; SLOTS],
    /// The slots that have not been delivered yet.
    unread: std::ops::Range<usize>,
    /// The number of segments of the first unread slot that have been delivered.
    segments_done: usize,
    counters: Arc<PortCounters>,
}

impl PacketReceiver {
    /// Opens a socket that receives what `filter` accepts. The kernel spreads flows over the sockets
    /// of a fanout group: `group` is set by the first socket, and joined by the others.
    pub fn open(
        device_index: u32,
        filter: BorrowedFd,
        group: &mut Option<u16>,
        counters: Arc<PortCounters>,
    ) -> io::Result<Self> {
        const SO_ATTACH_BPF: i32 = 50;
        let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
        let socket = net::socket_with(AddressFamily::PACKET, SocketType::RAW, flags, None)?;
        let set = |name, value: u32| set_option(socket.as_fd(), libc::SOL_PACKET, name, &value);
        set(libc::PACKET_VNET_HDR, 1)?;
        set(libc::PACKET_AUXDATA, 1)?;
        set_option(socket.as_fd(), libc::SOL_SOCKET, SO_ATTACH_BPF, &filter.as_raw_fd())?;
        sockopt::set_socket_recv_buffer_size_force(&socket, RECEIVE_BUFFER)
            .or_else(|_| sockopt::set_socket_recv_buffer_size(&socket, RECEIVE_BUFFER))?;
        bind(socket.as_fd(), device_index)?;
        let unique = if group.is_none() { libc::PACKET_FANOUT_FLAG_UNIQUEID } else { 0 };
        let id = u32::from(group.unwrap_or(0));
        set(libc::PACKET_FANOUT, (libc::PACKET_FANOUT_HASH | unique) << 16 | id)?;
        let [joined] =
            read_integers::<u32, 1>(socket.as_fd(), libc::SOL_PACKET, libc::PACKET_FANOUT);
        *group = Some(joined as u16);
        let (slots, received) = (Mapping::new(SLOTS * SLOT_BYTES)?, [Received::default(); SLOTS]);
        Ok(Self { socket, slots, received, unread: 0..0, segments_done: 0, counters })
    }

    pub fn socket(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }

    pub fn receive(&mut self, pool: &mut Pool, frames: &mut Vec<Frame>) {
        if self.unread.is_empty() {
            self.read();
        }
        while !self.unread.is_empty() && self.deliver(pool, frames) {
            (self.unread.start, self.segments_done) = (self.unread.start + 1, 0);
        }
    }

    /// Appends the segments of the first unread slot. Returns false if the batch filled up first.
    fn deliver(&mut self, pool: &mut Pool, frames: &mut Vec<Frame>) -> bool {
        let Received { len, tag } = self.received[self.unread.start];
        // SAFETY: the slot is within the mapping, and only `read` writes to it.
        let slot = unsafe { std::slice::from_raw_parts(self.slot(self.unread.start), len) };
        let parts: Option<(&OffloadHeader, _)> = slot.split_first_chunk();
        let parts = parts.filter(|(_, frame)| frame.len() >= ETHERNET_HEADER);
        let Some(segments) = parts.and_then(|(offload, frame)| Segments::new(offload, frame))
        else {
            self.counters.unsegmentable.add(1);
            return true;
        };
        while self.segments_done < segments.count() && frames.len() < BATCH {
            if let Some(mut frame) = pool.take(segments.len(self.segments_done)) {
                segments.write(self.segments_done, &mut frame);
                tag.into_iter().for_each(|tag| frame.insert_vlan_tag(tag));
                frames.push(frame);
            } else {
                self.counters.no_buffer.add(1);
            }
            self.segments_done += 1;
        }
        self.segments_done == segments.count()
    }

    fn slot(&self, index: usize) -> *mut u8 {
        self.slots.start().as_ptr().wrapping_add(index * SLOT_BYTES)
    }

    /// Reads waiting frames into the slots.
    fn read(&mut self) {
        // SAFETY: these C structures are valid when zeroed.
        let (mut messages, mut auxiliary): ([libc::mmsghdr; SLOTS], [Auxiliary; SLOTS]) =
            unsafe { std::mem::zeroed() };
        let mut buffers: [_; SLOTS] = std::array::from_fn(|i| libc::iovec {
            iov_base: self.slot(i).cast(),
            iov_len: SLOT_BYTES,
        });
        for ((message, buffer), auxiliary) in
            messages.iter_mut().zip(&mut buffers).zip(&mut auxiliary)
        {
            let header = &mut message.msg_hdr;
            (header.msg_iov, header.msg_iovlen) = (buffer, 1);
            header.msg_control = std::ptr::from_mut(auxiliary).cast();
            header.msg_controllen = size_of::<Auxiliary>() as _;
        }
        let (socket, no_timeout) = (self.socket.as_raw_fd(), std::ptr::null_mut());
        // SAFETY: each message points to a slot and a control buffer of the stated sizes.
        let count =
            unsafe { libc::recvmmsg(socket, messages.as_mut_ptr(), SLOTS as _, 0, no_timeout) };
        // The kernel discards a merged frame that the offload header cannot describe.
        if count < 0 && io::Error::last_os_error().raw_os_error() == Some(libc::EINVAL) {
            self.counters.unsegmentable.add(1);
        }
        self.unread = 0..count.max(0) as usize;
        for index in self.unread.clone() {
            let (message, data) = (&messages[index], &auxiliary[index].data);
            let is_whole = message.msg_hdr.msg_flags & libc::MSG_TRUNC == 0;
            self.received[index] = Received {
                len: if is_whole { message.msg_len as usize } else { 0 },
                tag: (data.tp_status & libc::TP_STATUS_VLAN_VALID != 0).then_some(data.tp_vlan_tci),
            };
        }
    }

    pub fn pending(&self) -> Pending {
        if self.unread.is_empty() { Pending::Nothing } else { Pending::Now }
    }
}

/// Binds to all protocols, because only such a socket sees a frame before the kernel discards the
/// tag of a VLAN that it does not know.
fn bind(socket: BorrowedFd, device_index: u32) -> io::Result<()> {
    // SAFETY: the structure is valid when zeroed.
    let mut address: libc::sockaddr_ll = unsafe { std::mem::zeroed() };
    address.sll_family = libc::AF_PACKET as u16;
    address.sll_protocol = (libc::ETH_P_ALL as u16).to_be();
    address.sll_ifindex = device_index as i32;
    let (address, len) = ((&raw const address).cast(), size_of_val(&address) as _);
    // SAFETY: the kernel reads `len` bytes at `address`.
    let result = unsafe { libc::bind(socket.as_raw_fd(), address, len) };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}
