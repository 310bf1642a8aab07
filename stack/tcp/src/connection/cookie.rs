//! SYN cookies (RFC 4987 §3.6): handshakes that leave no state until the peer completes them.
//!
//! The cookie is our initial sequence number. Its low byte holds the peer's MSS, window scale and
//! SACK permission, and the rest is a keyed hash. The low bit of our timestamp holds ECN.

use std::{hash::BuildHasher, time::Duration};

use super::{
    options::{MIN_MSS, Options},
    secret::Secret,
    timestamps::Timestamps,
};
use crate::base::{
    segment::{Control, Header},
    time::Instant,
};

/// A cookie is valid in the period in which it was made, and in the next.
const PERIOD: Duration = Duration::from_secs(32);
/// The longest time for which a SYN cookie is valid.
pub const COOKIE_LIFETIME: Duration = PERIOD.saturating_mul(2);
/// The values that a cookie can hold. The peer's MSS is rounded down to one of them.
const MSS_VALUES: [u16; 8] = [MIN_MSS, 536, 1220, 1340, 1380, 1420, 1440, 8940];
const NO_WINDOW_SCALE: u8 = 0xf;

/// A SYN cookie that a peer has returned, and that has been verified.
#[derive(Debug, Clone, Copy)]
pub struct Cookie {
    pub(super) our_sequence: u32,
    pub(super) peer_sequence: u32,
    pub(super) options: Options,
}

fn period(now: Instant) -> u64 {
    now.0 / PERIOD.as_nanos() as u64
}

fn sign(secret: &Secret, period: u64, peer_sequence: u32, encoded: u8) -> u32 {
    (secret.hash_one((period, peer_sequence, encoded)) as u32) << 8 | u32::from(encoded)
}

impl Cookie {
    /// Returns the SYN-ACK that answers `syn` with a cookie. `secret` is that of the endpoints.
    pub fn answer(now: Instant, secret: &Secret, syn: &Header, mtu: u16) -> Header {
        let options = Options::offer(syn.timestamp.is_some()).negotiate(syn);
        let mss = MSS_VALUES.iter().rposition(|value| *value <= options.mss).unwrap_or(0) as u8;
        let scale = options.window_scale.unwrap_or(NO_WINDOW_SCALE);
        let cookie =
            sign(secret, period(now), syn.sequence, mss << 5 | scale << 1 | u8::from(options.sack));

        let mut timestamp = Timestamps::new(secret.timestamp_offset()).option(now);
        timestamp.tsecr = syn.timestamp.map_or(0, |theirs| theirs.tsval);
        // Rounding down keeps the connection's later timestamps from failing PAWS.
        timestamp.tsval =
            timestamp.tsval.wrapping_sub((timestamp.tsval ^ u32::from(options.ecn)) & 1);
        options.syn(cookie, Some(syn.sequence.wrapping_add(1)), mtu, timestamp)
    }

    /// Returns the cookie that `header` acknowledges, if it is genuine and has not expired.
    pub fn verify(now: Instant, secret: &Secret, header: &Header) -> Option<Self> {
        let (our_sequence, peer_sequence) =
            (header.ack?.wrapping_sub(1), header.sequence.wrapping_sub(1));
        let encoded = our_sequence as u8;
        let is_genuine = [period(now), period(now).saturating_sub(1)]
            .iter()
            .any(|period| sign(secret, *period, peer_sequence, encoded) == our_sequence);
        let options = Options {
            mss: MSS_VALUES[usize::from(encoded >> 5)],
            window_scale: Some(encoded >> 1 & 0xf).filter(|scale| *scale != NO_WINDOW_SCALE),
            sack: encoded & 1 != 0,
            timestamps: header.timestamp.is_some(),
            ecn: header.timestamp.is_some_and(|timestamp| timestamp.tsecr & 1 != 0),
        };
        let completes = !matches!(header.control, Control::Syn | Control::Rst);
        (is_genuine && completes).then_some(Self { our_sequence, peer_sequence, options })
    }
}
