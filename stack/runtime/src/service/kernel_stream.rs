//! A connection on the machine's own stack, which any thread can reset.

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

/// For a client to take a last message. RFC 1928 §6 allows ten seconds.
const PARTING_LIMIT: Duration = Duration::from_secs(2);
/// How often a wait that nothing can interrupt checks whether it is still wanted.
pub const CHECK_INTERVAL: Duration = Duration::from_millis(250);
/// The silence after which a peer is probed, on either side.
pub const KEEP_ALIVE: Duration = Duration::from_secs(60);

/// Unless [`Self::finish`] is called it ends in a reset, even if the process is killed: a stream
/// that was cut short must not look whole.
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

    /// Fails every read and write. The reset leaves when the stream is dropped.
    pub fn abort(&self) {
        self.aborted.store(true, SeqCst);
        // This wakes a reader and sends nothing. Waking a writer so would send a FIN.
        _ = self.socket.shutdown(Shutdown::Read);
    }

    pub fn check(&self) -> io::Result<()> {
        if self.aborted.load(SeqCst) { Err(ErrorKind::ConnectionAborted.into()) } else { Ok(()) }
    }

    /// Fails also if the peer has closed its side, and reads nothing.
    pub fn check_open(&self) -> io::Result<()> {
        self.check()?;
        match recv(&self.socket, &mut [0], RecvFlags::PEEK | RecvFlags::DONTWAIT) {
            Ok((0, _)) => Err(ErrorKind::UnexpectedEof.into()),
            Ok(_) | Err(Errno::AGAIN) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    /// Fails with `WouldBlock` if nothing is taken for a while.
    pub fn write_briefly(&self, bytes: &[u8]) -> io::Result<usize> {
        self.check()?;
        (&self.socket).write(bytes)
    }

    pub fn close_write(&self) -> io::Result<()> {
        self.check()?;
        self.write_closed.store(true, SeqCst);
        self.socket.shutdown(Shutdown::Write)
    }

    /// Reads that share one time limit.
    pub fn within(&self, limit: Duration) -> impl Read {
        Deadline::after(limit).reader(self, |stream, left| stream.socket.set_read_timeout(left))
    }

    /// Ends the connection so that the peer gets what was written, whatever it still sends.
    pub fn hang_up(&self) -> io::Result<()> {
        self.close_write()?;
        // Closing with bytes unread would send a reset, which may overtake the message.
        _ = io::copy(&mut self.within(PARTING_LIMIT), &mut io::sink());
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
        // The kernel tells of a reset once. If the writer was told, the reader sees a plain end.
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
