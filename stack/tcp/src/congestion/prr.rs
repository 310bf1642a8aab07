//! Proportional Rate Reduction (RFC 6937): spreading a window reduction over a round trip.

/// The progress of one reduction, in bytes.
#[derive(Debug, Clone, Copy)]
pub struct Prr {
    /// RecoverFS: the window when the reduction began.
    initial_window: u64,
    /// prr_delivered.
    delivered: u64,
    /// prr_out.
    sent: u64,
}

impl Prr {
    pub fn new(initial_window: u64) -> Self {
        Self { initial_window: initial_window.max(1), delivered: 0, sent: 0 }
    }

    pub fn on_send(&mut self, bytes: u64) {
        self.sent += bytes;
    }

    /// Returns sndcnt, in whole segments, for an ACK that reported `delivered` bytes.
    ///
    /// `is_safe` means that the ACK advanced SND.UNA and revealed no further loss. Only such an ACK
    /// uses the slow start reduction bound; the others use the conservative bound.
    pub fn on_ack(
        &mut self,
        delivered: u64,
        is_safe: bool,
        pipe: u64,
        threshold: u64,
        mss: u64,
    ) -> u64 {
        self.delivered += delivered;
        let count = if pipe > threshold {
            let due = self.delivered.saturating_mul(threshold).div_ceil(self.initial_window);
            due.saturating_sub(self.sent)
        } else {
            let conserved = self.delivered.saturating_sub(self.sent).max(delivered);
            (conserved + if is_safe { mss } else { 0 }).min(threshold - pipe)
        };
        // The first retransmission is never held back.
        count.max((self.sent == 0).into()).next_multiple_of(mss)
    }
}
