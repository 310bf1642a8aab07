//! Maps addresses and other wide numbers to values.

use super::{BATCH, Intervals, MISS, eytzinger::Eytzinger};

/// The value of a high half within which an interval starts.
const SPLIT: u32 = MISS - 1;

/// The keys of a batch, and the values that were found for them.
pub(crate) struct Keys {
    pub keys: [u128; BATCH],
    pub values: [u32; BATCH],
}

impl Default for Keys {
    fn default() -> Self {
        Self { keys: [0; BATCH], values: [0; BATCH] }
    }
}

/// Maps 128-bit numbers to values in logarithmic time.
pub(crate) struct Tree(Searches);

enum Searches {
    /// Every interval starts below 2^64, as for ports.
    Low(Eytzinger<u64>),
    /// Most addresses are decided by their first 64 bits. Those whose high half is [`SPLIT`] go on
    /// to a search of the intervals within such halves.
    High { high: Eytzinger<u64>, split: Eytzinger<u128> },
}

impl Tree {
    pub fn new(Intervals(intervals): &Intervals) -> Self {
        if intervals.iter().all(|it| it.0 >> 64 == 0) {
            let low: Vec<_> =
                intervals.iter().map(|&(start, value)| (start as u64, value)).collect();
            return Self(Searches::Low(Eytzinger::new(&low)));
        }
        let (mut high, mut split) = (Vec::<(u64, u32)>::new(), Vec::new());
        let mut current = MISS;
        for group in intervals.chunk_by(|a, b| a.0 >> 64 == b.0 >> 64) {
            let half = (group[0].0 >> 64) as u64;
            let (last_start, last_value) = group[group.len() - 1];
            high.pop_if(|it| it.0 == half);
            if last_start as u64 == 0 {
                high.push((half, last_value));
            } else {
                split.extend((group[0].0 as u64 != 0).then_some((u128::from(half) << 64, current)));
                split.extend(group);
                high.push((half, SPLIT));
                high.extend(half.checked_add(1).map(|next| (next, last_value)));
            }
            current = last_value;
        }
        split.extend(split.is_empty().then_some((0, MISS)));
        Self(Searches::High { high: Eytzinger::new(&high), split: Eytzinger::new(&split) })
    }

    /// Finds the values of the first `count` keys.
    pub fn look_up(&self, batch: &mut Keys, count: usize) {
        self.search(&batch.keys[..count], &mut batch.values[..count]);
    }

    pub fn get(&self, key: u128) -> u32 {
        let mut value = [0];
        self.search(&[key], &mut value);
        value[0]
    }

    /// Writes the value of each of at most [`BATCH`] keys to `found`.
    pub fn search(&self, keys: &[u128], found: &mut [u32]) {
        let (high, split) = match &self.0 {
            Searches::Low(low) => {
                return low.search(keys, found, |key| key.try_into().unwrap_or(u64::MAX));
            }
            Searches::High { high, split } => (high, split),
        };
        high.search(keys, found, |key| (key >> 64) as u64);
        if !found.iter().fold(false, |any, &it| any | (it == SPLIT)) {
            return;
        }
        let (mut places, mut values, mut count) = ([0; BATCH], [0; BATCH], 0);
        for (place, &value) in found.iter().enumerate() {
            places[count % BATCH] = place as u8;
            count += usize::from(value == SPLIT);
        }
        split.search(&places[..count], &mut values[..count], |it| keys[usize::from(it)]);
        for (&place, value) in places[..count].iter().zip(values) {
            found[usize::from(place)] = value;
        }
    }
}
