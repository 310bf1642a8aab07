//! The peer's receive window (RFC 9293 §3.8.6).

use crate::base::sequence::Sequence;

/// The window that the peer has offered.
#[derive(Debug, Default)]
pub struct SendWindow {
    /// SND.UNA + SND.WND.
    pub edge: Sequence,
    /// MAX.SND.WND (RFC 5961 §5.2).
    pub largest: u64,
    /// SND.WL1.
    updated_by: Sequence,
}

impl SendWindow {
    /// Takes the window of a segment whose acknowledgment is not old, unless the segment has been
    /// overtaken (RFC 9293 §3.10.7.4). `advances` means that it acknowledges new data.
    pub fn update(&mut self, sequence: Sequence, ack: Sequence, window: u64, advances: bool) {
        // Of two segments with the same numbers, the one with the larger window is the later one,
        // unless the peer has closed its window.
        let is_later = sequence == self.updated_by && (ack + window > self.edge || window == 0);
        if advances || sequence > self.updated_by || is_later {
            (self.edge, self.updated_by) = (ack + window, sequence);
            self.largest = self.largest.max(window);
        }
    }
}
