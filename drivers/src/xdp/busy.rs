//! Waiting for another process to release a device.

use std::io;
use std::time::{Duration, Instant};

use crate::Error;

/// How long a process that has just ended may take to release a device.
const RELEASE_TIME: Duration = Duration::from_secs(5);

/// What can keep us from using a device.
pub(super) mod holder {
    pub const PROGRAM: &str =
        "another program has attached XDP to it (see `ip link` and `ss --xdp`)";
    pub const SOCKET: &str = "another program has an AF_XDP socket on it (see `ss --xdp -p`)";
}

/// Repeats `attempt` while the device is busy, because the kernel frees the queue of a closed socket
/// asynchronously. Returns the attempt's result, or an error that names `holder` after a timeout.
pub(super) fn when_released<T>(
    device: &str,
    holder: &'static str,
    mut attempt: impl FnMut() -> io::Result<T>,
) -> Result<io::Result<T>, Error> {
    let deadline = Instant::now() + RELEASE_TIME;
    loop {
        match attempt() {
            Err(error) if matches!(error.raw_os_error(), Some(libc::EBUSY | libc::EEXIST)) => {
                if Instant::now() >= deadline {
                    return Err(Error::Busy { device: device.into(), holder });
                }
                std::thread::sleep(Duration::from_millis(10));
            }
            result => return Ok(result),
        }
    }
}
