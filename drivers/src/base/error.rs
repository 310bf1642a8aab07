//! Errors that say why a device could not be used, and what to do next.

use std::io;

/// A failure to open or to change a device.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each message explains its fields")]
pub enum Error {
    #[error(
        "{device:?} is not a valid device name: use 1 to 15 bytes, without spaces, '/', ':' or '%'"
    )]
    Name { device: String },

    #[error(
        "there is no device {device}: see `ip link` for the names, or make one with \
         `sudo ip link add {device} type veth peer name veth-peer`"
    )]
    Missing { device: String },

    #[error("{device}: not permitted to {action}: run as root, or {fix}")]
    Denied { device: String, action: &'static str, fix: String },

    #[error("{device} is in use: {holder}. Stop that program, or choose another device")]
    Busy { device: String, holder: &'static str },

    #[error(
        "{device}: an MTU of {mtu} is too large, the largest here is {largest} ({limit}): \
         configure a smaller one, or run `sudo ip link set {device} mtu {largest}`"
    )]
    Mtu { device: String, mtu: u32, largest: u32, limit: &'static str },

    #[error("{device}: {reason}")]
    Unsuitable { device: String, reason: String },

    #[error("{device}: cannot {action}: {cause}")]
    Io { device: String, action: &'static str, cause: io::Error },

    #[error("cannot allocate frame buffers: {0}")]
    Memory(io::Error),
}

impl Error {
    pub(crate) fn no_port(device: &str, worker: usize) -> Self {
        let reason = format!("it has no port left for worker {worker}");
        Self::Unsuitable { device: device.into(), reason }
    }
}

/// Turns a failed system call into an [`Error`] that names the device and the step.
pub(crate) trait Context<T> {
    /// A permission error suggests granting the capabilities of AF_XDP.
    fn context(self, device: &str, action: &'static str) -> Result<T, Error>
    where
        Self: Sized,
    {
        self.context_or(device, action, grant_capabilities)
    }

    /// A permission error suggests what `fix` returns.
    fn context_or(
        self,
        device: &str,
        action: &'static str,
        fix: impl FnOnce() -> String,
    ) -> Result<T, Error>;
}

impl<T, E: Into<io::Error>> Context<T> for Result<T, E> {
    fn context_or(
        self,
        device: &str,
        action: &'static str,
        fix: impl FnOnce() -> String,
    ) -> Result<T, Error> {
        self.map_err(|cause| {
            let (device, cause) = (device.to_owned(), cause.into());
            match cause.raw_os_error() {
                Some(libc::EPERM | libc::EACCES) => Error::Denied { device, action, fix: fix() },
                Some(libc::ENODEV) => Error::Missing { device },
                _ => Error::Io { device, action, cause },
            }
        })
    }
}

pub(crate) fn grant_capabilities() -> String {
    grant("cap_net_admin,cap_net_raw,cap_bpf,cap_ipc_lock")
}

pub(crate) fn grant(capabilities: &str) -> String {
    let program = std::env::current_exe().unwrap_or_else(|_| "sixhop".into());
    format!("grant the capabilities with `sudo setcap {capabilities}+ep {}`", program.display())
}

/// Returns the error of the system call behind an error of xsk-rs.
#[cfg(feature = "xdp")]
pub(crate) fn os_cause(error: &dyn std::error::Error) -> io::Error {
    let cause = error.source().and_then(|source| source.downcast_ref::<io::Error>());
    match cause.and_then(io::Error::raw_os_error) {
        Some(code) => io::Error::from_raw_os_error(code),
        None => io::Error::other(error.to_string()),
    }
}
