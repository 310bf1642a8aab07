//! Detecting that a window reduction was needless, from timestamps (the Eifel algorithm, RFC 3522)
//! or from D-SACK (RFC 3708).

use super::cubic::Cubic;
use crate::base::{
    sequence::{Sequence, Span, overlap},
    time::Instant,
};

/// The most separate spans that are followed. A recovery with more is not due to reordering.
const MAX_SPANS: usize = 64;

/// The state before a reduction, and the retransmissions that have been made since.
#[derive(Debug)]
pub struct Undo {
    pub saved: Cubic,
    /// When the first retransmission was sent, until the first ACK after it has been examined.
    first_retransmission: Option<Instant>,
    has_retransmitted: bool,
    /// The retransmitted data that is not known to have arrived twice. `None` once D-SACK can no
    /// longer prove that all retransmissions were needless.
    unexplained: Option<Vec<Span>>,
}

impl Undo {
    pub fn new(saved: Cubic) -> Self {
        let unexplained = Some(Vec::new());
        Self { saved, first_retransmission: None, has_retransmitted: false, unexplained }
    }

    pub fn on_retransmit(&mut self, now: Instant, span: &Span) {
        if !std::mem::replace(&mut self.has_retransmitted, true) {
            self.first_retransmission = Some(now);
        }
        // RFC 3708 §3: a D-SACK for data that was retransmitted twice proves nothing.
        self.unexplained
            .take_if(|all| all.len() >= MAX_SPANS || all.iter().any(|it| overlap(it, span)));
        if let Some(all) = &mut self.unexplained {
            match all.last_mut() {
                Some(last) if last.end == span.start => last.end = span.end,
                _ => all.push(span.clone()),
            }
        }
    }

    /// Takes a report that `span` has arrived twice.
    pub fn on_duplicate(&mut self, span: &Span) {
        if let Some(all) = &mut self.unexplained {
            let outside =
                |it: &Span| [it.start..it.end.min(span.start), it.start.max(span.end)..it.end];
            *all = all.iter().flat_map(outside).filter(|it| !it.is_empty()).collect();
        }
        self.unexplained.take_if(|all| all.len() > MAX_SPANS);
    }

    /// Takes an ACK that advances SND.UNA to `ack`, and was triggered by a segment that was sent
    /// before `echoed`. Returns whether that segment preceded the first retransmission, which was
    /// therefore needless (RFC 3522 §3.2).
    pub fn on_advance(&mut self, ack: Sequence, echoed: Option<Instant>) -> bool {
        let times = self.first_retransmission.take().zip(echoed);
        let was_needless = times.is_some_and(|(retransmitted, echoed)| echoed <= retransmitted);
        if was_needless {
            self.on_duplicate(&(0..ack));
        }
        was_needless
    }

    /// Whether no retransmission was needed.
    pub fn is_proven(&self) -> bool {
        self.unexplained.as_ref().is_some_and(Vec::is_empty)
    }
}
