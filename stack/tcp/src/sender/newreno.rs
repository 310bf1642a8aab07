//! Loss detection for a peer without SACK, by counting duplicate ACKs (RFC 5681 §3.2, RFC 6582).

/// DupThresh: the number of segments that must arrive after a hole before it counts as a loss.
pub const DUPLICATE_THRESHOLD: u64 = 3;

/// An estimate of the data that has arrived beyond a hole.
#[derive(Debug, Default)]
pub struct NewReno {
    /// One segment for each duplicate ACK.
    bytes_beyond_hole: u64,
}

impl NewReno {
    pub fn bytes_beyond_hole(&self) -> u64 {
        self.bytes_beyond_hole
    }

    /// Counts a duplicate ACK. Returns the bytes that it is taken to have delivered.
    pub fn on_duplicate(&mut self, mss: u64, outstanding: u64) -> u64 {
        let delivered = mss.min(outstanding.saturating_sub(mss + self.bytes_beyond_hole));
        self.bytes_beyond_hole += delivered;
        delivered
    }

    /// Takes an ACK of `acked` new bytes. Returns those that duplicate ACKs have not counted.
    pub fn on_advance(&mut self, acked: u64, mss: u64, is_recovering: bool) -> u64 {
        let counted = self.bytes_beyond_hole.min(acked.saturating_sub(mss));
        self.bytes_beyond_hole = if is_recovering { self.bytes_beyond_hole - counted } else { 0 };
        acked - counted
    }
}
