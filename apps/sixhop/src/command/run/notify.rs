//! Reports the node's state to a service manager, as `sd_notify(3)` does.

use std::ffi::OsStr;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;
use std::{env, io};

use tracing::warn;

/// A manager that does not read must not keep the node from stopping.
const TIME_LIMIT: Duration = Duration::from_secs(5);

/// Reports that the node is ready. `status` is one line for `systemctl status`.
pub fn ready(status: &str) {
    notify(&format!("READY=1\nSTATUS={status}\n"));
}

/// Reports that the node has begun to stop.
pub fn stopping() {
    notify("STOPPING=1\nSTATUS=restoring the devices\n");
}

fn notify(message: &str) {
    let Some(socket) = env::var_os("NOTIFY_SOCKET").filter(|it| !it.is_empty()) else { return };
    if let Err(error) = send(&socket, message) {
        warn!("cannot notify the service manager at {socket:?}: {error}");
    }
}

fn send(socket: &OsStr, message: &str) -> io::Result<()> {
    let address = match socket.as_bytes() {
        [b'@', name @ ..] => SocketAddr::from_abstract_name(name)?,
        _ => SocketAddr::from_pathname(socket)?,
    };
    let sender = UnixDatagram::unbound()?;
    sender.set_write_timeout(Some(TIME_LIMIT))?;
    sender.send_to_addr(message.as_bytes(), &address).map(drop)
}
