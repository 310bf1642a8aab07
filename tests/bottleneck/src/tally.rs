//! What the relay has seen of a TCP connection.

use std::{collections::BTreeMap, time::Duration};

use smoltcp::wire::TcpPacket;

/// The segments that one side has sent. The figures are meaningful for one connection of up to 4 GB.
#[derive(Debug, Clone, Default)]
pub struct Tally {
    /// The segments with data.
    pub segments: usize,
    /// Those that the relay has dropped.
    pub dropped: usize,
    /// Those that began with a byte of which an earlier copy was not dropped.
    pub needless: usize,
    /// The bytes of the other side's stream that this side has acknowledged.
    pub acknowledged: u32,
    /// The longest time by which the relay has delivered a frame later than the model asked.
    pub lateness: Duration,
    first_ack: Option<u32>,
    /// The start and the end of each segment that was not dropped.
    passed: BTreeMap<u32, u32>,
}

impl Tally {
    pub(crate) fn count(&mut self, segment: &TcpPacket<&[u8]>, passes: bool) {
        if segment.ack() && !segment.rst() {
            let ack = segment.ack_number().0 as u32;
            let offset = ack.wrapping_sub(*self.first_ack.get_or_insert(ack));
            self.acknowledged = self.acknowledged.max(offset);
        }
        let (start, length) = (segment.seq_number().0 as u32, segment.payload().len() as u32);
        if length > 0 {
            self.segments += 1;
            self.dropped += usize::from(!passes);
            let earlier = self.passed.range(..=start).next_back();
            self.needless += usize::from(earlier.is_some_and(|(_, end)| *end > start));
            self.passed.extend(passes.then(|| (start, start.saturating_add(length))));
        }
    }
}
