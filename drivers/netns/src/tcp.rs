//! TCP transfers between namespaces.

use std::io::{Read, Write};
use std::net::{Ipv6Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::{panic, thread};

use anyhow::{Context, Result};
use rustix::net::sockopt::{Timeout, set_socket_timeout};

use crate::{Namespace, PATIENCE};

/// Returns bytes without a short period, so that a lost, duplicated or misplaced segment is
/// detected.
pub fn noise(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    for (chunk, index) in bytes.chunks_mut(8).zip(1u64..) {
        let word = index.wrapping_mul(0x9e37_79b9_7f4a_7c15).to_le_bytes();
        chunk.copy_from_slice(&word[..chunk.len()]);
    }
    bytes
}

/// Opens a connection from a namespace. All its calls have a timeout.
pub fn connect(from: &Namespace, to: (Ipv6Addr, u16)) -> Result<TcpStream> {
    let to = SocketAddr::from(to);
    let stream = from.enter(|| TcpStream::connect_timeout(&to, PATIENCE))?;
    with_time_limits(stream.with_context(|| format!("cannot connect to {to}"))?)
}

/// Opens a connection between two namespaces, and returns both of its ends.
pub fn connect_pair(from: &Namespace, to: (&Namespace, Ipv6Addr)) -> Result<[TcpStream; 2]> {
    let listener = to.0.enter(|| TcpListener::bind((to.1, 0)))??;
    let near = connect(from, (to.1, listener.local_addr()?.port()))?;
    set_socket_timeout(&listener, Timeout::Recv, Some(PATIENCE))?;
    Ok([near, with_time_limits(listener.accept()?.0)?])
}

/// Writes `data` to `sender` and shuts down its sending side, while reading `receiver` to its end.
/// Returns what was read. For an echo server, pass the same stream twice.
pub fn transfer(mut sender: &TcpStream, receiver: &TcpStream, data: &[u8]) -> Result<Vec<u8>> {
    thread::scope(|scope| {
        let sending = scope.spawn(move || {
            sender.write_all(data)?;
            sender.shutdown(Shutdown::Write)
        });
        // One extra byte is enough to detect excess data.
        let mut received = Vec::with_capacity(data.len() + 1);
        let read = receiver.take(data.len() as u64 + 1).read_to_end(&mut received);
        let sent = sending.join().unwrap_or_else(|why| panic::resume_unwind(why));
        read.and(sent).with_context(|| {
            format!("a transfer broke off after {} of {} bytes", received.len(), data.len())
        })?;
        Ok(received)
    })
}

fn with_time_limits(stream: TcpStream) -> Result<TcpStream> {
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.set_write_timeout(Some(PATIENCE))?;
    Ok(stream)
}
