//! Binding an AF_XDP socket to a queue, and the options and calls on its descriptor.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use xsk_rs::config::{BindFlags, Interface, LibxdpFlags, QueueSize, SocketConfig};
use xsk_rs::socket::Fd;
use xsk_rs::{CompQueue, FillQueue, RxQueue, TxQueue};

use crate::BATCH;
use crate::error::os_cause;
use crate::netlink::set_option;
use crate::pool::Umem;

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
    /// The entries in the receive and transmit rings.
    pub const SIZE: usize = Umem::RING;

    /// Binds a socket to a queue, with need-wakeup. If `umem` has a socket already, the kernel
    /// gives the new one that socket's mode.
    pub fn bind(
        umem: &xsk_rs::Umem,
        device: &str,
        queue: u32,
        zero_copy: bool,
    ) -> io::Result<Self> {
        let size = QueueSize::new(Self::SIZE as u32).expect("a power of two");
        let mode = if zero_copy { BindFlags::XDP_ZEROCOPY } else { BindFlags::XDP_COPY };
        let config = SocketConfig::builder()
            .rx_queue_size(size)
            .tx_queue_size(size)
            .libxdp_flags(LibxdpFlags::XSK_LIBXDP_FLAGS_INHIBIT_PROG_LOAD)
            .bind_flags(mode | BindFlags::XDP_USE_NEED_WAKEUP)
            .build();
        let device = Interface::new(std::ffi::CString::new(device)?);
        // SAFETY: the danger is in detaching libxdp's own program twice, and that is not loaded.
        let socket = unsafe { xsk_rs::Socket::new(config, umem, &device, queue) };
        let (transmit, receive, rest) = socket.map_err(|error| os_cause(&error))?;
        // Without rings of its own, it is a second socket on a queue that has one.
        let (fill, completion) = rest.ok_or(rustix::io::Errno::BUSY)?;
        let socket = borrow(receive.fd());
        // libxdp opens its sockets so that children would inherit them, and hold the queue.
        rustix::io::fcntl_setfd(socket, rustix::io::FdFlags::CLOEXEC)?;
        // One call then sends a whole batch in copy mode. Before Linux 6.17 it sends 32 frames.
        let _ = set_option(socket, libc::SOL_XDP, XDP_MAX_TX_SKB_BUDGET, &(Self::SIZE as u32));
        // In copy mode the default would stop the ring at a quarter of its size.
        let _ = rustix::net::sockopt::set_socket_send_buffer_size_force(socket, Self::SIZE * 4096);
        Ok(Self { fill, receive, transmit, completion })
    }

    /// Has each call on the socket run the queue's driver, in place of interrupts.
    pub(super) fn prefer_busy_polling(&self) -> io::Result<()> {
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

/// What the kernel dropped on a socket: on receiving, and on transmitting.
pub(super) fn kernel_drops(socket: BorrowedFd) -> (u64, u64) {
    let mut counters = [0u64; 6];
    let mut len = size_of_val(&counters) as libc::socklen_t;
    let (socket, to) = (socket.as_raw_fd(), counters.as_mut_ptr().cast());
    // SAFETY: the kernel writes at most `len` bytes. If it fails, the counters stay 0.
    unsafe { libc::getsockopt(socket, libc::SOL_XDP, libc::XDP_STATISTICS, to, &raw mut len) };
    let [receive_dropped, _, transmit_invalid, receive_ring_full, ..] = counters;
    (receive_dropped + receive_ring_full, transmit_invalid)
}
