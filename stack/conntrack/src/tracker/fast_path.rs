//! Lookups for the packets of known flows. They never wait for a lock.

use super::Tracker;
use crate::{
    base::{ct::Ct, key::Key},
    packet::{Content, HEADER, Packet, Plain},
    protocol::Outcome,
    table::{Comparison, Reader, SlotNumber},
};

const BATCH: usize = 64;
/// A slot is prefetched this many packets before it is compared.
const LOOKAHEAD: usize = 16;

/// The lookups of a batch.
struct Lookups<'a> {
    headers: [&'a [u8; HEADER]; BATCH],
    /// A packet that is not plain has [`Plain::NONE`], for which no connection is found.
    plain: [Plain; BATCH],
    /// The bucket at first, and then the slot to compare next.
    places: [u32; BATCH],
}

impl<'a> Lookups<'a> {
    /// Parses the packets, and prefetches their buckets.
    #[inline(never)]
    fn prepare(&mut self, index: Reader<'_>, packets: &[&'a [u8]]) {
        for (at, packet) in (0..BATCH).zip(packets) {
            let (Some(header), Some(plain)) = (packet.first_chunk(), Plain::parse(packet)) else {
                continue;
            };
            let bucket = index.bucket_of(index.hash(&Key::new(header, plain.ports)));
            (self.headers[at], self.plain[at], self.places[at]) = (header, plain, bucket);
            index.prefetch_bucket(bucket);
        }
    }

    /// Compares each packet with the first slot of its chain. Returns one bit for each packet whose
    /// lookup must be continued at its place.
    #[inline(never)]
    fn compare(&mut self, index: Reader<'_>, now: u64, found: &mut [Option<Ct>]) -> u64 {
        let enter_chain = |place: &mut u32| {
            *place = index.first(*place);
            index.prefetch_slot(*place);
        };
        self.places[..LOOKAHEAD].iter_mut().for_each(enter_chain);
        let mut unfinished = 0;
        for (at, found) in (0..BATCH).zip(found) {
            self.places.get_mut(at + LOOKAHEAD).map(enter_chain);
            let Plain { ports, positions } = self.plain[at];
            let slot = index.slot(self.places[at]);
            *found = match slot.compare(&Key::new(self.headers[at], ports)) {
                Comparison::Same(direction, summary) => match summary.ct(now, direction, positions)
                {
                    Some(ct) => Some(ct),
                    None => {
                        unfinished |= 1 << at;
                        None
                    }
                },
                Comparison::Other { next } => {
                    self.places[at] = next;
                    index.prefetch_slot(next);
                    unfinished |= u64::from(next != 0) << at;
                    None
                }
            };
        }
        unfinished
    }
}

impl Tracker {
    /// Sets `found` for each packet that belongs to a known flow and does not change its state.
    /// Every other packet gets `None`, and must be given to [`Self::track`].
    ///
    /// It is harmless to give a packet to `track` although it was found here.
    pub fn lookup_batch(&self, now: u64, packets: &[&[u8]], found: &mut [Option<Ct>]) {
        let (index, found) = (self.index.reader(), &mut found[..packets.len()]);
        for (packets, found) in packets.chunks(BATCH).zip(found.chunks_mut(BATCH)) {
            let headers = [&[0; HEADER]; BATCH];
            let lookups = &mut Lookups { headers, plain: [Plain::NONE; BATCH], places: [0; BATCH] };
            lookups.prepare(index, packets);
            let mut unfinished = lookups.compare(index, now, found);
            while unfinished != 0 {
                let at = unfinished.trailing_zeros() as usize % BATCH;
                found[at] = self.follow(now, packets[at], lookups.plain[at], lookups.places[at]);
                unfinished &= unfinished - 1;
            }
        }
    }

    /// Like [`Self::lookup_batch`], for one packet.
    pub fn lookup(&self, now: u64, packet: &[u8]) -> Option<Ct> {
        let (index, plain) = (self.index.reader(), Plain::parse(packet)?);
        let hash = index.hash(&Key::new(packet.first_chunk()?, plain.ports));
        self.follow(now, packet, plain, index.first(index.bucket_of(hash)))
    }

    /// Looks a packet up in a chain, from `slot` on.
    #[inline(always)]
    fn follow(&self, now: u64, packet: &[u8], plain: Plain, slot: SlotNumber) -> Option<Ct> {
        let key = Key::new(packet.first_chunk()?, plain.ports);
        let (direction, summary) = self.index.reader().find(&key, slot)?;
        summary.ct(now, direction, plain.positions).or_else(|| self.refresh(now, packet))
    }

    /// Records a plain packet, unless it would change its connection's state or the lock is taken.
    #[cold]
    #[inline(never)]
    fn refresh(&self, now: u64, packet: &[u8]) -> Option<Ct> {
        let packet = Packet::parse(packet)?;
        let Content::Flow(key) = &packet.content else { return None };
        let hash = self.index.hash(key);
        let mut shard = self.shard(hash).try_lock()?;
        let (number, direction) = shard.find(&self.index, key, hash)?;
        let mut connection = *shard.queues.get(number);
        let is_valid = now < connection.expires
            && connection.is_steady(direction)
            && connection.apply(now, direction, packet.segment().as_ref()) == Outcome::Valid;
        is_valid.then(|| {
            self.replace(&mut shard, number, &connection);
            Ct::of_connection(direction, connection.status)
        })
    }
}
