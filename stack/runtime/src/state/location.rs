//! Chooses the directory of a node's state file.

use std::{
    env,
    os::unix::ffi::OsStrExt,
    path::{self, Path, PathBuf},
};

use sha2::{Digest, Sha256};

use crate::config::Config;

/// What the default directory depends on.
#[derive(Default)]
pub(super) struct Environment {
    pub is_root: bool,
    /// The first directory of systemd's `StateDirectory=`.
    pub service: Option<PathBuf>,
    /// `XDG_STATE_HOME`, or its default.
    pub user: Option<PathBuf>,
}

impl Environment {
    pub fn read() -> Self {
        let path = |name| env::var_os(name).map(PathBuf::from).filter(|it| it.is_absolute());
        Self {
            is_root: rustix::process::geteuid().is_root(),
            service: path("STATE_DIRECTORY").and_then(|list| env::split_paths(&list).next()),
            user: path("XDG_STATE_HOME").or_else(|| Some(path("HOME")?.join(".local/state"))),
        }
    }
}

/// Returns the directory, unless the environment names none. Where all of a user's nodes keep their
/// state, each node gets a subdirectory.
pub(super) fn directory(config: &Config, environment: &Environment) -> Option<PathBuf> {
    if let Some(own) = config.state_dir.as_ref().or(environment.service.as_ref()) {
        return Some(path::absolute(own).unwrap_or_else(|_| own.clone()));
    }
    let shared = match environment.is_root {
        true => Path::new("/var/lib"),
        false => environment.user.as_ref()?,
    };
    Some(shared.join("sixhop").join(subdirectory(config)))
}

/// Names a node after its configuration file, so that it finds its state whatever has changed in that
/// file. A node without a file is named after its first device.
fn subdirectory(config: &Config) -> String {
    let file = config.file.as_deref().filter(|it| it.is_file()).and_then(resolve_parent);
    let source = file.or_else(|| Some(config.devices.first()?.device.clone().into()));
    let source = source.unwrap_or_default();
    let stem = source.file_stem().unwrap_or_default().to_string_lossy();
    let stem: String = stem.chars().filter(char::is_ascii_alphanumeric).take(32).collect();
    let hash = Sha256::digest(source.as_os_str().as_bytes());
    format!("{stem}-{:08x}", u32::from_be_bytes([hash[0], hash[1], hash[2], hash[3]]))
}

/// The file itself is not resolved, because it may be a link to the current one of several versions.
fn resolve_parent(file: &Path) -> Option<PathBuf> {
    Some(path::absolute(file).ok()?.parent()?.canonicalize().ok()?.join(file.file_name()?))
}
