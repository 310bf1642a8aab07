//! A lookup in constant time for fields of up to 17 bits.

use super::Intervals;

const WORD_BITS: usize = u64::BITS as usize;
/// The highest start of an interval that a table can hold. It covers the length of any packet.
const MAX_START: u128 = 1 << 17;

/// Maps small numbers to values. A bitmap marks the start of each interval, so a number's interval
/// is found by counting bits. The table of a port takes at most 12 kB besides its values.
pub(crate) struct Table {
    /// The last word has no bit, and also serves all higher numbers.
    words: Box<[Word]>,
    values: Box<[u16]>,
}

#[derive(Clone, Copy, Default)]
#[repr(C, packed(4))]
struct Word {
    /// The starts among 64 numbers, of which the lowest is the highest bit.
    starts: u64,
    /// The number of starts in earlier words.
    earlier: u32,
}

impl Table {
    /// Returns a table in which `u32::MAX` has the value 0, unless the intervals do not fit in one.
    pub fn new(Intervals(intervals): &Intervals) -> Option<Self> {
        let last_start = intervals.last().map(|it| it.0).filter(|&it| it <= MAX_START)?;
        // Each number is stored one place higher, which leaves place 0 for `u32::MAX`.
        let mut words = vec![Word::default(); (last_start as usize + 1) / WORD_BITS + 2];
        let mut values = vec![0];
        for &(start, value) in intervals {
            let place = start as usize + 1;
            words[place / WORD_BITS].starts |= 1 << (!place % WORD_BITS);
            values.push(value.try_into().ok()?);
        }
        for index in 1..words.len() {
            words[index].earlier = words[index - 1].earlier + words[index - 1].starts.count_ones();
        }
        Some(Self { words: words.into(), values: values.into() })
    }

    /// Replaces each number with its value.
    #[inline(always)]
    pub fn replace(&self, numbers: &mut [u32]) {
        for number in numbers {
            *number = self.get(*number);
        }
    }

    #[inline(always)]
    pub fn get(&self, number: u32) -> u32 {
        let place = number.wrapping_add(1) as usize;
        let word = self.words[(place / WORD_BITS).min(self.words.len() - 1)];
        let interval = word.earlier + (word.starts >> (!place % WORD_BITS)).count_ones();
        self.values[interval as usize].into()
    }
}
