//! Echo, discard and chargen (RFC 862, 863 and 864).

use smoltcp::socket::tcp::{Socket, State};

use crate::config::Services;

/// Characters in a line of chargen's pattern, before its CR LF.
const LINE: usize = 72;
/// The printable ASCII characters.
const ALPHABET: usize = 95;
const PERIOD: usize = ALPHABET * (LINE + 2);

/// One period of the pattern: each line starts one character after the line before it.
static PATTERN: [u8; PERIOD] = {
    let (mut pattern, mut at) = ([0; PERIOD], 0);
    while at < PERIOD {
        let (line, column) = (at / (LINE + 2), at % (LINE + 2));
        pattern[at] = match column {
            ..LINE => b' ' + ((line + column) % ALPHABET) as u8,
            LINE => b'\r',
            _ => b'\n',
        };
        at += 1;
    }
    pattern
};

/// One of the built-in test services.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Service {
    Echo,
    Discard,
    Chargen(Chargen),
}

impl Service {
    pub fn at(services: &Services, port: u16) -> Option<Self> {
        let all = [
            (services.echo, Self::Echo),
            (services.discard, Self::Discard),
            (services.chargen, Self::Chargen(Chargen::default())),
        ];
        all.into_iter().find(|(its_port, _)| *its_port == Some(port)).map(|(_, service)| service)
    }

    /// Moves a connection's data, queueing up to `room` bytes. Says whether it has no more to send.
    pub fn serve(&mut self, socket: &mut Socket<'_>, mut room: usize) -> bool {
        while room > 0 && socket.can_send() {
            let queued = match self {
                Self::Echo if socket.can_recv() => {
                    let mut chunk = [0; 16 * 1024];
                    let chunk = &mut chunk[..room.min(16 * 1024)];
                    let length = socket.recv_slice(chunk).unwrap_or(0);
                    socket.send_slice(&chunk[..length])
                }
                Self::Chargen(chargen) => socket.send(|buffer| {
                    let length = buffer.len().min(room);
                    chargen.fill(&mut buffer[..length]);
                    (length, length)
                }),
                Self::Echo | Self::Discard => break,
            };
            room -= queued.unwrap_or(room);
        }
        while *self != Self::Echo && socket.can_recv() {
            _ = socket.recv(|data| (data.len(), ()));
        }
        // Chargen goes on for a client that has only stopped sending.
        socket.state() == State::CloseWait
            && !socket.can_recv()
            && !matches!(self, Self::Chargen(_))
    }
}

/// A place in the pattern.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub(super) struct Chargen(usize);

impl Chargen {
    pub fn fill(&mut self, mut buffer: &mut [u8]) {
        while !buffer.is_empty() {
            let (part, rest) = buffer.split_at_mut(buffer.len().min(PERIOD - self.0));
            part.copy_from_slice(&PATTERN[self.0..][..part.len()]);
            self.0 = (self.0 + part.len()) % PERIOD;
            buffer = rest;
        }
    }
}
