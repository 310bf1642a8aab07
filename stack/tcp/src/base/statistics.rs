//! Counts of the events that an operator wants to see.

/// What a connection has done since its statistics were last taken.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Statistics {
    /// Segments that were retransmitted, including SYNs.
    pub retransmitted_segments: u32,
    /// Times that fast recovery began.
    pub fast_recoveries: u32,
    /// Retransmission timeouts.
    pub timeouts: u32,
    /// Tail loss probes that were sent.
    pub loss_probes: u32,
    /// Window reductions that proved needless and were undone.
    pub undos: u32,
    /// Window reductions in response to ECN-Echo.
    pub ecn_reductions: u32,
    /// Times that the segment size was lowered because of a suspected PMTU black hole.
    pub black_holes: u32,
    /// Challenge ACKs that were sent (RFC 5961).
    pub challenge_acks: u32,
    /// Segments that PAWS rejected.
    pub paws_rejections: u32,
    /// Segments that were not stored whole because the [`Budget`](crate::Budget) was exhausted.
    pub buffers_full: u32,
}
