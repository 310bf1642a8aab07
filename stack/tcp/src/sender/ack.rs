//! What an acknowledgment tells the sender: which data has arrived, which is lost, and how much
//! more may be sent.

use std::time::Duration;

use super::{Sender, newreno::DUPLICATE_THRESHOLD};
use crate::{
    base::{
        sequence::{Sequence, Span, length},
        time::Instant,
    },
    congestion::Growth,
};

/// The fields of an acceptable segment that concern the sender.
pub struct Ack {
    /// SEG.SEQ, or RCV.NXT if that is lower.
    pub sequence: Sequence,
    /// SEG.ACK.
    pub number: Sequence,
    /// SEG.WND, in bytes.
    pub window: u64,
    /// The SACK blocks. Absent ones are empty.
    pub blocks: [Span; 3],
    /// The clock tick that the timestamp echoes.
    pub echo: Option<std::ops::Range<Instant>>,
    pub ecn_echo: bool,
    /// Whether the segment has no data and no FIN.
    pub is_bare: bool,
}

impl Ack {
    /// Returns the first block if it reports a duplicate (RFC 2883 §5).
    fn dsack(&self) -> Option<&Span> {
        let [first, second, _] = &self.blocks;
        let is_in_second = second.start <= first.start && first.end <= second.end;
        (!first.is_empty() && (first.end <= self.number || is_in_second)).then_some(first)
    }

    /// Returns a time before which the segment that last advanced the peer's RCV.NXT was sent.
    fn echoed(&self) -> Option<Instant> {
        self.echo.as_ref().map(|tick| tick.end)
    }
}

/// The data that one ACK newly acknowledges.
#[derive(Default)]
struct Delivery {
    bytes: u64,
    has_retransmission: bool,
    /// The times since the first and the last of it were sent, apart from retransmissions.
    longest_rtt: Option<Duration>,
    shortest_rtt: Option<Duration>,
}

impl Sender {
    /// Processes an ACK (RFC 9293 §3.10.7.4, fifth step). Returns whether it advanced SND.UNA.
    pub fn on_ack(&mut self, now: Instant, ack: &Ack) -> bool {
        let acked = ack.number.saturating_sub(self.outstanding.start);
        let (old_edge, was_closed) = (self.window.edge, self.is_window_closed());
        if ack.number >= self.outstanding.start {
            self.window.update(ack.sequence, ack.number, ack.window, acked > 0);
        }
        let is_duplicate = ack.is_bare
            && ack.number == self.outstanding.start
            && ack.blocks[0].is_empty()
            && self.window.edge == old_edge;

        let mut delivery = self.take_delivered(now, ack);
        self.buffer.consume(self.buffer.len().min(acked as usize));
        self.outstanding.start += acked;
        self.measure_rtt(now, ack, &delivery, acked > 0);
        self.review_reductions(ack, acked > 0, is_duplicate);

        let found_loss = match self.newreno {
            Some(_) => self.count_duplicates(acked, is_duplicate, &mut delivery),
            None => self.detect_losses(now),
        };
        let began_recovery = self.begin_recovery();
        if ack.ecn_echo && self.congestion.on_ecn_echo(&self.outstanding) {
            self.statistics.ecn_reductions += 1;
        }
        if delivery.bytes > 0 || found_loss || began_recovery {
            self.update_window(
                now,
                delivery.bytes,
                delivery.shortest_rtt,
                acked > 0 && !found_loss,
            );
        }

        if self.is_window_closed() && !was_closed && self.queued() > 0 {
            // The peer has retracted its window, and discards what is in flight.
            self.scoreboard.mark_lost(self.outstanding.clone());
        }
        let has_reopened = was_closed && !self.is_window_closed();
        if acked > 0 || has_reopened {
            self.backoffs = 0;
            self.restart_timer(now);
        }
        if acked > 0 || delivery.bytes > 0 {
            if self.congestion.is_recovering() {
                self.tlp.forget_probe();
            }
            self.schedule_loss_probe(now);
        }
        acked > 0
    }

    /// Removes from the scoreboard what `ack` covers, in ascending order.
    fn take_delivered(&mut self, now: Instant, ack: &Ack) -> Delivery {
        let mut delivery = Delivery::default();
        self.deliver(now, &(self.outstanding.start..ack.number), ack.echoed(), &mut delivery);
        let mut blocks = ack.blocks.clone();
        blocks.sort_unstable_by_key(|block| block.start);
        for block in blocks.iter().filter(|block| !block.is_empty()) {
            let is_valid = block.start > ack.number && block.end <= self.outstanding.end;
            if is_valid && !self.scoreboard.is_full(&self.outstanding) {
                self.deliver(now, block, None, &mut delivery);
            }
        }
        self.congestion.mss = self.plpmtud.segment_size().into();
        delivery
    }

    fn deliver(
        &mut self,
        now: Instant,
        span: &Span,
        echoed: Option<Instant>,
        delivery: &mut Delivery,
    ) {
        while let Some(entry) = self.scoreboard.take_first(span) {
            delivery.bytes += length(&entry.span());
            delivery.has_retransmission |= entry.is_retransmission;
            if !entry.is_retransmission {
                delivery.longest_rtt.get_or_insert(now - entry.sent_at);
                delivery.shortest_rtt = Some(now - entry.sent_at);
            }
            self.rack.on_delivered(now, &entry, echoed, self.rtt.minimum());
            self.plpmtud.on_delivered(now, &entry.span());
        }
    }

    fn measure_rtt(&mut self, now: Instant, ack: &Ack, delivery: &Delivery, advanced: bool) {
        if let Some(sample) = delivery.shortest_rtt {
            self.rtt.update_minimum(now, sample);
        }
        // Karn's rule: only a timestamp can time a retransmission (RFC 6298 §3).
        let sample = match delivery.has_retransmission {
            false => delivery.longest_rtt,
            true => ack.echo.as_ref().filter(|_| advanced).map(|tick| now - tick.start),
        };
        if let Some(sample) = sample {
            self.rtt.update(sample);
        }
    }

    /// Ends the response to congestion if it is complete, and undoes it if it was needless.
    fn review_reductions(&mut self, ack: &Ack, advanced: bool, is_duplicate: bool) {
        let dsack = ack.dsack().filter(|span| span.end <= self.retransmitted_end);
        if dsack.is_some() {
            self.rack.on_dsack(&self.outstanding);
        }
        if self.tlp.on_ack(ack.number, dsack, ack.echoed(), is_duplicate) {
            self.congestion.on_repaired_loss(self.outstanding.end);
        }
        let advance = advanced.then(|| (ack.number, ack.echoed()));
        let timed_out = self.congestion.is_recovering_from_timeout();
        if self.congestion.try_undo(advance, dsack, self.scoreboard.bytes_lost() > 0) {
            self.statistics.undos += 1;
            self.lost_end = self.outstanding.start;
            // RACK marks again whatever is really lost. Segments that were too big stay lost.
            if self.scoreboard.bytes_lost() > 0 {
                let mss = self.mss();
                self.scoreboard.remark(|it| it.is_lost && u64::from(it.segment_size) > mss);
            }
            if !timed_out {
                self.rack.on_reordering();
            }
        }
        if self.congestion.finish_phase(self.outstanding.start) {
            self.rack.on_recovery_end();
        }
    }

    /// Runs RACK. Returns whether it found a loss that signals congestion.
    pub(super) fn detect_losses(&mut self, now: Instant) -> bool {
        let unacknowledged = self.scoreboard.bytes_in_flight() + self.scoreboard.bytes_lost();
        let sacked = length(&self.outstanding) - unacknowledged;
        let is_loss_likely =
            self.congestion.is_recovering() || sacked >= DUPLICATE_THRESHOLD * self.mss();
        let window = self.rack.reordering_window(&self.rtt, is_loss_likely);
        let lost;
        (lost, self.reorder_at) = self.rack.detect_losses(now, &mut self.scoreboard, window);
        lost.is_some_and(|lost| self.note_loss(now, &lost))
    }

    /// Records that `lost` has been marked. Returns whether that signals congestion.
    fn note_loss(&mut self, now: Instant, lost: &Span) -> bool {
        if self.plpmtud.on_loss(now, lost, self.probe_pause()) {
            // The black hole is confirmed, so the timeouts that revealed it were not congestion.
            if let Some(threshold) = self.plpmtud.take_prior_threshold() {
                self.congestion.restore_threshold(threshold);
            }
            return false;
        }
        self.lost_end = self.lost_end.max(lost.end);
        true
    }

    /// Stands in for RACK if the peer has no SACK. Returns whether it found a loss.
    fn count_duplicates(
        &mut self,
        acked: u64,
        is_duplicate: bool,
        delivery: &mut Delivery,
    ) -> bool {
        let (mss, is_recovering) = (self.mss(), self.congestion.is_recovering());
        let Some(newreno) = &mut self.newreno else { return false };
        if acked > 0 {
            delivery.bytes = newreno.on_advance(acked, mss, is_recovering);
        } else if is_duplicate {
            delivery.bytes = newreno.on_duplicate(mss, length(&self.outstanding));
        }
        let is_head_lost = match is_recovering {
            // RFC 6582 §3.2: a partial acknowledgment reveals the next hole.
            true => acked > 0 && !self.congestion.is_recovering_from_timeout(),
            false => newreno.bytes_beyond_hole() >= DUPLICATE_THRESHOLD * mss,
        };
        if is_head_lost {
            let head =
                self.outstanding.start..self.outstanding.end.min(self.outstanding.start + mss);
            self.lost_end = self.lost_end.max(head.end);
            self.scoreboard.mark_lost(head);
        }
        is_head_lost
    }

    /// Begins fast recovery if there is a loss that no recovery covers. Returns whether it did.
    pub(super) fn begin_recovery(&mut self) -> bool {
        let begins = self.lost_end > self.outstanding.start && !self.congestion.is_recovering();
        if begins {
            // Earlier retransmissions would be mistaken for originals that were only late.
            let can_undo = !self.scoreboard.entries().any(|entry| entry.is_retransmission);
            self.congestion.on_loss(self.outstanding.end, can_undo);
            self.statistics.fast_recoveries += 1;
            self.tlp.forget_probe();
        }
        begins
    }

    pub(super) fn update_window(
        &mut self,
        now: Instant,
        acked: u64,
        sample: Option<Duration>,
        is_safe: bool,
    ) {
        let (outstanding, smoothed_rtt) =
            (self.outstanding.clone(), self.rtt.smoothed().unwrap_or_default());
        let growth = Growth { now, acked, outstanding, sample, smoothed_rtt };
        self.congestion.on_ack(&growth, self.pipe(), is_safe);
    }
}
