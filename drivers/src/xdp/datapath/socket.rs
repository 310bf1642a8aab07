//! Binding an AF_XDP socket to a queue, and the options and calls on its descriptor.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::net::UnixDatagram;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::net::xdp::{SocketAddrXdp, SocketAddrXdpFlags};
use rustix::net::{self, AddressFamily, SocketFlags, SocketType};
use xsk_rs::config::{BindFlags, Interface, LibxdpFlags, QueueSize, SocketConfig};
use xsk_rs::socket::Fd;
use xsk_rs::{CompQueue, FillQueue, RxQueue, TxQueue};

use crate::BATCH;
use crate::base::error::os_cause;
use crate::base::set_option;
use crate::buffer::{Umem, UmemKind};

const XDP_MAX_TX_SKB_BUDGET: i32 = 9;
const BUSY_POLL_MICROSECONDS: i32 = 20;

/// The four rings of one socket.
pub struct Rings {
    /// Empty buffers for the kernel.
    pub fill: FillQueue,
    /// Frames from the kernel.
    pub receive: RxQueue,
    /// Frames for the kernel.
    pub transmit: TxQueue,
    /// Buffers that the kernel has sent.
    pub completion: CompQueue,
}

impl Rings {
    /// The number of entries in a transmit ring, and the least in a receive ring.
    pub const SIZE: usize = Umem::RING;

    /// Binds a socket to a queue, with need-wakeup. If `umem` has a socket already, the kernel
    /// gives the new one that socket's mode.
    pub fn bind(
        umem: &xsk_rs::Umem,
        device: &str,
        queue: u32,
        zero_copy: bool,
    ) -> io::Result<Self> {
        Self::bind_as(umem, device, queue, UmemKind { zero_copy, ..UmemKind::PLAIN })
    }

    /// Binds a socket in the mode of `kind`, with a receive ring as large as its fill ring.
    pub(in crate::xdp) fn bind_as(
        umem: &xsk_rs::Umem,
        device: &str,
        queue: u32,
        kind: UmemKind,
    ) -> io::Result<Self> {
        let size = |entries| QueueSize::new(entries as u32).expect("a power of two");
        let mut mode = if kind.zero_copy { BindFlags::XDP_ZEROCOPY } else { BindFlags::XDP_COPY };
        mode.set(BindFlags::XDP_USE_SG, kind.multi_buffer);
        let config = SocketConfig::builder()
            .rx_queue_size(size(kind.fill_ring))
            .tx_queue_size(size(Self::SIZE))
            .libxdp_flags(LibxdpFlags::XSK_LIBXDP_FLAGS_INHIBIT_PROG_LOAD)
            .bind_flags(mode | BindFlags::XDP_USE_NEED_WAKEUP)
            .build();
        let device = Interface::new(std::ffi::CString::new(device)?);
        // SAFETY: the danger is in detaching libxdp's own program twice, and that is not loaded.
        let socket = unsafe { xsk_rs::Socket::new(config, umem, &device, queue) };
        let (transmit, receive, rest) = socket.map_err(|error| os_cause(&error))?;
        // Without rings of its own, it is a second socket on a queue that has one.
        let (fill, completion) = rest.ok_or(Errno::BUSY)?;
        let socket = borrow(receive.fd());
        // libxdp opens its sockets so that children would inherit them, and hold the queue.
        rustix::io::fcntl_setfd(socket, rustix::io::FdFlags::CLOEXEC)?;
        // One call then sends a whole batch in copy mode. Before Linux 6.17 it sends 32 frames.
        let _ = set_option(socket, libc::SOL_XDP, XDP_MAX_TX_SKB_BUDGET, &(Self::SIZE as u32));
        // In copy mode the default would stop the ring at a quarter of its size.
        let _ = rustix::net::sockopt::set_socket_send_buffer_size_force(socket, Self::SIZE * 4096);
        Ok(Self { fill, receive, transmit, completion })
    }

    /// Makes each call on the socket run the queue's driver, in place of interrupts.
    pub(in crate::xdp) fn prefer_busy_polling(&self) -> io::Result<()> {
        let set = |name, value: i32| set_option(self.socket(), libc::SOL_SOCKET, name, &value);
        set(libc::SO_PREFER_BUSY_POLL, 1)?;
        set(libc::SO_BUSY_POLL, BUSY_POLL_MICROSECONDS)?;
        set(libc::SO_BUSY_POLL_BUDGET, BATCH as i32)
    }

    /// The socket's descriptor.
    pub fn socket(&self) -> BorrowedFd<'_> {
        borrow(self.receive.fd())
    }
}

pub(super) fn borrow(socket: &Fd) -> BorrowedFd<'_> {
    // SAFETY: an `Fd` is only ever borrowed from a ring, which keeps the socket open.
    unsafe { BorrowedFd::borrow_raw(socket.as_raw_fd()) }
}

/// Whether the kernel supports frames that span several buffers, as Linux does from 6.6.
pub(in crate::xdp) fn has_multi_buffer() -> bool {
    // A kernel rejects a flag that it does not know before it checks that device 0 exists.
    let flags = SocketAddrXdpFlags::from_bits_retain(BindFlags::XDP_USE_SG.bits());
    let socket = net::socket_with(AddressFamily::XDP, SocketType::RAW, SocketFlags::CLOEXEC, None);
    socket.and_then(|socket| net::bind(socket, &SocketAddrXdp::new(flags, 0, 0)))
        == Err(Errno::NODEV)
}

/// Whether the kernel supports preferred busy polling, as Linux does from 5.11.
pub(in crate::xdp) fn has_preferred_busy_polling() -> bool {
    let turn_off = |socket: UnixDatagram| {
        set_option(socket.as_fd(), libc::SOL_SOCKET, libc::SO_PREFER_BUSY_POLL, &0i32)
    };
    let result = UnixDatagram::unbound().and_then(turn_off);
    !result.is_err_and(|error| error.raw_os_error() == Some(libc::ENOPROTOOPT))
}

/// Polls a socket without waiting. This also wakes its driver, even under preferred busy polling.
pub(super) fn poll_now(socket: BorrowedFd) -> PollFlags {
    let mut sockets = [PollFd::new(&socket, PollFlags::IN)];
    let _ = poll(&mut sockets, Some(&Timespec::default()));
    sockets[0].revents()
}

/// Reads a socket option that consists of integers. They are all 0 if that fails.
pub(super) fn read_integers<T: bytemuck::Pod, const N: usize>(
    socket: BorrowedFd,
    level: i32,
    name: i32,
) -> [T; N] {
    let mut values = [T::zeroed(); N];
    let (to, mut len) = (values.as_mut_ptr().cast(), size_of_val(&values) as libc::socklen_t);
    // SAFETY: the kernel writes at most `len` bytes, and any bytes are a valid `T`.
    unsafe { libc::getsockopt(socket.as_raw_fd(), level, name, to, &raw mut len) };
    values
}
