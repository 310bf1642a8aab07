//! A binary search that several keys make together, without a branch on the keys.

#![allow(unsafe_code)]

/// The keys that descend together, so that their loads overlap.
const LANES: usize = 8;

/// Sorted intervals as a perfect binary tree in an array. The root is node 1, and the children of
/// node `n` are `2n` for the higher keys and `2n + 1` for the lower ones.
pub(super) struct Eytzinger<K> {
    /// The start of an interval in each node. The length is a power of two.
    nodes: Box<[K]>,
    /// The value of each interval, from the last to the first. The length is that of `nodes`.
    values: Box<[u32]>,
}

pub(super) trait Key: Copy {
    /// Returns the child of `node` that `self` belongs to.
    ///
    /// # Safety
    ///
    /// `node` must be below the length of `nodes`.
    unsafe fn descend(self, nodes: &[Self], node: usize) -> usize;
}

impl<K: Key> Eytzinger<K> {
    /// Takes the sorted starts of the intervals with their values. The first start is ignored.
    pub fn new(intervals: &[(K, u32)]) -> Self {
        let length = intervals.len().next_power_of_two();
        let interval = |index: usize| intervals[index.min(intervals.len() - 1)];
        let start = |node: usize| {
            let level = node.max(1).ilog2();
            let rank = (2 * node.max(1) + 1 - (2 << level)) * (length >> (level + 1));
            interval(length - rank).0
        };
        let values = (0..length).rev().map(|it| interval(it).1).collect();
        Self { nodes: (0..length).map(start).collect(), values }
    }

    /// Writes the value of each key to `found`.
    #[inline(always)]
    pub fn search<T: Copy>(&self, keys: &[T], found: &mut [u32], key_of: impl Fn(T) -> K + Copy) {
        let ((groups, rest), (found, found_rest)) = (keys.as_chunks(), found.as_chunks_mut());
        self.search_groups::<T, LANES>(groups, found, key_of);
        self.search_groups::<T, 1>(rest.as_chunks().0, found_rest.as_chunks_mut().0, key_of);
    }

    #[inline(always)]
    fn search_groups<T: Copy, const N: usize>(
        &self,
        groups: &[[T; N]],
        found: &mut [[u32; N]],
        key_of: impl Fn(T) -> K,
    ) {
        let (tree, values) = (&*self.nodes, &*self.values);
        for (group, found) in groups.iter().zip(found) {
            let keys: [K; N] = std::array::from_fn(|lane| key_of(group[lane]));
            let mut nodes = [1; N];
            for _ in 0..tree.len().trailing_zeros() {
                for lane in 0..N {
                    // SAFETY: after `n` steps a node is below 2^(n + 1), and so before the last
                    // step it is below the length.
                    nodes[lane] = unsafe { keys[lane].descend(tree, nodes[lane]) };
                }
            }
            for lane in 0..N {
                found[lane] = values[nodes[lane] - tree.len()];
            }
        }
    }
}

// The steps are in assembly because the compiler does not add with carry here, which makes the
// search twice as slow.
impl Key for u64 {
    #[inline(always)]
    unsafe fn descend(self, nodes: &[Self], mut node: usize) -> usize {
        debug_assert!(node < nodes.len());
        #[cfg(target_arch = "x86_64")]
        // SAFETY: this reads only `nodes[node]`.
        unsafe {
            std::arch::asm!(
                "cmp {key}, [{nodes} + 8 * {node}]",
                "adc {node}, {node}",
                key = in(reg) self, nodes = in(reg) nodes.as_ptr(), node = inout(reg) node,
                options(pure, readonly, nostack),
            );
        }
        #[cfg(not(target_arch = "x86_64"))]
        {
            node = 2 * node + usize::from(self < nodes[node]);
        }
        node
    }
}

impl Key for u128 {
    #[inline(always)]
    unsafe fn descend(self, nodes: &[Self], mut node: usize) -> usize {
        debug_assert!(node < nodes.len());
        #[cfg(target_arch = "x86_64")]
        // SAFETY: this reads only the two halves of `nodes[node]`.
        unsafe {
            std::arch::asm!(
                "add {node}, {node}",
                "cmp {low}, [{nodes} + 8 * {node}]",
                "sbb {high}, [{nodes} + 8 * {node} + 8]",
                "adc {node}, 0",
                low = in(reg) self as u64, high = inout(reg) (self >> 64) as u64 => _,
                nodes = in(reg) nodes.as_ptr(), node = inout(reg) node,
                options(pure, readonly, nostack),
            );
        }
        #[cfg(not(target_arch = "x86_64"))]
        {
            node = 2 * node + usize::from(self < nodes[node]);
        }
        node
    }
}
