//! The `bpf` system call.

use std::io;
use std::os::fd::{FromRawFd, OwnedFd};

pub(super) const MAP_CREATE: i32 = 0;
pub(super) const MAP_LOOKUP: i32 = 1;
pub(super) const MAP_UPDATE: i32 = 2;
pub(super) const MAP_DELETE: i32 = 3;
pub(super) const PROGRAM_LOAD: i32 = 5;
pub(super) const LINK_CREATE: i32 = 28;
pub(super) const LINK_UPDATE: i32 = 29;

/// # Safety
/// `attributes` must be the start of a `union bpf_attr` for `command`, with valid pointers.
pub(super) unsafe fn bpf<T>(command: i32, attributes: &T) -> io::Result<i32> {
    // SAFETY: guaranteed by the caller. The kernel treats the missing fields as zero.
    let result = unsafe {
        libc::syscall(libc::SYS_bpf, command, std::ptr::from_ref(attributes), size_of::<T>())
    };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result as i32) }
}

/// # Safety
/// As for [`bpf`], with a command that returns a new descriptor.
pub(super) unsafe fn create<T>(command: i32, attributes: &T) -> io::Result<OwnedFd> {
    // SAFETY: guaranteed by the caller.
    unsafe { Ok(OwnedFd::from_raw_fd(bpf(command, attributes)?)) }
}
