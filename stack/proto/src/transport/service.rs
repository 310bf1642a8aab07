//! Echo, discard and chargen (RFC 862, 863 and 864).

use sixhop_tcp::Connection;

use crate::config::Services;

/// Characters in a line of chargen's pattern, before its CR LF.
const LINE: usize = 72;
/// The printable ASCII characters.
const ALPHABET: usize = 95;
const PERIOD: usize = ALPHABET * (LINE + 2);

/// The most that chargen queues in one run, which is more than a connection sends in one.
const MAX_GENERATED: usize = 512 << 10;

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

/// A built-in service, with the state that it keeps for one connection.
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

    /// Reads and writes a connection's data. Returns whether the service has no more to send.
    pub fn serve(&mut self, connection: &mut Connection) -> bool {
        match self {
            Self::Echo => echo(connection),
            Self::Discard => connection.consume(usize::MAX),
            Self::Chargen(chargen) => {
                connection.consume(usize::MAX);
                connection.write_with(MAX_GENERATED, |buffer| chargen.fill(buffer));
                // It goes on for a client that has only stopped sending.
                return false;
            }
        }
        connection.has_peer_finished() && connection.unread_len() == 0
    }
}

fn echo(connection: &mut Connection) {
    while connection.unread_len().min(connection.send_room()) > 0 {
        let mut chunk = [0; 16 << 10];
        let length = connection.unread()[0].len().min(chunk.len());
        chunk[..length].copy_from_slice(&connection.unread()[0][..length]);
        let written = connection.write(&chunk[..length]);
        connection.consume(written);
    }
}

/// A position in chargen's pattern.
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
