//! A static B-tree of intervals, which a batch of keys descends together.

use std::hint::select_unpredictable;

use super::{BATCH, Intervals};

const FANOUT: usize = 8;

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

/// Maps 128-bit numbers to values, in logarithmic time and without a branch on the number.
pub(crate) struct Tree {
    levels: AnyLevels,
    /// The value of each key of the last level.
    values: Box<[u32]>,
}

/// The levels of a tree, with the narrowest keys that tell its intervals apart.
enum AnyLevels {
    /// Every interval starts below 2^64, as for ports.
    Low(Levels<u64>),
    /// Every interval starts at a multiple of 2^64, as for prefixes of up to 64 bits.
    High(Levels<u64>),
    Full(Levels<u128>),
}

/// The last level has the start of every interval, and each other level the first key of every node
/// of the next. A level is padded with copies of its last key.
struct Levels<K>(Box<[Box<[Node<K>]>]>);

#[repr(align(64))]
struct Node<K>([K; FANOUT]);

impl Tree {
    pub fn new(intervals: &Intervals) -> Self {
        let starts = || intervals.0.iter().map(|&(start, _)| start);
        let levels = if starts().all(|it| it >> 64 == 0) {
            AnyLevels::Low(Levels::new(starts().map(|it| it as u64).collect()))
        } else if starts().all(|it| it as u64 == 0) {
            AnyLevels::High(Levels::new(starts().map(|it| (it >> 64) as u64).collect()))
        } else {
            AnyLevels::Full(Levels::new(starts().collect()))
        };
        Self { levels, values: intervals.0.iter().map(|&(_, value)| value).collect() }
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

    /// Writes the value of each key to `found`.
    #[inline(always)]
    pub fn search(&self, keys: &[u128], found: &mut [u32]) {
        match &self.levels {
            AnyLevels::Low(it) => it.descend(keys, found, |key| key.try_into().unwrap_or(u64::MAX)),
            AnyLevels::High(it) => it.descend(keys, found, |key| (key >> 64) as u64),
            AnyLevels::Full(it) => it.descend(keys, found, |key| key),
        }
        let Some(last) = self.values.len().checked_sub(1) else { return };
        found.iter_mut().for_each(|it| *it = self.values[last.min(*it as usize)]);
    }
}

impl<K: Copy + Ord> Levels<K> {
    fn new(mut keys: Vec<K>) -> Self {
        let mut levels = Vec::new();
        loop {
            let node = |keys: &[K]| Node(std::array::from_fn(|it| keys[it.min(keys.len() - 1)]));
            levels.push(keys.chunks(FANOUT).map(node).collect());
            if keys.len() <= FANOUT {
                levels.reverse();
                return Self(levels.into());
            }
            keys = keys.into_iter().step_by(FANOUT).collect();
        }
    }

    /// Finds each key's position in the last level. The position may be in the padding.
    #[inline(always)]
    fn descend(&self, keys: &[u128], positions: &mut [u32], narrow: impl Fn(u128) -> K) {
        positions.fill(0);
        for level in &self.0 {
            let Some(last) = level.len().checked_sub(1) else { return };
            for (position, &key) in positions.iter_mut().zip(keys) {
                let (index, key) = (last.min(*position as usize), narrow(key));
                let node = &level[index].0;
                let mut child = select_unpredictable(node[4] <= key, 4, 0);
                child += select_unpredictable(node[child + 2] <= key, 2, 0);
                child += usize::from(node[child + 1] <= key);
                *position = (index * FANOUT + child) as u32;
            }
        }
    }
}
