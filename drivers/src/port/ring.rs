//! A bounded lock-free queue of frames from one thread to another.
//!
//! Frames are copied in and out, because a buffer never leaves its worker's pool. Each record
//! starts on a cache line, with its length. The memory extends past the ring's end by one largest
//! record, so that no record has to be split.

use std::io;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use crate::Mapping;
use crate::{BATCH, Frame, Pool, Waker};

const RING_BYTES: usize = 1 << 20;
const LENGTH_BYTES: usize = size_of::<usize>();

const fn record_bytes(len: usize) -> usize {
    (LENGTH_BYTES + len).next_multiple_of(64)
}

/// A count of bytes that only grows, on a cache line of its own.
#[derive(Default)]
#[repr(align(128))]
struct Position(AtomicUsize);

struct Ring {
    memory: Mapping,
    written: Position,
    read: Position,
    reader: OnceLock<Waker>,
}

impl Ring {
    /// Returns where the record at `position` starts. The largest record fits there.
    #[inline]
    fn record(&self, position: usize) -> NonNull<u8> {
        // SAFETY: the mapping is longer than `RING_BYTES`.
        unsafe { self.memory.start().add(position % RING_BYTES) }
    }
}

/// Creates a ring, and returns its two ends.
pub(crate) fn ring() -> io::Result<(Producer, Consumer)> {
    let ring = Arc::new(Ring {
        memory: Mapping::new(RING_BYTES + record_bytes(Pool::LARGEST_FRAME))?,
        written: Position::default(),
        read: Position::default(),
        reader: OnceLock::new(),
    });
    Ok((
        Producer { ring: ring.clone(), written: 0, read: 0 },
        Consumer { ring, written: 0, read: 0 },
    ))
}

/// The writing end. It reads the consumer's position only when its cached copy shows a full ring.
pub(crate) struct Producer {
    ring: Arc<Ring>,
    written: usize,
    read: usize,
}

impl Producer {
    /// Queues a frame for the next `publish`, if there is room.
    #[inline]
    pub fn push(&mut self, frame: &[u8]) -> bool {
        let end = self.written.wrapping_add(record_bytes(frame.len()));
        if end.wrapping_sub(self.read) > RING_BYTES {
            self.read = self.ring.read.0.load(Ordering::Acquire);
        }
        if end.wrapping_sub(self.read) > RING_BYTES || frame.len() > Pool::LARGEST_FRAME {
            return false;
        }
        let record = self.ring.record(self.written);
        // SAFETY: the record is aligned and within the mapping, and the consumer has released
        // whatever was there a lap ago.
        unsafe {
            record.cast::<usize>().write(frame.len());
            record.add(LENGTH_BYTES).as_ptr().copy_from_nonoverlapping(frame.as_ptr(), frame.len());
        }
        self.written = end;
        true
    }

    /// Makes the pushed frames visible to the consumer, and wakes it.
    #[inline]
    pub fn publish(&mut self) {
        self.ring.written.0.store(self.written, Ordering::Release);
        if let Some(reader) = self.ring.reader.get() {
            reader.wake();
        }
    }

    /// Sends frames of up to `longest` bytes as `Port::transmit` does.
    pub fn transmit(&mut self, pool: &mut Pool, frames: &mut Vec<Frame>, longest: usize) -> usize {
        let fitting = frames.iter().filter(|frame| frame.len() <= longest);
        let sent = fitting.take_while(|frame| self.push(frame)).count();
        if sent > 0 {
            self.publish();
        }
        pool.give_all(frames) - sent
    }
}

/// The reading end. It reads the producer's position only when its cached copy shows an empty ring.
pub(crate) struct Consumer {
    ring: Arc<Ring>,
    written: usize,
    read: usize,
}

impl Consumer {
    /// Registers `waker` to be woken whenever frames are published.
    pub fn notify(&self, waker: &Waker) {
        self.ring.reader.get_or_init(|| waker.clone());
    }

    pub fn is_empty(&self) -> bool {
        self.read == self.ring.written.0.load(Ordering::Acquire)
    }

    /// Passes up to `limit` frames to `accept`, oldest first, and returns how many it accepted. The
    /// first that it refuses stays in the ring.
    #[inline]
    pub fn drain(&mut self, limit: usize, mut accept: impl FnMut(&[u8]) -> bool) -> usize {
        let mut count = 0;
        while count < limit {
            if self.read == self.written {
                self.written = self.ring.written.0.load(Ordering::Acquire);
                if self.read == self.written {
                    break;
                }
            }
            let record = self.ring.record(self.read);
            // SAFETY: the producer published a whole record here, and leaves it alone until our
            // position has passed it.
            let frame = unsafe {
                let len = record.cast::<usize>().read();
                std::slice::from_raw_parts(record.add(LENGTH_BYTES).as_ptr(), len)
            };
            if !accept(frame) {
                break;
            }
            self.read = self.read.wrapping_add(record_bytes(frame.len()));
            count += 1;
        }
        if count > 0 {
            self.ring.read.0.store(self.read, Ordering::Release);
        }
        count
    }

    /// Takes frames as `Port::receive` does.
    pub fn receive(&mut self, pool: &mut Pool, frames: &mut Vec<Frame>) -> usize {
        let room = BATCH.saturating_sub(frames.len());
        self.drain(room, |bytes| pool.copy(bytes).map(|frame| frames.push(frame)).is_some())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frames_of_every_size_cross_whole_and_in_order() {
        const FRAMES: usize = 2000;
        let frame = |i: usize| vec![i as u8; i * 7919 % (Pool::LARGEST_FRAME + 1)];
        let (mut producer, mut consumer) = ring().unwrap();
        std::thread::spawn(move || {
            for i in 0..FRAMES {
                while !producer.push(&frame(i)) {
                    std::thread::yield_now();
                }
                producer.publish();
            }
        });
        for i in 0..FRAMES {
            while consumer.is_empty() {
                std::thread::yield_now();
            }
            assert_eq!(consumer.drain(1, |bytes| bytes == frame(i)), 1, "frame {i}");
        }
    }
}
