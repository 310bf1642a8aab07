//! The address of a memif socket: a path, or a name in Linux's abstract namespace.

use std::fmt;
use std::path::PathBuf;

use rustix::io::Result;
use rustix::net::SocketAddrUnix;

/// Where a server listens and a client connects.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum SocketAddress {
    /// A socket file.
    Path(PathBuf),
    /// A name without a file, which is visible within one network namespace. VPP and sixhop's
    /// configuration write it as `@NAME`, and it is DPDK's default.
    Abstract(String),
}

impl SocketAddress {
    /// The length of the longest path or name: the size of `sun_path`, less one NUL byte.
    pub const MAX_LENGTH: usize = 107;

    pub(super) fn resolve(&self) -> Result<SocketAddrUnix> {
        match self {
            Self::Path(path) => SocketAddrUnix::new(path),
            Self::Abstract(name) => SocketAddrUnix::new_abstract_name(name.as_bytes()),
        }
    }
}

impl<P: Into<PathBuf>> From<P> for SocketAddress {
    fn from(path: P) -> Self {
        Self::Path(path.into())
    }
}

impl fmt::Display for SocketAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Path(path) => path.display().fmt(f),
            Self::Abstract(name) => write!(f, "@{name}"),
        }
    }
}
