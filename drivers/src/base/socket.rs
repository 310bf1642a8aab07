//! Device names and socket options.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use rustix::net::{self, AddressFamily, SocketFlags, SocketType};

use super::Error;

/// Whether the calling thread's network namespace has a device of this name.
pub fn exists(name: &str) -> bool {
    let socket =
        net::socket_with(AddressFamily::UNIX, SocketType::DGRAM, SocketFlags::CLOEXEC, None);
    socket.and_then(|socket| net::netdevice::name_to_index(socket, name)).is_ok()
}

/// Fails if the kernel would not accept `name` for a device.
pub(crate) fn check_name(name: &str) -> Result<(), Error> {
    let forbidden = |c: char| c.is_whitespace() || c.is_control() || "/:%".contains(c);
    if matches!(name, "" | "." | "..") || name.len() >= libc::IFNAMSIZ || name.contains(forbidden) {
        return Err(Error::Name { device: name.into() });
    }
    Ok(())
}

/// Sets a socket option that rustix does not know.
pub(crate) fn set_option<T>(
    socket: BorrowedFd,
    level: i32,
    name: i32,
    value: &T,
) -> io::Result<()> {
    let (value, len) = (std::ptr::from_ref(value).cast(), size_of::<T>() as _);
    // SAFETY: the kernel only reads `len` bytes at `value`.
    let result = unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, value, len) };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}
