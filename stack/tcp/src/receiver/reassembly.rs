//! The record of which out-of-order data has arrived.
//!
//! One of smoltcp's assemblers records at most 32 separate spans, and a large window can have
//! hundreds of holes. So each 64 kB page of the sequence space has an assembler of its own. That
//! is enough for any pattern of full-sized segments, and bounds what tiny segments can cost.

use std::collections::BTreeMap;

use smoltcp::storage::Assembler;

use crate::base::sequence::{Sequence, Span};

const PAGE: u64 = 64 << 10;

/// The spans that have arrived beyond RCV.NXT.
#[derive(Default)]
pub struct Reassembly {
    /// By the first sequence number of each page.
    pages: BTreeMap<Sequence, Box<Assembler>>,
    /// The end of the highest span.
    end: Sequence,
}

fn page_of(sequence: Sequence) -> Sequence {
    sequence / PAGE * PAGE
}

impl Reassembly {
    /// Returns the end of the highest span, if there is one.
    pub fn end(&self) -> Option<Sequence> {
        (!self.pages.is_empty()).then_some(self.end)
    }

    /// Records `span`. A part that would give its page too many holes is left out.
    pub fn insert(&mut self, span: &Span) {
        for page in (page_of(span.start)..span.end).step_by(PAGE as usize) {
            let (start, end) = (span.start.max(page), span.end.min(page + PAGE));
            let assembler = self.pages.entry(page).or_insert_with(|| Box::new(Assembler::new()));
            if assembler.add((start - page) as usize, (end - start) as usize).is_ok() {
                self.end = self.end.max(end);
            }
        }
    }

    fn find_in_page(&self, sequence: Sequence) -> Option<Span> {
        let page = page_of(sequence);
        let mut spans = self.pages.get(&page)?.iter_data();
        let (start, end) = spans.find(|(_, end)| page + *end as u64 > sequence)?;
        Some(page + start as u64..page + end as u64).filter(|span| span.start <= sequence)
    }

    /// Returns the whole contiguous span that contains `sequence`.
    pub fn find(&self, sequence: Sequence) -> Option<Span> {
        let mut span = self.find_in_page(sequence)?;
        while let Some(before) = self.find_in_page(span.start - 1) {
            span.start = before.start;
        }
        while let Some(after) = self.find_in_page(span.end) {
            span.end = after.end;
        }
        Some(span)
    }

    /// Takes the news that everything before `next` has arrived. Returns the new RCV.NXT, which is
    /// later if recorded data follows without a hole.
    pub fn advance(&mut self, next: Sequence) -> Sequence {
        if self.pages.is_empty() {
            return next;
        }
        let next = self.find(next).map_or(next, |span| span.end);
        if next >= self.end {
            self.pages.clear();
        }
        while let Some(page) = self.pages.first_entry().filter(|it| it.key() + PAGE <= next) {
            page.remove();
        }
        next
    }
}
