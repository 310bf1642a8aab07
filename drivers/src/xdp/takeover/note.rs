//! A file that tells the next run how a device was, in case this one is killed.

use std::fs::{self, DirBuilder};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::DirBuilderExt;
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;

use serde::Serialize;
use serde::de::DeserializeOwned;

/// It has no path for a user who has no runtime folder.
pub(super) struct Note(Option<PathBuf>);

impl Note {
    /// The note for a device of the calling thread's network namespace.
    pub fn of_device(index: u32) -> Self {
        Self(path(index))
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

/// The boot, the namespace and the index together are never used for a second device.
fn path(index: u32) -> Option<PathBuf> {
    let runtime: PathBuf = match rustix::process::geteuid().is_root() {
        true => "/run".into(),
        false => std::env::var_os("XDG_RUNTIME_DIR")?.into(),
    };
    let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
    let name = format!("device-{:.8}-{}-{index}.json", boot.trim(), namespace_cookie()?);
    Some(runtime.join("sixhop").join(name))
}

/// It is 0 for every namespace before Linux 5.14.
fn namespace_cookie() -> Option<u64> {
    let socket = UnixDatagram::unbound().ok()?;
    let (mut cookie, mut len) = (0u64, size_of::<u64>() as libc::socklen_t);
    let (socket, to) = (socket.as_raw_fd(), (&raw mut cookie).cast());
    // SAFETY: the kernel writes at most `len` bytes.
    unsafe { libc::getsockopt(socket, libc::SOL_SOCKET, libc::SO_NETNS_COOKIE, to, &raw mut len) };
    Some(cookie)
}
