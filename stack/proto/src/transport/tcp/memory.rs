//! A smoltcp socket whose buffers cost only the pages that hold data.

#![allow(unsafe_code)]

use std::{ffi::c_void, io, mem::ManuallyDrop, ptr};

use rustix::mm::{self, Advice, MapFlags, ProtFlags};
use smoltcp::{
    iface::{SocketHandle, SocketSet},
    socket::tcp::{Socket, SocketBuffer},
};

/// The window scale that smoltcp derives from [`CAPACITY`].
pub(super) const WINDOW_SHIFT: u8 = 4;
/// The size of each buffer: the largest window at that scale. smoltcp scales the window of its
/// own SYN, and with any other size would then accept data beyond its buffer.
pub(super) const CAPACITY: usize = (u16::MAX as usize) << WINDOW_SHIFT;
const HALF: usize = CAPACITY.next_power_of_two();

pub(super) struct MappedSocket {
    /// It borrows the mapping, so it must never be moved out or replaced.
    set: ManuallyDrop<SocketSet<'static>>,
    handle: SocketHandle,
    /// The receive buffer, then the send buffer.
    start: *mut c_void,
}

// SAFETY: the mapping belongs to this value alone.
unsafe impl Send for MappedSocket {}

impl MappedSocket {
    pub fn new() -> io::Result<Self> {
        let protection = ProtFlags::READ | ProtFlags::WRITE;
        let flags = MapFlags::PRIVATE | MapFlags::NORESERVE;
        // SAFETY: the kernel chooses a fresh address, and the advice changes no contents. The
        // buffers are zeroed, do not overlap, and are dropped before the mapping.
        let (start, [receive, send]) = unsafe {
            let start = mm::mmap_anonymous(ptr::null_mut(), 2 * HALF, protection, flags)?;
            _ = mm::madvise(start, 2 * HALF, Advice::LinuxNoHugepage);
            let buffer = |at| std::slice::from_raw_parts_mut(start.cast::<u8>().add(at), CAPACITY);
            (start, [0, HALF].map(buffer))
        };
        let mut set = SocketSet::new(Vec::with_capacity(1));
        let handle = set.add(Socket::new(SocketBuffer::new(receive), SocketBuffer::new(send)));
        Ok(Self { set: ManuallyDrop::new(set), handle, start })
    }

    pub fn get(&self) -> &Socket<'static> {
        self.set.get(self.handle)
    }

    pub fn get_mut(&mut self) -> &mut Socket<'static> {
        self.set.get_mut(self.handle)
    }

    /// The set of this one socket, for an interface to poll.
    pub fn set(&mut self) -> &mut SocketSet<'static> {
        &mut self.set
    }

    /// Gives the pages of the chosen buffers back to the machine. What they held is lost.
    pub fn release(&mut self, receive: bool, send: bool) {
        let (from, to) = (if receive { 0 } else { HALF }, if send { 2 * HALF } else { HALF });
        // SAFETY: the range is ours, nothing reads it during this call, and zeros are valid bytes.
        _ = unsafe { mm::madvise(self.start.byte_add(from), to - from, Advice::LinuxDontNeed) };
    }
}

impl Drop for MappedSocket {
    fn drop(&mut self) {
        // SAFETY: this is the last use of the set, which holds the only borrows of the mapping.
        unsafe {
            ManuallyDrop::drop(&mut self.set);
            _ = mm::munmap(self.start, 2 * HALF);
        }
    }
}
