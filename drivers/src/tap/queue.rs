//! The descriptors of a TAP device, and the ioctls on them.

use std::ffi::CStr;
use std::fs::OpenOptions;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, IntoRawFd, OwnedFd};

/// One non-blocking queue, on which each read and write is one frame with nothing before it.
pub(super) struct Queue(OwnedFd);

impl Queue {
    /// Fails with EINVAL if the device exists and has several queues.
    pub fn single(name: &str) -> io::Result<Self> {
        let device = tun_tap::Iface::without_packet_info(name, tun_tap::Mode::Tap)?;
        // SAFETY: `into_raw_fd` gives up the descriptor.
        Self::set_up(unsafe { OwnedFd::from_raw_fd(device.into_raw_fd()) })
    }

    /// Fails with EINVAL if the device exists and has a single queue.
    pub fn one_of_several(name: &str) -> io::Result<Self> {
        let file = OpenOptions::new().read(true).write(true).open("/dev/net/tun")?;
        let flags = libc::IFF_TAP | libc::IFF_NO_PI | libc::IFF_MULTI_QUEUE;
        let mut request = Request::default();
        request.name[..name.len()].copy_from_slice(name.as_bytes());
        request.flags = flags as i16;
        // SAFETY: TUNSETIFF reads and writes one `ifreq`.
        check(unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &raw mut request) })?;
        Self::set_up(file.into())
    }

    fn set_up(descriptor: OwnedFd) -> io::Result<Self> {
        rustix::io::ioctl_fionbio(&descriptor, true)?;
        // A persistent TAP keeps the offloads of its last user.
        // SAFETY: TUNSETOFFLOAD takes its flags by value.
        check(unsafe { libc::ioctl(descriptor.as_raw_fd(), libc::TUNSETOFFLOAD, 0usize) })?;
        Ok(Self(descriptor))
    }

    /// The device's present name. Fails once the device is deleted.
    pub fn device_name(&self) -> io::Result<String> {
        let mut request = Request::default();
        // SAFETY: TUNGETIFF writes one `ifreq`.
        check(unsafe { libc::ioctl(self.0.as_raw_fd(), libc::TUNGETIFF, &raw mut request) })?;
        let name = CStr::from_bytes_until_nul(&request.name).unwrap_or_default();
        Ok(name.to_string_lossy().into_owned())
    }

    /// The network namespace that the device is in now. It takes CAP_NET_ADMIN.
    pub fn namespace(&self) -> io::Result<OwnedFd> {
        // SAFETY: TUNGETDEVNETNS takes nothing, and returns a new descriptor.
        unsafe {
            let descriptor = check(libc::ioctl(self.0.as_raw_fd(), libc::TUNGETDEVNETNS))?;
            Ok(OwnedFd::from_raw_fd(descriptor))
        }
    }
}

impl AsFd for Queue {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// `struct ifreq` as the TUN driver uses it.
#[derive(Default)]
#[repr(C, align(8))]
struct Request {
    name: [u8; libc::IFNAMSIZ],
    flags: i16,
    rest: [u8; 22],
}

fn check(result: i32) -> io::Result<i32> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}
