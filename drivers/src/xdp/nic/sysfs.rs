//! A device's directory in sysfs: its queues, and the settings that defer its interrupts.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::OwnedFd;

use rustix::fs::{CWD, Dir, Mode, OFlags, openat};
use rustix::mount::{FsMountFlags, FsOpenFlags, MountAttrFlags, fsconfig_create, fsmount, fsopen};
use rustix::thread::{CapabilitySet, capabilities};

use super::QueueCounts;
use crate::netlink::Link;

const DEFERRAL: [&str; 2] = ["napi_defer_hard_irqs", "gro_flush_timeout"];

/// An open handle to a device's directory, which stays valid if the device is renamed.
pub(in crate::xdp) struct Sysfs(OwnedFd);

impl Sysfs {
    /// /sys shows the network namespace in which it was mounted, where the same name may belong to
    /// another device. In that case this mounts a sysfs that nobody else can see.
    pub fn open(link: &Link) -> Option<Self> {
        let path = format!("class/net/{}", link.name()?);
        let flags = OFlags::DIRECTORY | OFlags::CLOEXEC;
        let mac = link.state().mac?.map(|byte| format!("{byte:02x}")).join(":");
        let mounted = openat(CWD, format!("/sys/{path}"), flags, Mode::empty()).ok().map(Self);
        let is_ours = |directory: &Self| {
            directory.read("ifindex") == Some(link.index.to_string())
                && directory.read("address").as_ref() == Some(&mac)
        };
        mounted.filter(is_ours).or_else(|| {
            // A sandbox that withholds the capability may also forbid the system call.
            capabilities(None).ok().filter(|it| it.effective.contains(CapabilitySet::SYS_ADMIN))?;
            let sysfs = fsopen("sysfs", FsOpenFlags::FSOPEN_CLOEXEC).ok()?;
            fsconfig_create(&sysfs).ok()?;
            let root =
                fsmount(&sysfs, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty()).ok()?;
            openat(root, path, flags, Mode::empty()).ok().map(Self)
        })
    }

    /// Returns the queues in use. Unlike ethtool's channels, these are exact for every driver.
    pub fn queues(&self) -> Option<QueueCounts> {
        let directory = Dir::new(self.file("queues", OFlags::DIRECTORY).ok()?).ok()?;
        let entries = directory.collect::<Result<Vec<_>, _>>().ok()?;
        let count = |prefix: &[u8]| {
            entries.iter().filter(|entry| entry.file_name().to_bytes().starts_with(prefix)).count()
        };
        QueueCounts::new(count(b"rx-"), count(b"tx-"))
    }

    /// Returns `napi_defer_hard_irqs` and `gro_flush_timeout`.
    pub fn deferral(&self) -> Option<[u64; 2]> {
        let [count, timeout] = DEFERRAL.map(|name| self.read(name)?.parse().ok());
        Some([count?, timeout?])
    }

    pub fn set_deferral(&self, values: [u64; 2]) -> io::Result<()> {
        DEFERRAL.into_iter().zip(values).try_for_each(|(name, value)| {
            self.file(name, OFlags::WRONLY)?.write_all(value.to_string().as_bytes())
        })
    }

    fn read(&self, name: &str) -> Option<String> {
        Some(io::read_to_string(self.file(name, OFlags::RDONLY).ok()?).ok()?.trim().into())
    }

    fn file(&self, name: &str, access: OFlags) -> io::Result<File> {
        Ok(openat(&self.0, name, access | OFlags::CLOEXEC, Mode::empty())?.into())
    }
}
