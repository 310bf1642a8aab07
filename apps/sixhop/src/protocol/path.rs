//! The location of the control socket.

use std::fs::{self, DirBuilder};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::{env, fmt};

use anyhow::{Context, Result, ensure};
use rustix::net::SocketAddrUnix;
use rustix::process::geteuid;

use crate::output::failure::usage_error;

/// The path of the control socket.
#[derive(Debug, Clone)]
pub struct SocketPath {
    path: PathBuf,
    is_default: bool,
}

impl SocketPath {
    /// Uses the path that the user chose, or else the default.
    pub fn new(chosen: Option<PathBuf>) -> Self {
        let is_default = chosen.is_none();
        Self { path: chosen.unwrap_or_else(|| default_directory().join("sixhop.sock")), is_default }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn address(&self) -> Result<SocketAddrUnix> {
        SocketAddrUnix::new(&self.path).map_err(|_| {
            usage_error(format!("{self} is too long for a socket: give --socket at most 107 bytes"))
        })
    }

    /// Creates the socket's directory with mode 0700, unless it exists.
    pub fn make_directory(&self) -> Result<&Path> {
        let parent = self.path.parent().filter(|directory| !directory.as_os_str().is_empty());
        let directory = parent.unwrap_or(Path::new("."));
        let name = directory.display();
        DirBuilder::new().recursive(true).mode(0o700).create(directory).with_context(|| {
            format!("cannot create {name} for the control socket (choose another with --socket)")
        })?;
        // Whoever can write to the directory can replace the socket. Only the default is checked.
        if self.is_default {
            let found = fs::metadata(directory)?;
            ensure!(
                found.uid() == geteuid().as_raw() && found.mode() & 0o022 == 0,
                "another user can write to {name}: choose a safe control socket with --socket"
            );
        }
        Ok(directory)
    }
}

impl fmt::Display for SocketPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.path.display().fmt(f)
    }
}

fn default_directory() -> PathBuf {
    let user = geteuid();
    if user.is_root() {
        return "/run/sixhop".into();
    }
    let runtime = env::var_os("XDG_RUNTIME_DIR").map(PathBuf::from);
    let runtime = runtime.filter(|directory| directory.is_absolute());
    runtime.unwrap_or_else(|| env::temp_dir().join(format!("sixhop-{}", user.as_raw())))
}
