//! The framing of a tool's connection, in both directions, after its request.
//!
//! A frame is one byte for its type, four bytes for its length, and then data or a JSON message.

use std::io::{self, ErrorKind, PipeReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use serde::{Serialize, de::DeserializeOwned};

/// The maximum length of a frame's body.
pub const MAX_DATA: usize = 128 << 10;
const DATA: u8 = 0;
const MESSAGE: u8 = 1;

/// One frame, which holds raw data or a message of type `M`.
pub enum Frame<'a, M> {
    Data(&'a [u8]),
    Message(M),
}

impl<M: Serialize> Frame<'_, M> {
    pub fn encode(&self) -> io::Result<Vec<u8>> {
        let (kind, body) = match self {
            Frame::Data(data) => (DATA, *data),
            Frame::Message(message) => (MESSAGE, &*serde_json::to_vec(message)?),
        };
        Ok([&[kind][..], &(body.len() as u32).to_be_bytes(), body].concat())
    }
}

/// A framed connection. Any thread may send, and one thread receives. Nothing is buffered, so the
/// socket can be polled.
pub struct Channel {
    socket: UnixStream,
    sending: Mutex<()>,
}

impl Channel {
    pub fn new(socket: UnixStream) -> io::Result<Self> {
        socket.set_read_timeout(None)?;
        socket.set_write_timeout(None)?;
        Ok(Self { socket, sending: Mutex::new(()) })
    }

    pub fn socket(&self) -> &UnixStream {
        &self.socket
    }

    pub fn send(&self, message: impl Serialize) -> io::Result<()> {
        self.write(&Frame::Message(message).encode()?)
    }

    pub fn send_data(&self, data: &[u8]) -> io::Result<()> {
        self.write(&Frame::<()>::Data(data).encode()?)
    }

    fn write(&self, frame: &[u8]) -> io::Result<()> {
        let _lock = self.sending.lock();
        (&self.socket).write_all(frame)
    }

    pub fn receive<'a, M: DeserializeOwned>(
        &self,
        buffer: &'a mut Vec<u8>,
    ) -> io::Result<Frame<'a, M>> {
        let mut header = [0; 5];
        (&self.socket).read_exact(&mut header)?;
        let [kind, length @ ..] = header;
        let length = u32::from_be_bytes(length) as usize;
        if kind > MESSAGE || length > MAX_DATA {
            return Err(io::Error::new(
                ErrorKind::InvalidData,
                "a frame has an invalid type or length",
            ));
        }
        buffer.resize(length.max(buffer.len()), 0);
        let body = &mut buffer[..length];
        (&self.socket).read_exact(body)?;
        Ok(if kind == DATA {
            Frame::Data(body)
        } else {
            Frame::Message(serde_json::from_slice(body)?)
        })
    }

    /// Fails if the other side has closed the connection.
    pub fn check_open(&self) -> io::Result<()> {
        let mut waits = [PollFd::new(&self.socket, PollFlags::empty())];
        wait(&mut waits, Some(Duration::ZERO))?;
        if waits[0].revents().is_empty() { Ok(()) } else { Err(ErrorKind::BrokenPipe.into()) }
    }

    /// Runs `work`, and calls `interrupt` if the other side closes the connection meanwhile.
    pub fn watching<T>(
        &self,
        interrupt: impl FnOnce() + Send,
        work: impl FnOnce() -> io::Result<T>,
    ) -> io::Result<T> {
        let watch = |done: PipeReader| {
            // With no flags, only a hang-up ends the wait.
            let none = PollFlags::empty();
            let mut waits = [PollFd::new(&self.socket, none), PollFd::new(&done, none)];
            while wait(&mut waits, None).is_ok() && waits.iter().all(|it| it.revents().is_empty()) {
            }
            if waits[1].revents().is_empty() {
                interrupt();
            }
        };
        thread::scope(|scope| {
            let (done, _working) = io::pipe()?;
            thread::Builder::new().spawn_scoped(scope, || watch(done))?;
            work()
        })
    }
}

/// Waits until a descriptor is ready, `limit` has passed or a signal arrives.
pub fn wait(waits: &mut [PollFd], limit: Option<Duration>) -> io::Result<()> {
    let limit = limit.and_then(|limit| Timespec::try_from(limit).ok());
    match poll(waits, limit.as_ref()) {
        Ok(_) | Err(Errno::INTR) => Ok(()),
        Err(error) => Err(error.into()),
    }
}
