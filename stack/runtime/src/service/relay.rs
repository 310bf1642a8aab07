//! Relays data between a connection of the node and a connection of the kernel.

use std::{
    io::{self, ErrorKind, Read, Write},
    net::Shutdown,
    thread,
    time::Duration,
};

use crossbeam_channel::{Receiver, bounded};

use super::kernel_stream::{KEEP_ALIVE, KernelStream};
use crate::socket::TcpStream;

/// A connection's buffers start small, and grow when a read fills them.
const FIRST_BUFFER: usize = 4 << 10;
const LARGEST_BUFFER: usize = 256 << 10;
const WATCH_INTERVAL: Duration = Duration::from_secs(1);

/// Copies data in both directions until both have ended. A half-close is passed on, and any failure
/// resets both connections.
pub fn relay(stack: TcpStream, kernel: &KernelStream) -> io::Result<()> {
    let abort = |_: &io::Error| {
        kernel.abort();
        stack.abort();
    };
    // Nothing is sent on these channels: each sender is dropped when its direction has ended.
    let ((inward_open, inward_end), (outward_open, outward_end)) = (bounded(0), bounded(0));
    let inward = || {
        copy(&stack, |bytes| kernel.write_briefly(bytes), || stack.engine().check())
            .inspect_err(abort)?;
        // Errors are ignored here and below, because the other direction detects a failed
        // connection.
        _ = kernel.close_write();
        drop(inward_open);
        if fails_before(&outward_end, || stack.shutdown(Shutdown::Read).is_err()) {
            _ = kernel.socket.shutdown(Shutdown::Read);
        }
        Ok(())
    };
    let outward = || {
        let check = || kernel.socket.take_error()?.map_or(Ok(()), Err);
        copy(kernel, |bytes| write_briefly(&stack, bytes), check).inspect_err(abort)?;
        _ = stack.shutdown(Shutdown::Write);
        drop(outward_open);
        if fails_before(&inward_end, || !matches!(kernel.socket.take_error(), Ok(None))) {
            _ = stack.shutdown(Shutdown::Read);
        }
        io::Result::Ok(())
    };
    let both_ways = thread::scope(|scope| {
        stack.set_nodelay(true)?;
        stack.set_write_timeout(Some(WATCH_INTERVAL))?;
        stack.set_keepalive(Some(KEEP_ALIVE))?;
        let inward = thread::Builder::new().spawn_scoped(scope, inward)?;
        outward()?;
        inward.join().unwrap_or_else(|_| Err(ErrorKind::Other.into()))
    });
    both_ways.inspect_err(abort)?;
    kernel.check()?;
    kernel.finish()?;
    stack.set_write_timeout(None)?;
    stack.close()
}

/// Monitors a side that has sent all its data and is therefore no longer read. Returns true if that
/// side fails before the other direction ends. The caller then ends the other direction without a
/// reset, which would discard data in flight.
fn fails_before(other_end: &Receiver<()>, has_failed: impl Fn() -> bool) -> bool {
    while other_end.recv_timeout(WATCH_INTERVAL).is_err_and(|error| error.is_timeout()) {
        if has_failed() {
            return true;
        }
    }
    false
}

/// Copies until `from` ends. `write` must time out regularly, so that a failure of the source is
/// detected even while the destination accepts no data.
fn copy(
    mut from: impl Read,
    write: impl Fn(&[u8]) -> io::Result<usize>,
    check_source: impl Fn() -> io::Result<()>,
) -> io::Result<()> {
    let mut buffer = vec![0; FIRST_BUFFER];
    loop {
        let length = match from.read(&mut buffer) {
            Ok(0) => return Ok(()),
            Err(error) if error.kind() == ErrorKind::Interrupted => continue,
            result => result?,
        };
        let mut rest = &buffer[..length];
        while !rest.is_empty() {
            match write(rest) {
                Ok(written) => rest = &rest[written..],
                Err(error)
                    if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
                {
                    check_source()?
                }
                Err(error) => return Err(error),
            }
        }
        if length == buffer.len() {
            buffer.resize(LARGEST_BUFFER.min(4 * length), 0);
        }
    }
}

/// Writes once. An expired write timeout is returned as `WouldBlock`, to distinguish it from a
/// connection that has timed out.
fn write_briefly(mut stack: &TcpStream, bytes: &[u8]) -> io::Result<usize> {
    stack.write(bytes).map_err(|error| match error.kind() {
        ErrorKind::TimedOut if stack.engine().check().is_ok() => ErrorKind::WouldBlock.into(),
        _ => error,
    })
}
