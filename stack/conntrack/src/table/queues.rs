//! A shard's connections, in one queue for each timeout and priority.
//!
//! A connection moves to the back of its queue when it is refreshed. The front of each queue is
//! therefore both the next to expire and the least recently used, and nothing needs a scan.

use bytemuck::Zeroable;

use super::mapping::{Mapping, Resident};
use crate::{
    base::timeout::{Priority, Retention, Timeout},
    protocol::Connection,
};

/// Connections of medium priority are evicted only while those of low priority fill less than this
/// fraction of the shard. New connections thus always have some time to get their reply.
const LOW_PRIORITY_SHARE: u32 = 8;

#[derive(Clone, Copy, Zeroable)]
struct Node {
    connection: Connection,
    previous: u32,
    next: u32,
}

#[derive(Clone, Copy, Default)]
struct Queue {
    front: u32,
    back: u32,
    length: u32,
}

/// The connections of one shard. They are numbered from 1 without gaps, and 0 means none.
pub struct Queues {
    nodes: Mapping<Node>,
    resident: Resident,
    length: u32,
    queues: [[Queue; Timeout::COUNT]; Priority::COUNT],
}

impl Queues {
    pub fn new(capacity: usize) -> Self {
        let nodes = Mapping::new(capacity + 1);
        Self { nodes, resident: Resident::default(), length: 0, queues: Default::default() }
    }

    pub fn len(&self) -> u32 {
        self.length
    }

    pub fn is_full(&self) -> bool {
        self.length as usize + 1 == self.nodes.len()
    }

    pub fn get(&self, number: u32) -> &Connection {
        &self.nodes[number as usize].connection
    }

    /// Adds a connection, and returns its number.
    pub fn push(&mut self, connection: &Connection) -> u32 {
        self.length += 1;
        self.resident.include(self.used_bytes());
        self.enqueue(self.length, connection);
        self.length
    }

    pub fn replace(&mut self, number: u32, connection: &Connection) {
        let old = &mut self.nodes[number as usize].connection;
        if (old.expires, old.retention) == (connection.expires, connection.retention) {
            *old = *connection;
        } else {
            self.dequeue(number);
            self.enqueue(number, connection);
        }
    }

    /// Removes a connection, and gives its number to the last one.
    pub fn swap_remove(&mut self, number: u32) {
        self.dequeue(number);
        if number != self.length {
            let node = self.nodes[self.length as usize];
            self.nodes[number as usize] = node;
            self.join(node.connection.retention, node.previous, number);
            self.join(node.connection.retention, number, node.next);
        }
        self.length -= 1;
    }

    fn queue(&mut self, retention: Retention) -> &mut Queue {
        &mut self.queues[retention.priority as usize][retention.timeout as usize]
    }

    fn enqueue(&mut self, number: u32, connection: &Connection) {
        let queue = self.queue(connection.retention);
        queue.length += 1;
        let previous = std::mem::replace(&mut queue.back, number);
        self.nodes[number as usize] = Node { connection: *connection, previous, next: 0 };
        self.join(connection.retention, previous, number);
    }

    fn dequeue(&mut self, number: u32) {
        let Node { connection, previous, next } = self.nodes[number as usize];
        self.queue(connection.retention).length -= 1;
        self.join(connection.retention, previous, next);
    }

    /// Makes `second` follow `first`. Zero stands for an end of the queue.
    fn join(&mut self, retention: Retention, first: u32, second: u32) {
        match first {
            0 => self.queue(retention).front = second,
            _ => self.nodes[first as usize].next = second,
        }
        match second {
            0 => self.queue(retention).back = first,
            _ => self.nodes[second as usize].previous = first,
        }
    }

    /// Returns the time at which the next connection expires, and its number.
    pub fn next_to_expire(&self) -> Option<(u64, u32)> {
        let queues = self.queues.as_flattened().iter().filter(|queue| queue.length > 0);
        queues.map(|queue| (self.get(queue.front).expires, queue.front)).min()
    }

    /// Returns the connection to evict. It is the oldest of the longest queue, so a flood of one
    /// kind of connection evicts its own kind.
    pub fn victim(&self) -> Option<u32> {
        let [low, medium, _] = &self.queues;
        let front_of_longest = |queues: &[Queue]| {
            queues.iter().max_by_key(|it| it.length).map(|it| it.front).filter(|it| *it != 0)
        };
        let low_count: u32 = low.iter().map(|queue| queue.length).sum();
        match low_count >= self.length.div_ceil(LOW_PRIORITY_SHARE) {
            true => front_of_longest(low),
            false => front_of_longest(medium).or_else(|| front_of_longest(low)),
        }
    }

    fn used_bytes(&self) -> usize {
        (self.length as usize + 1) * size_of::<Node>()
    }

    /// Releases some of the memory that is no longer used, and returns whether there was any.
    pub fn release_surplus(&mut self) -> bool {
        let surplus = self.resident.take_surplus(self.used_bytes());
        surplus.map(|bytes| self.nodes.release(bytes)).is_some()
    }
}
