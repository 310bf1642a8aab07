//! A kernel TCP connection that is reset unless it ends normally.

use std::{io, time::Duration};

use rustix::net::sockopt;
use tokio::{io::Interest, net::TcpStream, time::timeout};

/// How long a client has to read a final message. RFC 1928 §6 allows ten seconds.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);
/// The idle time after which keep-alive probes are sent, on both sides of a relay.
pub const KEEP_ALIVE: Duration = Duration::from_secs(60);

/// A kernel TCP connection. It ends with a reset unless [`Self::finish`] is called, even if the
/// process is killed, so that the peer cannot mistake a truncated stream for a complete one.
pub struct KernelStream {
    pub socket: TcpStream,
}

impl KernelStream {
    pub fn new(socket: TcpStream) -> io::Result<Self> {
        sockopt::set_socket_linger(&socket, Some(Duration::ZERO))?;
        sockopt::set_socket_keepalive(&socket, true)?;
        sockopt::set_tcp_keepidle(&socket, KEEP_ALIVE)?;
        socket.set_nodelay(true)?;
        Ok(Self { socket })
    }

    /// Waits for data, and returns up to `limit` bytes. They are empty at the end of the stream.
    /// No buffer is allocated while it waits.
    pub async fn read(&self, limit: usize) -> io::Result<Vec<u8>> {
        let read = || {
            let mut data = Vec::with_capacity(limit);
            rustix::io::read(&self.socket, rustix::buffer::spare_capacity(&mut data))?;
            Ok(data)
        };
        self.socket.async_io(Interest::READABLE, read).await
    }

    pub async fn write_all(&self, mut data: &[u8]) -> io::Result<()> {
        while !data.is_empty() {
            self.socket.writable().await?;
            match self.socket.try_write(data) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                written => data = &data[written?..],
            }
        }
        Ok(())
    }

    /// Reads and discards data until the stream ends.
    pub async fn discard(&self) -> io::Result<()> {
        while !self.read(4096).await?.is_empty() {
            tokio::task::coop::consume_budget().await;
        }
        Ok(())
    }

    /// Waits until the connection fails.
    pub async fn failure(&self) -> io::Error {
        let error = self.socket.ready(Interest::ERROR).await.err();
        error.unwrap_or_else(|| io::ErrorKind::ConnectionReset.into())
    }

    pub fn close_write(&self) -> io::Result<()> {
        Ok(rustix::net::shutdown(&self.socket, rustix::net::Shutdown::Write)?)
    }

    /// Closes the connection so that the peer receives all data, even if it is still sending.
    pub async fn hang_up(&self) -> io::Result<()> {
        self.close_write()?;
        // Closing with unread data would send a reset, which can overtake the final message.
        _ = timeout(CLOSE_TIMEOUT, self.discard()).await;
        self.finish()
    }

    /// Lets the kernel deliver what was written after the stream is dropped.
    pub fn finish(&self) -> io::Result<()> {
        Ok(sockopt::set_socket_linger(&self.socket, None)?)
    }
}
