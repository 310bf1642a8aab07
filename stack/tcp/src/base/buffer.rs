//! A ring buffer that is allocated on first use and doubles when it is too small.

use std::{sync::Arc, time::Duration};

use smoltcp::storage::RingBuffer;

use super::budget::Budget;

/// The largest capacity. It fills a path of 1 Gbit/s and 100 ms.
const MAX_CAPACITY: usize = 16 << 20;
/// The capacity that a buffer may have even when the budget is exhausted.
const GUARANTEED_CAPACITY: usize = 16 << 10;
const MIN_CAPACITY: usize = 2 << 10;

/// The size that suffices for any path within a host or a rack, and that stays in the CPU's cache.
pub const LOCAL_SIZE: u64 = 1_000_000;
/// About the most that one worker carries, in bytes a microsecond: 20 Gbit/s.
const MAX_RATE: u64 = 2500;

/// Returns the most data that is worth buffering for a path with this round-trip time.
///
/// On a very short path, the bursts of threads that take turns look like a large bandwidth-delay
/// product. Following them would only cost memory and cache misses.
pub fn useful_size(rtt: Duration) -> u64 {
    (rtt.as_micros() as u64).saturating_mul(MAX_RATE).clamp(LOCAL_SIZE, MAX_CAPACITY as u64)
}

/// The bytes of one direction of a stream. Its capacity is charged to a [`Budget`].
///
/// The buffer holds a queue of contiguous bytes, and may hold out-of-order bytes after the queue.
pub struct Buffer {
    ring: RingBuffer<'static, u8>,
    /// How far past the end of the queue the out-of-order bytes reach.
    out_of_order: usize,
    budget: Arc<Budget>,
}

impl Buffer {
    pub fn new(budget: &Arc<Budget>) -> Self {
        Self { ring: RingBuffer::new(Vec::new()), out_of_order: 0, budget: budget.clone() }
    }

    /// Returns the length of the queue.
    pub fn len(&self) -> usize {
        self.ring.len()
    }

    /// Returns the capacity that the budget would let the buffer grow to now.
    pub fn capacity_limit(&self) -> usize {
        let affordable = self.ring.capacity().saturating_add(self.budget.available());
        1 << affordable.clamp(GUARANTEED_CAPACITY, MAX_CAPACITY).ilog2()
    }

    /// Makes room for up to `wanted` bytes after the queue. Returns the number that fit.
    fn reserve(&mut self, wanted: usize) -> usize {
        if wanted > self.ring.window() {
            let needed = (self.len() + wanted).next_power_of_two().max(MIN_CAPACITY);
            let capacity = needed.min(self.capacity_limit());
            if capacity > self.ring.capacity() {
                self.reallocate(capacity);
            }
        }
        wanted.min(self.ring.window())
    }

    fn reallocate(&mut self, capacity: usize) {
        let (queued, mut storage) = (self.len(), vec![0; capacity]);
        self.ring.enqueue_unallocated(self.out_of_order);
        _ = self.ring.read_allocated(0, &mut storage);
        self.budget.resize(self.ring.capacity(), capacity);
        self.ring = RingBuffer::new(storage);
        self.ring.enqueue_unallocated(queued);
    }

    /// Appends up to `wanted` bytes, which `fill` writes in one or two parts. Returns the number
    /// appended. The buffer must hold no out-of-order bytes.
    pub fn append_with(&mut self, wanted: usize, mut fill: impl FnMut(&mut [u8])) -> usize {
        let count = self.reserve(wanted);
        let mut left = count;
        while left > 0 {
            let part = self.ring.enqueue_many(left);
            left -= part.len();
            fill(part);
        }
        count
    }

    /// Stores `data` at `offset` bytes after the queue. Returns the number of bytes that fit.
    pub fn store(&mut self, offset: usize, data: &[u8]) -> usize {
        if self.is_unused() {
            // Starting over at the front keeps a fast stream within the CPU's cache.
            self.ring.clear();
        }
        let count = self.reserve(offset + data.len()).saturating_sub(offset);
        if count > 0 {
            _ = self.ring.write_unallocated(offset, &data[..count]);
            self.out_of_order = self.out_of_order.max(offset + count);
        }
        count
    }

    /// Extends the queue over `count` bytes that have been stored.
    pub fn commit(&mut self, count: usize) {
        self.ring.enqueue_unallocated(count);
        self.out_of_order -= count;
    }

    /// Returns up to `count` bytes of the queue from `offset`, in two parts.
    pub fn get(&self, offset: usize, count: usize) -> [&[u8]; 2] {
        let first = self.ring.get_allocated(offset, count);
        [first, self.ring.get_allocated(offset + first.len(), count - first.len())]
    }

    /// Removes `count` bytes from the front of the queue.
    pub fn consume(&mut self, count: usize) {
        self.ring.dequeue_allocated(count);
        let is_large = self.ring.capacity() > GUARANTEED_CAPACITY;
        if is_large && self.is_unused() && self.budget.is_under_pressure() {
            self.release();
        }
    }

    fn is_unused(&self) -> bool {
        self.ring.is_empty() && self.out_of_order == 0
    }

    /// Frees the memory unless the buffer holds data. Returns whether it is now free.
    pub fn release(&mut self) -> bool {
        if self.is_unused() && self.ring.capacity() > 0 {
            self.reallocate(0);
        }
        self.is_unused()
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        self.budget.resize(self.ring.capacity(), 0);
    }
}
