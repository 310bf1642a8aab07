//! The tracker through its public calls, in virtual time.

mod datagrams;
mod model;
mod packets;
mod table;
mod tcp;

use packets::{SECOND, SECRET};
use sixhop_conntrack::{Confirmed, Ct, State, TableFull, Tracker};

/// A node whose rules accept everything.
struct Node {
    tracker: Tracker,
    now: u64,
}

impl Node {
    fn new(limit: usize) -> Self {
        Self { tracker: Tracker::new(limit, SECRET), now: 0 }
    }

    /// Takes a packet through the fast path, and if necessary the slow path.
    fn try_pass(&self, packet: &[u8]) -> Result<(Ct, Option<Confirmed>), TableFull> {
        let mut found = [None];
        self.tracker.lookup_batch(self.now, &[packet], &mut found);
        if let [Some(ct)] = found {
            return Ok((ct, None));
        }
        let tracked = self.tracker.track(self.now, packet, |_, _| true);
        let confirmed = tracked.unconfirmed.map(|it| self.tracker.confirm(self.now, it));
        Ok((tracked.ct, confirmed.transpose()?))
    }

    fn pass(&self, packet: &[u8]) -> State {
        self.try_pass(packet).unwrap().0.state
    }

    /// Advances the time, and runs the expiry at each deadline.
    fn wait(&mut self, seconds: f64) {
        let end = self.now + (seconds * SECOND as f64) as u64;
        while self.tracker.deadline() <= end {
            self.now = self.now.max(self.tracker.deadline());
            self.tracker.expire(self.now);
        }
        self.now = end;
    }

    fn entries(&self) -> Vec<sixhop_conntrack::Entry> {
        let mut entries = Vec::new();
        self.tracker.for_each(self.now, |entry| entries.push(*entry));
        entries
    }

    /// Returns the seconds for which the only connection will be kept.
    fn timeout(&self) -> u64 {
        let [entry] = self.entries()[..] else { panic!("{:?}", self.entries()) };
        entry.expires_in.as_secs()
    }
}
