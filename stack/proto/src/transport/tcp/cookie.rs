//! SYN cookies (RFC 4987 §3.6): handshakes that leave no state until the peer has completed them.
//!
//! Our first sequence number is then a keyed hash of the connection and the time, with the peer's
//! options in its lowest byte. smoltcp cannot be given a first number, so a connection that is made
//! from a cookie shifts its numbers on their way out and in.

use std::{
    hash::{BuildHasher, RandomState},
    time::Duration,
};

use smoltcp::wire::{TcpControl, TcpRepr, TcpSeqNumber as Sequence};

use super::{Tuple, flow::HEADERS, memory::WINDOW_SHIFT};
use crate::{base::time::Instant, wire::ipv6};

/// A cookie is good in the period in which it is made, and in the next.
const PERIOD: Duration = Duration::from_secs(32);
pub(super) const LIFETIME: Duration = PERIOD.saturating_mul(2);
/// The segment sizes that a cookie can hold. The peer's is rounded down to one of them.
const SEGMENT_SIZES: [u16; 8] = [48, 536, 1220, 1340, 1380, 1420, 1440, 8940];
const MAX_SHIFT: u8 = 14;
const NO_SHIFT: u8 = 15;

/// The key of a node's cookies.
#[derive(Default)]
pub(super) struct Cookies(RandomState);

impl Cookies {
    fn make(&self, now: Instant, tuple: &Tuple, theirs: Sequence, options: u8) -> Sequence {
        let period = (now - Instant::START).as_secs() / PERIOD.as_secs();
        let hash = self.0.hash_one((period, tuple, theirs.0, options));
        Sequence((hash as i32) << 8 | i32::from(options))
    }

    /// The answer to `syn` on a path with this `mtu`. It offers what a connection's own would.
    pub fn answer(
        &self,
        now: Instant,
        tuple: &Tuple,
        syn: &TcpRepr<'_>,
        mtu: u16,
    ) -> TcpRepr<'static> {
        let size = syn.max_seg_size.filter(|size| *size != 0).unwrap_or(ipv6::MIN_MTU - HEADERS);
        let size = SEGMENT_SIZES.iter().rposition(|it| *it <= size).unwrap_or(0) as u8;
        let shift = syn.window_scale.map_or(NO_SHIFT, |shift| shift.min(MAX_SHIFT));
        let options = size << 5 | shift << 1 | u8::from(syn.sack_permitted);
        TcpRepr {
            ack_number: Some(syn.seq_number + 1),
            window_len: u16::MAX,
            window_scale: syn.window_scale.map(|_| WINDOW_SHIFT),
            max_seg_size: Some(mtu.max(ipv6::MIN_MTU) - HEADERS),
            sack_permitted: syn.sack_permitted,
            ..tuple.segment(TcpControl::Syn, self.make(now, tuple, syn.seq_number, options))
        }
    }

    /// If `segment` acknowledges a cookie: that cookie, and the SYN that earned it.
    pub fn redeem(
        &self,
        now: Instant,
        tuple: &Tuple,
        segment: &TcpRepr<'_>,
    ) -> Option<(Sequence, TcpRepr<'static>)> {
        let (cookie, theirs) = (segment.ack_number? - 1, segment.seq_number - 1);
        let options = cookie.0 as u8;
        let before = Instant::START + (now - Instant::START).saturating_sub(PERIOD);
        let genuine = [now, before].map(|at| self.make(at, tuple, theirs, options));
        let syn = TcpRepr {
            src_port: segment.src_port,
            dst_port: segment.dst_port,
            window_len: segment.window_len,
            window_scale: Some(options >> 1 & NO_SHIFT).filter(|shift| *shift != NO_SHIFT),
            max_seg_size: Some(SEGMENT_SIZES[usize::from(options >> 5)]),
            sack_permitted: options & 1 != 0,
            ..tuple.segment(TcpControl::Syn, theirs)
        };
        let completes = !matches!(segment.control, TcpControl::Syn | TcpControl::Rst);
        (completes && genuine.contains(&cookie)).then_some((cookie, syn))
    }
}

/// What the sequence numbers on the wire exceed smoltcp's by.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Offset(i32);

impl Offset {
    pub fn between(inside: Sequence, on_the_wire: Sequence) -> Self {
        Self(on_the_wire.0.wrapping_sub(inside.0))
    }

    pub fn outward(self, number: Sequence) -> Sequence {
        Sequence(number.0.wrapping_add(self.0))
    }

    pub fn inward(self, number: Sequence) -> Sequence {
        Sequence(number.0.wrapping_sub(self.0))
    }

    /// A segment from the peer, with what it acknowledges in smoltcp's numbers.
    pub fn arriving<'a>(self, segment: &TcpRepr<'a>) -> TcpRepr<'a> {
        let edge = |edge: u32| edge.wrapping_sub(self.0 as u32);
        TcpRepr {
            ack_number: segment.ack_number.map(|ack| self.inward(ack)),
            sack_ranges: segment.sack_ranges.map(|it| it.map(|(from, to)| (edge(from), edge(to)))),
            ..*segment
        }
    }
}
