//! A file that tells the next run how a device was, in case this one is killed.

use std::fs::{self, DirBuilder};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};

use rustix::io::Errno;
use rustix::net::netdevice;
use serde::Serialize;
use serde::de::DeserializeOwned;

/// It has no path for a user who has no runtime folder.
pub(super) struct Note(Option<PathBuf>);

impl Note {
    /// The note for a device of the calling thread's network namespace. Notes that no run can have a
    /// use for any more are removed.
    pub fn of_device(index: u32) -> Self {
        let Some((folder, socket)) = folder().zip(UnixDatagram::unbound().ok()) else {
            return Self(None);
        };
        let home = Home::of(&socket);
        home.sweep(&folder, |index| netdevice::index_to_name(&socket, index) == Err(Errno::NODEV));
        Self(Some(folder.join(home.file_name(index))))
    }

    pub fn read<T: DeserializeOwned>(&self) -> Option<T> {
        let path = self.0.as_ref()?;
        let parsed = serde_json::from_slice(&fs::read(path).ok()?);
        parsed.inspect_err(|error| tracing::warn!("ignoring {}: {error}", path.display())).ok()
    }

    pub fn write(&self, contents: &impl Serialize) -> io::Result<()> {
        let path = self.0.as_ref().ok_or_else(|| io::Error::other("XDG_RUNTIME_DIR is not set"))?;
        if let Some(folder) = path.parent() {
            DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        }
        let draft = path.with_extension("new");
        fs::write(&draft, serde_json::to_vec(contents)?)?;
        fs::rename(draft, path)
    }

    pub fn remove(&self) {
        if let Some(path) = &self.0 {
            let _ = fs::remove_file(path);
        }
    }
}

fn folder() -> Option<PathBuf> {
    let runtime: PathBuf = match rustix::process::geteuid().is_root() {
        true => "/run".into(),
        false => std::env::var_os("XDG_RUNTIME_DIR")?.into(),
    };
    Some(runtime.join("sixhop"))
}

/// A network namespace. Together with an index, this never stands for a second device.
struct Home {
    boot: String,
    /// No two live namespaces have the same, but it is soon used again.
    inode: String,
    /// It is never used again. Before Linux 5.14 it is always 0.
    cookie: String,
}

impl Home {
    /// That of the calling thread, which has made `socket`.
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

    /// Removes the notes of earlier boots, of namespaces whose place this one has taken, and of its
    /// own devices that are gone. Nothing is known here of any other namespace.
    fn sweep(&self, folder: &Path, is_gone: impl Fn(u32) -> bool) {
        for path in fs::read_dir(folder).into_iter().flatten().flatten().map(|it| it.path()) {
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
    fn only_the_notes_of_devices_that_are_surely_gone_are_removed() {
        let home = |boot: &str, inode: &str, cookie: &str| Home {
            boot: boot.into(),
            inode: inode.into(),
            cookie: cookie.into(),
        };
        let (folder, here) = (tempfile::tempdir().unwrap(), home("now", "7", "70"));
        let files = [
            (here.file_name(1), true),
            (here.file_name(2), false),
            (home("now", "8", "80").file_name(2), true),
            (home("now", "7", "60").file_name(1), false),
            (home("once", "8", "80").file_name(1), false),
            ("sixhop.sock".into(), true),
        ];
        files.iter().for_each(|(name, _)| fs::write(folder.path().join(name), "").unwrap());
        here.sweep(folder.path(), |index| index == 2);
        for (name, stays) in files {
            assert_eq!(folder.path().join(&name).exists(), stays, "{name}");
        }
    }
}
