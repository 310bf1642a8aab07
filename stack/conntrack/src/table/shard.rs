//! The changes to one shard of the table, which are made under its lock.

use super::{
    index::{BUCKETS_PER_CONNECTION, Index, SlotNumber},
    queues::Queues,
    slot::Content,
};
use crate::{
    base::{ct::Direction, key::Key},
    protocol::Connection,
};

/// The connections whose hash selects one shard. Their numbers run from 1 to [`Self::len`], and change
/// when another connection is removed.
pub struct Shard {
    id: usize,
    pub queues: Queues,
    /// The version of the last write to a slot.
    version: u32,
    /// The greatest length since [`Self::take_peak`].
    peak: u32,
}

impl Shard {
    pub fn new(id: usize, capacity: usize) -> Self {
        Self { id, queues: Queues::new(capacity), version: 0, peak: 0 }
    }

    pub fn len(&self) -> u32 {
        self.queues.len()
    }

    pub fn take_peak(&mut self) -> u32 {
        std::mem::take(&mut self.peak)
    }

    /// Returns the number of the connection that `key` belongs to, and the key's direction in it.
    pub fn find(&self, index: &Index, key: &Key, hash: u64) -> Option<(u32, Direction)> {
        chain(index, index.bucket_of(hash)).find_map(|(slot, content)| {
            Some((index.own_number(slot), key.direction_in(&content.key)?))
        })
    }

    /// Returns the key of a connection's original direction.
    pub fn key(&self, index: &Index, number: u32) -> Key {
        index.read(index.interleave(self.id, number)).key
    }

    /// Adds a connection. The shard must not be full.
    pub fn insert(&mut self, index: &Index, key: &Key, hash: u64, connection: &Connection) {
        let slot = index.interleave(self.id, self.queues.push(connection));
        self.peak = self.peak.max(self.len());
        while (index.bucket_count(self.id) as usize) < self.len() as usize * BUCKETS_PER_CONNECTION
        {
            self.split_bucket(index);
        }
        let content = Content { key: *key, summary: connection.summary(), next: 0 };
        self.prepend(index, index.bucket_of(hash), slot, content);
    }

    pub fn replace(&mut self, index: &Index, number: u32, connection: &Connection) {
        self.queues.replace(number, connection);
        let (slot, summary) = (index.interleave(self.id, number), connection.summary());
        let content = index.read(slot);
        if content.summary != summary {
            self.write(index, slot, &Content { summary, ..content });
        }
    }

    /// Removes a connection. The last one takes its place, so that the used memory stays dense.
    pub fn remove(&mut self, index: &Index, number: u32) {
        let [hole, last] = [number, self.len()].map(|it| index.interleave(self.id, it));
        self.redirect_link(index, hole, index.read(hole).next);
        if hole != last {
            self.write(index, hole, &index.read(last));
            self.redirect_link(index, last, hole);
        }
        self.write(index, last, &Content::EMPTY);
        self.queues.swap_remove(number);
        let most_buckets = (2 * self.len() as usize * BUCKETS_PER_CONNECTION).max(1);
        while index.bucket_count(self.id) as usize > most_buckets {
            self.merge_bucket(index);
        }
    }

    /// The version comes from the shard and not from the slot, because the slot's memory may have
    /// been released and zeroed while a reader was between its two loads of the version.
    fn write(&mut self, index: &Index, slot: SlotNumber, content: &Content) {
        self.version = self.version.wrapping_add(1);
        index.slot(slot).write(self.version, content);
    }

    fn prepend(&mut self, index: &Index, bucket: u32, slot: SlotNumber, content: Content) {
        self.write(index, slot, &Content { next: index.first(bucket), ..content });
        index.set_first(bucket, slot);
    }

    /// Makes the link that leads to the slot `from` lead to the slot `to`.
    fn redirect_link(&mut self, index: &Index, from: SlotNumber, to: SlotNumber) {
        let bucket = index.bucket_of(index.hash(&index.read(from).key));
        if index.first(bucket) == from {
            return index.set_first(bucket, to);
        }
        let (slot, content) = chain(index, bucket)
            .find(|(_, content)| content.next == from)
            .expect("every connection is in the chain of its hash");
        self.write(index, slot, &Content { next: to, ..content });
    }

    fn split_bucket(&mut self, index: &Index) {
        let count = index.bucket_count(self.id);
        index.set_bucket_count(self.id, count + 1);
        self.rehash(index, count - (1 << count.ilog2()));
    }

    fn merge_bucket(&mut self, index: &Index) {
        let last = index.bucket_count(self.id) - 1;
        index.set_bucket_count(self.id, last);
        self.rehash(index, last);
    }

    /// Moves each connection of one of the shard's buckets to the bucket that its hash now selects.
    fn rehash(&mut self, index: &Index, own_number: u32) {
        let bucket = index.interleave(self.id, own_number);
        let connections = chain(index, bucket);
        index.set_first(bucket, 0);
        for (slot, content) in connections {
            self.prepend(index, index.bucket_of(index.hash(&content.key)), slot, content);
        }
    }
}

/// Returns the slots of a bucket. Each slot may be changed once it has been returned.
fn chain(index: &Index, bucket: u32) -> impl Iterator<Item = (SlotNumber, Content)> {
    let mut next = index.first(bucket);
    std::iter::from_fn(move || {
        let slot = Some(next).filter(|slot| *slot != 0)?;
        let content = index.read(slot);
        next = content.next;
        Some((slot, content))
    })
}
