//! The UDP header (RFC 768).

use super::u16_at;
use crate::base::DropReason;

/// The length of the header.
pub const HEADER: usize = 8;

/// A datagram.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Datagram<'a> {
    pub source_port: u16,
    pub destination_port: u16,
    pub payload: &'a [u8],
}

impl<'a> Datagram<'a> {
    /// Checks the lengths, and that there is a checksum as IPv6 requires (RFC 8200 §8.1).
    pub fn parse(message: &'a [u8]) -> Result<Self, DropReason> {
        let header = message.get(..HEADER).ok_or(DropReason::BadSegment)?;
        let payload = message.get(HEADER..u16_at(header, 4).into());
        if u16_at(header, 6) == 0 {
            return Err(DropReason::BadChecksum);
        }
        Ok(Self {
            source_port: u16_at(header, 0),
            destination_port: u16_at(header, 2),
            payload: payload.ok_or(DropReason::BadSegment)?,
        })
    }

    /// The datagram, with no checksum yet.
    pub fn emit(&self) -> Vec<u8> {
        let length = (HEADER + self.payload.len()) as u16;
        let header = [self.source_port, self.destination_port, length, 0].map(u16::to_be_bytes);
        [header.as_flattened(), self.payload].concat()
    }
}
