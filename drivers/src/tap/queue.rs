//! The descriptors of a TAP device, and the ioctls on them.

use std::ffi::CStr;
use std::fs::OpenOptions;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, IntoRawFd, OwnedFd};
use std::os::unix::net::UnixDatagram;

use rustix::net::netdevice;
use tun_tap::{Iface, Mode};

use super::offload;

/// One non-blocking queue, on which each read and write is one frame. With offloads, a virtio-net
/// header precedes each frame.
pub(super) struct Queue {
    descriptor: OwnedFd,
    offloads: bool,
}

impl Queue {
    /// Opens a queue. Fails with `EINVAL` if the device exists and its `IFF_MULTI_QUEUE` flag
    /// differs from `multi_queue`.
    pub fn open(name: &str, multi_queue: bool, offloads: bool) -> io::Result<Self> {
        let flags = if multi_queue { libc::IFF_MULTI_QUEUE } else { 0 }
            | if offloads { libc::IFF_VNET_HDR } else { 0 };
        let descriptor =
            if flags == 0 { open_plain(name, Mode::Tap) } else { open_with_flags(name, flags) }?;
        rustix::io::ioctl_fionbio(&descriptor, true)?;
        // A persistent TAP keeps the header length and the offloads of its last user.
        let length = offload::LENGTH as libc::c_int;
        // SAFETY: TUNSETVNETHDRSZ reads one `int`.
        check(unsafe { libc::ioctl(descriptor.as_raw_fd(), libc::TUNSETVNETHDRSZ, &length) })?;
        let queue = Self { descriptor, offloads };
        queue.clear_filters();
        queue.set_offloads(offloads).map(|()| queue)
    }

    /// Removes the filters and steering programs that a previous user, such as a virtual machine
    /// monitor, may have left on a persistent TAP. If the kernel rejects one of these ioctls, it
    /// does not have that feature.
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

    /// Tells the kernel whether it may leave checksums and TCP segmentation to us.
    pub fn set_offloads(&self, on: bool) -> io::Result<()> {
        let flags = if on { libc::TUN_F_CSUM | libc::TUN_F_TSO6 } else { 0 } as usize;
        // SAFETY: TUNSETOFFLOAD takes its flags by value.
        check(unsafe { libc::ioctl(self.descriptor.as_raw_fd(), libc::TUNSETOFFLOAD, flags) })
            .map(drop)
    }

    /// Returns the device's current name. Fails after the device is deleted.
    pub fn device_name(&self) -> io::Result<String> {
        let request = query(&self.descriptor)?;
        let name = CStr::from_bytes_until_nul(&request.name).unwrap_or_default();
        Ok(name.to_string_lossy().into_owned())
    }

    /// Returns the device's current network namespace. Requires `CAP_NET_ADMIN`.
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

/// Creates a TUN device. Fails with `EBUSY` if any device already has this name.
pub(crate) fn create_tun(name: &str) -> io::Result<OwnedFd> {
    // tun-tap cannot pass `IFF_TUN_EXCL`, and attaching to an existing device changes its flags.
    let busy = || io::Error::from_raw_os_error(libc::EBUSY);
    if netdevice::name_to_index(UnixDatagram::unbound()?, name).is_ok() {
        return Err(busy());
    }
    let descriptor = open_plain(name, Mode::Tun)?;
    // A device may have appeared since the check. The kernel lets us attach to a single-queue device
    // only if nobody has it open, and such a device exists only if it is persistent.
    let is_persistent = i32::from(query(&descriptor)?.flags) & libc::IFF_PERSIST != 0;
    if is_persistent { Err(busy()) } else { Ok(descriptor) }
}

/// Opens a device with one queue and no virtio-net header, which is all that tun-tap supports.
fn open_plain(name: &str, mode: Mode) -> io::Result<OwnedFd> {
    let device = Iface::without_packet_info(name, mode)?;
    // SAFETY: `into_raw_fd` transfers ownership of the descriptor.
    Ok(unsafe { OwnedFd::from_raw_fd(device.into_raw_fd()) })
}

/// Opens a TAP with `IFF_MULTI_QUEUE` or `IFF_VNET_HDR`. The kernel accepts these flags only in the
/// ioctl that attaches the descriptor, and tun-tap cannot pass them. `name` must be valid.
fn open_with_flags(name: &str, flags: libc::c_int) -> io::Result<OwnedFd> {
    let file = OpenOptions::new().read(true).write(true).open("/dev/net/tun")?;
    let mut request = Request::default();
    request.name[..name.len()].copy_from_slice(name.as_bytes());
    request.flags = (libc::IFF_TAP | libc::IFF_NO_PI | flags) as i16;
    // SAFETY: TUNSETIFF reads and writes one `ifreq`.
    check(unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &raw mut request) })?;
    Ok(file.into())
}

/// Returns the name and the flags of the device to which `descriptor` is attached.
fn query(descriptor: &OwnedFd) -> io::Result<Request> {
    let mut request = Request::default();
    // SAFETY: TUNGETIFF writes one `ifreq`.
    check(unsafe { libc::ioctl(descriptor.as_raw_fd(), libc::TUNGETIFF, &raw mut request) })?;
    Ok(request)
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
