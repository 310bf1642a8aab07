//! The longest-prefix-match structure, with this crate's types. No other file names its crate.

use std::net::Ipv6Addr;

pub(crate) use sixhop_fib::Match;
pub(super) use sixhop_fib::{Epoch, Reader};

use crate::wire::Prefix;

/// The number of a next-hop group. Group 0 stands for "no route".
pub(super) type GroupId = u32;

/// The highest number that the FIB can store.
pub(super) const MAX_GROUP: GroupId = sixhop_fib::Fib::MAX_VALUE;

/// A map from each prefix to its next-hop group.
#[derive(Default)]
pub(super) struct Fib(sixhop_fib::Fib);

impl Fib {
    pub fn reader(&self) -> Reader {
        self.0.reader()
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn lookup_bytes(&self) -> usize {
        self.0.lookup_bytes()
    }

    pub fn get(&self, prefix: Prefix) -> Option<GroupId> {
        self.0.get(key(prefix))
    }

    pub fn longest_match(&self, address: Ipv6Addr) -> Option<(Prefix, GroupId)> {
        self.0.longest_match(address.to_bits()).map(entry)
    }

    pub fn longest_cover(&self, prefix: Prefix) -> Option<(Prefix, GroupId)> {
        self.0.longest_cover(key(prefix)).map(entry)
    }

    pub fn iter_after(&self, last: Option<Prefix>) -> impl Iterator<Item = (Prefix, GroupId)> {
        self.0.iter_after(last.map(key)).map(entry)
    }

    /// Inserts before it removes, so that no packet falls between an old route and a new one.
    /// Returns the groups that the prefixes had.
    pub fn change(&mut self, set: Vec<(Prefix, GroupId)>, removed: Vec<Prefix>) -> Vec<GroupId> {
        let mut old = self.0.insert_all(set.into_iter().map(|(prefix, id)| (key(prefix), id)));
        old.extend(self.0.remove_all(removed.into_iter().map(key)));
        old
    }

    pub fn start_grace_period(&self) -> Epoch {
        self.0.start_grace_period()
    }

    pub fn has_elapsed(&self, epoch: Epoch) -> bool {
        self.0.has_elapsed(epoch)
    }
}

fn key(prefix: Prefix) -> sixhop_fib::Prefix {
    sixhop_fib::Prefix::new(prefix.address().to_bits(), prefix.length())
}

fn entry((key, group): (sixhop_fib::Prefix, GroupId)) -> (Prefix, GroupId) {
    let prefix = Prefix::new(Ipv6Addr::from_bits(key.address()), key.length());
    (prefix.expect("the FIB holds only valid prefixes"), group)
}
