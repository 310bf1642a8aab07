//! The two settings that keep a device's interrupts off while it is being busy-polled.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::OwnedFd;

use rustix::fs::{CWD, Mode, OFlags, openat};
use rustix::mount::{FsMountFlags, FsOpenFlags, MountAttrFlags, fsconfig_create, fsmount, fsopen};

use crate::netlink::Link;

const SETTINGS: [&str; 2] = ["napi_defer_hard_irqs", "gro_flush_timeout"];

/// The device's folder in sysfs.
pub(super) struct Deferral(OwnedFd);

impl Deferral {
    /// Interrupts come back after two empty polls, 200 µs apart.
    pub const BUSY: [u64; 2] = [2, 200_000];

    /// /sys shows the network namespace in which it was mounted, where the same name may belong to
    /// another device. In that case this mounts a sysfs that nobody else can see.
    pub fn open(link: &Link) -> Option<Self> {
        let path = format!("class/net/{}", link.name()?);
        let flags = OFlags::DIRECTORY | OFlags::CLOEXEC;
        let mac = link.state().mac?.map(|byte| format!("{byte:02x}")).join(":");
        let mounted = openat(CWD, format!("/sys/{path}"), flags, Mode::empty()).ok().map(Self);
        let is_ours = |folder: &Self| {
            folder.read("ifindex") == Some(link.index.to_string())
                && folder.read("address").as_ref() == Some(&mac)
        };
        mounted.filter(is_ours).or_else(|| {
            let sysfs = fsopen("sysfs", FsOpenFlags::FSOPEN_CLOEXEC).ok()?;
            fsconfig_create(&sysfs).ok()?;
            let root =
                fsmount(&sysfs, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty()).ok()?;
            openat(root, path, flags, Mode::empty()).ok().map(Self)
        })
    }

    pub fn get(&self) -> Option<[u64; 2]> {
        let [count, timeout] = SETTINGS.map(|name| self.read(name)?.parse().ok());
        Some([count?, timeout?])
    }

    pub fn set(&self, values: [u64; 2]) -> io::Result<()> {
        SETTINGS.into_iter().zip(values).try_for_each(|(name, value)| {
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
