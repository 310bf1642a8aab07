//! The file that records a device's original settings, in case this process is killed.

use std::fs::{self, DirBuilder, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};

use rustix::fs::{FlockOperation, flock};
use rustix::io::Errno;
use rustix::net::netdevice;
use serde::Serialize;
use serde::de::DeserializeOwned;

/// A device's state file, locked for as long as this value lives. The lock keeps a second process
/// away while the device's settings are being changed or restored and no XDP program is attached.
///
/// A user without a runtime directory gets no file.
pub(super) struct StateFile(Result<(PathBuf, File), String>);

impl StateFile {
    /// Locks the state file of a device in the calling thread's network namespace, and removes the
    /// files that no process can need any more. Fails with EBUSY if another process has the lock.
    pub fn lock(index: u32) -> io::Result<Self> {
        let Some(directory) = runtime_directory() else {
            return Ok(Self(Err("XDG_RUNTIME_DIR is not set".into())));
        };
        let socket = UnixDatagram::unbound()?;
        let namespace = Namespace::of(&socket);
        let is_gone = |index| netdevice::index_to_name(&socket, index) == Err(Errno::NODEV);
        namespace.remove_stale_files(&directory, is_gone);
        let path = directory.join(namespace.file_name(index));
        let created = DirBuilder::new().recursive(true).mode(0o700).create(&directory);
        match created.and_then(|()| open_locked(&path)) {
            Ok(file) => Ok(Self(Ok((path, file)))),
            Err(error) if error.kind() == io::ErrorKind::ResourceBusy => Err(error),
            Err(error) => Ok(Self(Err(format!("{}: {error}", path.display())))),
        }
    }

    /// Returns what a killed process left in the file.
    pub fn read<T: DeserializeOwned>(&self) -> Option<T> {
        let (path, _) = self.0.as_ref().ok()?;
        let parsed = serde_json::from_slice(&fs::read(path).ok().filter(|it| !it.is_empty())?);
        parsed.inspect_err(|error| tracing::warn!("ignoring {}: {error}", path.display())).ok()
    }

    /// Replaces the file atomically, without releasing the lock.
    pub fn write(&mut self, contents: &impl Serialize) -> io::Result<()> {
        let (path, file) = self.0.as_mut().map_err(|cause| io::Error::other(cause.clone()))?;
        let draft_path = path.with_extension("new");
        let draft = open_locked(&draft_path)?;
        fs::write(&draft_path, serde_json::to_vec(contents)?)?;
        fs::rename(draft_path, path)?;
        *file = draft;
        Ok(())
    }

    /// Marks the file as no longer needed, so that it is removed with the lock.
    pub fn clear(&self) {
        if let Ok((_, file)) = &self.0 {
            let _ = file.set_len(0);
        }
    }
}

impl Drop for StateFile {
    fn drop(&mut self) {
        if let Ok((path, file)) = &self.0
            && file.metadata().is_ok_and(|it| it.len() == 0)
        {
            let _ = fs::remove_file(path);
        }
    }
}

fn open_locked(path: &Path) -> io::Result<File> {
    let file = File::options().write(true).create(true).truncate(false).mode(0o600).open(path)?;
    let is_locked_by_another =
        flock(&file, FlockOperation::NonBlockingLockExclusive) == Err(Errno::WOULDBLOCK);
    // The previous holder may have replaced or removed the file after we opened it.
    if is_locked_by_another || file.metadata()?.nlink() == 0 {
        return Err(Errno::BUSY.into());
    }
    Ok(file)
}

fn runtime_directory() -> Option<PathBuf> {
    let runtime: PathBuf = match rustix::process::geteuid().is_root() {
        true => "/run".into(),
        false => std::env::var_os("XDG_RUNTIME_DIR")?.into(),
    };
    Some(runtime.join("sixhop"))
}

/// The identity of a network namespace. Together with an index, it identifies one device for ever.
struct Namespace {
    boot: String,
    /// Unique among live namespaces, but soon reused.
    inode: String,
    /// Never reused. Before Linux 5.14 it is always 0.
    cookie: String,
}

impl Namespace {
    /// Returns the namespace of the calling thread, which must have created `socket`.
    fn of(socket: &UnixDatagram) -> Self {
        let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
        let inode = fs::metadata("/proc/thread-self/ns/net").map_or(0, |it| it.ino());
        let (mut cookie, mut len) = (0u64, size_of::<u64>() as libc::socklen_t);
        let (socket, to) = (socket.as_raw_fd(), (&raw mut cookie).cast());
        // SAFETY: the kernel writes at most `len` bytes.
        unsafe {
            libc::getsockopt(socket, libc::SOL_SOCKET, libc::SO_NETNS_COOKIE, to, &raw mut len)
        };
        Self { boot: format!("{boot:.8}"), inode: inode.to_string(), cookie: cookie.to_string() }
    }

    fn file_name(&self, index: u32) -> String {
        format!("device-{}-{}-{}-{index}.json", self.boot, self.inode, self.cookie)
    }

    /// Removes the files of earlier boots, of namespaces whose inode this one has reused, and of its
    /// own devices that are gone. Nothing is known here of any other namespace.
    fn remove_stale_files(&self, directory: &Path, is_gone: impl Fn(u32) -> bool) {
        for path in fs::read_dir(directory).into_iter().flatten().flatten().map(|it| it.path()) {
            let name = path.file_stem().unwrap_or_default().to_string_lossy();
            let ["device", boot, inode, cookie, index] = Vec::from_iter(name.split('-'))[..] else {
                continue;
            };
            let has_ended = cookie != self.cookie || index.parse().is_ok_and(&is_gone);
            if boot != self.boot || (inode == self.inode && has_ended) {
                let _ = fs::remove_file(&path);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_files_of_devices_that_are_surely_gone_are_removed() {
        let namespace = |boot: &str, inode: &str, cookie: &str| Namespace {
            boot: boot.into(),
            inode: inode.into(),
            cookie: cookie.into(),
        };
        let (directory, here) = (tempfile::tempdir().unwrap(), namespace("now", "7", "70"));
        let files = [
            (here.file_name(1), true),
            (here.file_name(2), false),
            (namespace("now", "8", "80").file_name(2), true),
            (namespace("now", "7", "60").file_name(1), false),
            (namespace("once", "8", "80").file_name(1), false),
            ("sixhop.sock".into(), true),
        ];
        files.iter().for_each(|(name, _)| fs::write(directory.path().join(name), "").unwrap());
        here.remove_stale_files(directory.path(), |index| index == 2);
        for (name, stays) in files {
            assert_eq!(directory.path().join(&name).exists(), stays, "{name}");
        }
    }
}
