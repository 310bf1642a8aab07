//! The options that a handshake negotiates.

use super::timestamps;
use crate::{
    base::segment::{Control, FIXED_HEADERS, Header, MIN_MTU, Timestamp},
    receiver::WINDOW_SCALE,
};

/// The peer's MSS if it names none (RFC 9293 §3.7.1).
const DEFAULT_MSS: u16 = MIN_MTU - FIXED_HEADERS;
/// A lower MSS is raised to this, which bounds the work for each byte.
pub const MIN_MSS: u16 = 48;
/// RFC 7323 §2.3.
pub const MAX_WINDOW_SCALE: u8 = 14;

/// The options that we offer, until the peer's SYN arrives; then those that both ends use.
#[derive(Debug, Clone, Copy)]
pub struct Options {
    /// The peer's MSS.
    pub mss: u16,
    /// The peer's window scale.
    pub window_scale: Option<u8>,
    pub sack: bool,
    pub timestamps: bool,
    pub ecn: bool,
}

impl Options {
    pub fn offer(ecn: bool) -> Self {
        Self { mss: DEFAULT_MSS, window_scale: Some(0), sack: true, timestamps: true, ecn }
    }

    /// Returns what results from this offer and the peer's SYN or SYN-ACK.
    pub fn negotiate(self, syn: &Header) -> Self {
        Self {
            mss: syn.mss.filter(|mss| *mss != 0).unwrap_or(DEFAULT_MSS).max(MIN_MSS),
            window_scale: syn.window_scale.map(|scale| scale.min(MAX_WINDOW_SCALE)),
            sack: syn.sack_permitted,
            timestamps: syn.timestamp.is_some(),
            // RFC 3168 §6.1.1: a SYN asks with ECE and CWR, and a SYN-ACK agrees with ECE alone.
            ecn: self.ecn && syn.ece && syn.cwr == syn.ack.is_none(),
        }
    }

    /// Returns our SYN, or our SYN-ACK if there is an `ack`.
    pub fn syn(&self, sequence: u32, ack: Option<u32>, mtu: u16, timestamp: Timestamp) -> Header {
        Header {
            ack,
            window: u16::MAX,
            ece: self.ecn,
            cwr: self.ecn && ack.is_none(),
            mss: Some(mtu.max(MIN_MTU) - FIXED_HEADERS),
            window_scale: self.window_scale.map(|_| WINDOW_SCALE),
            sack_permitted: self.sack,
            timestamp: self.timestamps.then_some(timestamp),
            ..Header::new(Control::Syn, sequence)
        }
    }

    /// Returns the data in a full segment on a path with this `mtu` (RFC 9293 §3.7.1).
    pub fn segment_size(&self, mtu: u16) -> u16 {
        let options = if self.timestamps { timestamps::OPTION_LENGTH } else { 0 };
        self.mss.min(mtu.max(MIN_MTU) - FIXED_HEADERS) - options
    }

    /// Returns the bytes that the Window field of a segment other than a SYN stands for.
    pub fn scale_window(&self, field: u16) -> u64 {
        u64::from(field) << self.window_scale.unwrap_or(0)
    }
}
