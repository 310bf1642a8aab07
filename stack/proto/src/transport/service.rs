//! Echo, discard and chargen (RFC 862, 863 and 864).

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
