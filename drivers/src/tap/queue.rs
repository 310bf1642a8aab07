//! The descriptors of a TAP device, and the ioctls on them.

use std::ffi::CStr;
use std::fs::OpenOptions;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, IntoRawFd, OwnedFd};

use super::offload;

/// One non-blocking queue, on which each read and write is one frame. With offloads, a virtio-net
/// header comes before it.
pub(super) struct Queue {
    descriptor: OwnedFd,
    offloads: bool,
}

impl Queue {
    /// Fails with EINVAL if the device exists, and was not made with `several` queues or one as
    /// is asked here.
    pub fn open(name: &str, several: bool, offloads: bool) -> io::Result<Self> {
        let flags = if several { libc::IFF_MULTI_QUEUE } else { 0 }
            | if offloads { libc::IFF_VNET_HDR } else { 0 };
        let descriptor =
            if flags == 0 { open_plain(name) } else { open_device(name, libc::IFF_TAP | flags) }?;
        rustix::io::ioctl_fionbio(&descriptor, true)?;
        // A persistent TAP keeps the header length and the offloads of its last user.
        let length = offload::LENGTH as libc::c_int;
        // SAFETY: TUNSETVNETHDRSZ reads one `int`.
        check(unsafe { libc::ioctl(descriptor.as_raw_fd(), libc::TUNSETVNETHDRSZ, &length) })?;
        let queue = Self { descriptor, offloads };
        queue.clear_filters();
        queue.set_offloads(offloads).map(|()| queue)
    }

    /// A persistent TAP also keeps what its last user set to drop frames or to choose their queue,
    /// as a virtual machine's monitor does. A kernel that refuses one of these cannot have it.
    fn clear_filters(&self) {
        let (descriptor, no_addresses, no_program) = (self.descriptor.as_raw_fd(), [0u16; 2], -1);
        // SAFETY: the first reads a `struct tun_filter`, the second nothing, and the others an `int`.
        unsafe {
            libc::ioctl(descriptor, libc::TUNSETTXFILTER, &no_addresses);
            libc::ioctl(descriptor, libc::TUNDETACHFILTER, 0usize);
            libc::ioctl(descriptor, libc::TUNSETFILTEREBPF, &no_program);
            libc::ioctl(descriptor, libc::TUNSETSTEERINGEBPF, &no_program);
        }
    }

    pub fn has_offloads(&self) -> bool {
        self.offloads
    }

    /// Tells the kernel whether it may leave checksums and TCP's segmentation to us.
    pub fn set_offloads(&self, on: bool) -> io::Result<()> {
        let flags = if on { libc::TUN_F_CSUM | libc::TUN_F_TSO6 } else { 0 } as usize;
        // SAFETY: TUNSETOFFLOAD takes its flags by value.
        check(unsafe { libc::ioctl(self.descriptor.as_raw_fd(), libc::TUNSETOFFLOAD, flags) })
            .map(drop)
    }

    /// The device's present name. Fails once the device is deleted.
    pub fn device_name(&self) -> io::Result<String> {
        let mut request = Request::default();
        // SAFETY: TUNGETIFF writes one `ifreq`.
        check(unsafe {
            libc::ioctl(self.descriptor.as_raw_fd(), libc::TUNGETIFF, &raw mut request)
        })?;
        let name = CStr::from_bytes_until_nul(&request.name).unwrap_or_default();
        Ok(name.to_string_lossy().into_owned())
    }

    /// The network namespace that the device is in now. It takes CAP_NET_ADMIN.
    pub fn namespace(&self) -> io::Result<OwnedFd> {
        // SAFETY: TUNGETDEVNETNS takes nothing, and returns a new descriptor.
        unsafe {
            let descriptor = check(libc::ioctl(self.descriptor.as_raw_fd(), libc::TUNGETDEVNETNS))?;
            Ok(OwnedFd::from_raw_fd(descriptor))
        }
    }
}

impl AsFd for Queue {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.descriptor.as_fd()
    }
}

fn open_plain(name: &str) -> io::Result<OwnedFd> {
    let device = tun_tap::Iface::without_packet_info(name, tun_tap::Mode::Tap)?;
    // SAFETY: `into_raw_fd` gives up the descriptor.
    Ok(unsafe { OwnedFd::from_raw_fd(device.into_raw_fd()) })
}

/// `flags` say whether it is a TAP or a TUN. `name` must have been checked.
pub(crate) fn open_device(name: &str, flags: libc::c_int) -> io::Result<OwnedFd> {
    let file = OpenOptions::new().read(true).write(true).open("/dev/net/tun")?;
    let mut request = Request::default();
    request.name[..name.len()].copy_from_slice(name.as_bytes());
    request.flags = (libc::IFF_NO_PI | flags) as i16;
    // SAFETY: TUNSETIFF reads and writes one `ifreq`.
    check(unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &raw mut request) })?;
    Ok(file.into())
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
