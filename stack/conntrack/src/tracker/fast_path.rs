//! Lookups for the packets of known flows. They never wait for a lock.

use super::Tracker;
use crate::{
    base::{ct::Ct, key::Key},
    packet::{Content, HEADER, Packet, Plain},
    protocol::Outcome,
    table::SlotNumber,
};

/// Each stage runs over this many packets, so that their cache misses overlap.
const BATCH: usize = 64;
/// A reader follows a hash chain no further, because concurrent changes could lead it in a circle.
const LONGEST_CHAIN: usize = 16;

/// A lookup in progress.
#[derive(Clone, Copy)]
struct Probe<'a> {
    header: &'a [u8; HEADER],
    plain: Plain,
    /// The bucket at first, and then the slot to compare next.
    place: u32,
    position: u32,
}

/// The result of comparing a packet with one slot.
enum Step {
    Done(Option<Ct>),
    Next(SlotNumber),
}

impl Tracker {
    /// Sets `found` for each packet that belongs to a known flow and does not change its state.
    /// Every other packet gets `None`, and must be given to [`Self::track`].
    ///
    /// It is harmless to give a packet to `track` although it was found here.
    pub fn lookup_batch(&self, now: u64, packets: &[&[u8]], found: &mut [Option<Ct>]) {
        for (packets, found) in packets.chunks(BATCH).zip(found[..packets.len()].chunks_mut(BATCH))
        {
            found.fill(None);
            let idle = Probe { header: &[0; HEADER], plain: Plain::NONE, place: 0, position: 0 };
            let (mut probes, mut count) = ([idle; BATCH], 0);
            for (position, packet) in (0..).zip(packets) {
                if let Some(probe) = self.probe(packet, position) {
                    self.index.prefetch_bucket(probe.place);
                    probes[count % BATCH] = probe;
                    count += 1;
                }
            }
            for probe in &mut probes[..count] {
                probe.place = self.index.first(probe.place);
                self.index.prefetch_slot(probe.place);
            }
            for _ in 0..LONGEST_CHAIN {
                for at in 0..std::mem::take(&mut count) {
                    let probe = &probes[at % BATCH];
                    let position = probe.position as usize;
                    match self.compare(now, probe, || packets[position]) {
                        Step::Done(ct) => found[position] = ct,
                        Step::Next(place) => {
                            self.index.prefetch_slot(place);
                            probes[count % BATCH] = Probe { place, ..*probe };
                            count += 1;
                        }
                    }
                }
                if count == 0 {
                    break;
                }
            }
        }
    }

    /// Like [`Self::lookup_batch`], for one packet.
    pub fn lookup(&self, now: u64, packet: &[u8]) -> Option<Ct> {
        let mut probe = self.probe(packet, 0)?;
        probe.place = self.index.first(probe.place);
        for _ in 0..LONGEST_CHAIN {
            match self.compare(now, &probe, || packet) {
                Step::Done(ct) => return ct,
                Step::Next(place) => probe.place = place,
            }
        }
        None
    }

    /// Returns whether the table has the connection that a packet belongs to or quotes. It takes no
    /// lock and changes nothing, and may be wrong while the table is being changed.
    pub fn knows(&self, packet: &[u8]) -> bool {
        let Some(Content::Flow(key) | Content::Quote(key)) =
            Packet::parse(packet).map(|it| it.content)
        else {
            return false;
        };
        let first = self.index.first(self.index.bucket_of(self.index.hash(&key)));
        let read = |slot: SlotNumber| (slot != 0).then(|| self.index.read(slot).0);
        std::iter::successors(read(first), |content| read(content.next))
            .take(LONGEST_CHAIN)
            .any(|content| key.direction_in(&content.key).is_some())
    }

    #[inline(always)]
    fn probe<'a>(&self, packet: &'a [u8], position: u32) -> Option<Probe<'a>> {
        let (header, plain) = (packet.first_chunk()?, Plain::parse(packet)?);
        let place = self.index.bucket_of(self.index.hash(&Key::new(header, plain.ports)));
        Some(Probe { header, plain, place, position })
    }

    #[inline(always)]
    fn compare<'a>(&self, now: u64, probe: &Probe<'_>, packet: impl Fn() -> &'a [u8]) -> Step {
        let (content, is_consistent) = self.index.read(probe.place);
        let key = Key::new(probe.header, probe.plain.ports);
        let Some(direction) = key.direction_in(&content.key) else {
            return if content.next == 0 { Step::Done(None) } else { Step::Next(content.next) };
        };
        Step::Done(match content.summary.ct(now, direction, probe.plain.positions) {
            Some(ct) if is_consistent => Some(ct),
            _ => self.refresh(now, packet()),
        })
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
