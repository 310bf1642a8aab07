//! A kernel TCP connection that any thread can reset.

use std::{
    io::{self, ErrorKind, Read, Write},
    net::{Shutdown, TcpStream},
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    time::Duration,
};

use rustix::{
    io::Errno,
    net::{RecvFlags, recv, sockopt},
};

use crate::base::deadline::Deadline;

/// How long a client has to read a final message. RFC 1928 §6 allows ten seconds.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);
/// How often a call that cannot be interrupted checks whether the connection was aborted.
pub const CHECK_INTERVAL: Duration = Duration::from_millis(250);
/// The idle time after which keep-alive probes are sent, on both sides of a relay.
pub const KEEP_ALIVE: Duration = Duration::from_secs(60);

/// A kernel TCP connection. It ends with a reset unless [`Self::finish`] is called, even if the
/// process is killed, so that the peer cannot mistake a truncated stream for a complete one.
pub struct KernelStream {
    pub socket: TcpStream,
    aborted: AtomicBool,
    write_closed: AtomicBool,
}

impl KernelStream {
    pub fn new(socket: TcpStream) -> io::Result<Self> {
        sockopt::set_socket_linger(&socket, Some(Duration::ZERO))?;
        sockopt::set_socket_keepalive(&socket, true)?;
        sockopt::set_tcp_keepidle(&socket, KEEP_ALIVE)?;
        socket.set_nodelay(true)?;
        socket.set_write_timeout(Some(CHECK_INTERVAL))?;
        Ok(Self { socket, aborted: false.into(), write_closed: false.into() })
    }

    /// Makes all further reads and writes fail. The reset is sent when the stream is dropped.
    pub fn abort(&self) {
        self.aborted.store(true, SeqCst);
        // This wakes a blocked reader and sends nothing. Waking a writer in the same way would send
        // a FIN.
        _ = self.socket.shutdown(Shutdown::Read);
    }

    pub fn check(&self) -> io::Result<()> {
        if self.aborted.load(SeqCst) { Err(ErrorKind::ConnectionAborted.into()) } else { Ok(()) }
    }

    /// Like [`Self::check`], but also fails if the peer has closed its side. It consumes no data.
    pub fn check_open(&self) -> io::Result<()> {
        self.check()?;
        match recv(&self.socket, &mut [0], RecvFlags::PEEK | RecvFlags::DONTWAIT) {
            Ok((0, _)) => Err(ErrorKind::UnexpectedEof.into()),
            Ok(_) | Err(Errno::AGAIN) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    /// Writes once, and fails with `WouldBlock` if the socket accepts nothing for
    /// [`CHECK_INTERVAL`].
    pub fn write_briefly(&self, bytes: &[u8]) -> io::Result<usize> {
        self.check()?;
        (&self.socket).write(bytes)
    }

    pub fn close_write(&self) -> io::Result<()> {
        self.check()?;
        self.write_closed.store(true, SeqCst);
        self.socket.shutdown(Shutdown::Write)
    }

    /// Returns a reader whose reads all share one deadline.
    pub fn within(&self, limit: Duration) -> impl Read {
        Deadline::after(limit).reader(self, |stream, left| stream.socket.set_read_timeout(left))
    }

    /// Closes the connection so that the peer receives all data, even if it is still sending.
    pub fn hang_up(&self) -> io::Result<()> {
        self.close_write()?;
        // Closing with unread data would send a reset, which can overtake the final message.
        _ = io::copy(&mut self.within(CLOSE_TIMEOUT), &mut io::sink());
        self.finish()
    }

    /// Lets the kernel deliver what was written after the stream is dropped.
    pub fn finish(&self) -> io::Result<()> {
        Ok(sockopt::set_socket_linger(&self.socket, None)?)
    }
}

impl Read for &KernelStream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = (&self.socket).read(buffer)?;
        self.check()?;
        // The kernel reports a reset only once. If the writer got that error, the reader sees a
        // normal end of file.
        if length == 0 && self.socket.peer_addr().is_err() && !self.write_closed.load(SeqCst) {
            return Err(ErrorKind::ConnectionReset.into());
        }
        Ok(length)
    }
}

impl Write for &KernelStream {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        loop {
            match self.write_briefly(bytes) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                result => return result,
            }
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
