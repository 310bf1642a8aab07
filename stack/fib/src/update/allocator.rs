//! A best-fit allocator for runs of up to [`FANOUT`] cache lines. Free lines coalesce.

use crate::base::node::FANOUT;

/// The lines of a page: one for each bit of its bitmap.
const PAGE: usize = u64::BITS as usize;

struct Page {
    /// A bit for each free line.
    free: u64,
    /// The longest run of free lines, up to [`FANOUT`].
    longest_run: usize,
    /// The page's index in the list for `longest_run`.
    place: usize,
}

/// Hands out line numbers. It does not own the memory.
#[derive(Default)]
pub struct Allocator {
    pages: Vec<Page>,
    by_longest_run: [Vec<usize>; FANOUT + 1],
}

impl Allocator {
    /// The number of lines in the pages that have been used so far.
    pub fn extent(&self) -> usize {
        self.pages.len() * PAGE
    }

    /// Returns the first of `count` adjacent lines.
    pub fn allocate(&mut self, count: usize) -> usize {
        let fitting = self.by_longest_run[count..].iter().find_map(|pages| pages.last().copied());
        let page = fitting.unwrap_or_else(|| self.add_page());
        let free = self.pages[page].free;
        let first = (1..count).fold(free, |starts, _| starts & starts >> 1).trailing_zeros();
        self.set_free(page, free & !(((1 << count) - 1) << first));
        page * PAGE + first as usize
    }

    pub fn free(&mut self, first: usize, count: usize) {
        let (page, lines) = (first / PAGE, ((1 << count) - 1) << (first % PAGE));
        assert_eq!(self.pages[page].free & lines, 0, "a node was freed twice");
        self.set_free(page, self.pages[page].free | lines);
    }

    fn add_page(&mut self) -> usize {
        let (page, list) = (self.pages.len(), &mut self.by_longest_run[FANOUT]);
        self.pages.push(Page { free: u64::MAX, longest_run: FANOUT, place: list.len() });
        list.push(page);
        page
    }

    fn set_free(&mut self, page: usize, free: u64) {
        let (mut longest_run, mut starts) = (0, free);
        while starts != 0 && longest_run < FANOUT {
            (longest_run, starts) = (longest_run + 1, starts & starts >> 1);
        }
        let Page { longest_run: old_run, place, .. } = self.pages[page];
        let old_list = &mut self.by_longest_run[old_run];
        old_list.swap_remove(place);
        if let Some(&moved) = old_list.get(place) {
            self.pages[moved].place = place;
        }
        let list = &mut self.by_longest_run[longest_run];
        self.pages[page] = Page { free, longest_run, place: list.len() };
        list.push(page);
    }
}
