//! The SACK blocks that a receiver reports (RFC 2018), and D-SACK (RFC 2883).

use crate::base::sequence::{Sequence, Span, overlap};

/// Three blocks fit beside a timestamp.
const BLOCKS: usize = 3;

/// What the next acknowledgment will report.
#[derive(Default)]
pub struct SackBlocks {
    /// The spans that changed last, the most recent first (RFC 2018 §4).
    recent: Vec<Span>,
    /// Data that has arrived twice. It is reported once.
    duplicate: Option<Span>,
}

impl SackBlocks {
    /// Takes the contiguous span that contains the latest out-of-order segment.
    pub fn on_out_of_order(&mut self, span: Span) {
        self.recent.retain(|known| !overlap(known, &span));
        self.recent.truncate(BLOCKS - 1);
        self.recent.insert(0, span);
    }

    pub fn on_duplicate(&mut self, span: Span) {
        self.duplicate = Some(span);
    }

    /// Forgets the spans that the cumulative acknowledgment `next` covers.
    pub fn on_advance(&mut self, next: Sequence) {
        self.recent.retain(|span| span.end > next);
    }

    pub fn is_empty(&self) -> bool {
        self.recent.is_empty() && self.duplicate.is_none()
    }

    /// Returns the blocks for an acknowledgment. A D-SACK block comes first (RFC 2883 §4).
    pub fn take(&mut self) -> [Option<(u32, u32)>; BLOCKS] {
        let mut spans = self.duplicate.take().into_iter().chain(self.recent.iter().cloned());
        std::array::from_fn(|_| spans.next().map(|span| (span.start as u32, span.end as u32)))
    }
}
