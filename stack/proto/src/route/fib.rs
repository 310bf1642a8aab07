//! The FIB of [`sixhop_fib`], with this crate's types for prefixes and addresses.

use std::net::Ipv6Addr;

use sixhop_fib::{Epoch, Reader};

use crate::wire::Prefix;

/// Maps each prefix to the number of its next-hop group. The methods are those of
/// [`sixhop_fib::Fib`].
#[derive(Default)]
pub(crate) struct Fib(sixhop_fib::Fib);

impl Fib {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn get(&self, prefix: Prefix) -> Option<u32> {
        self.0.get(to_fib(prefix))
    }

    pub fn longest_match(&self, address: Ipv6Addr) -> Option<(Prefix, u32)> {
        self.0.longest_match(address.to_bits()).map(from_fib)
    }

    pub fn iter_after(&self, last: Option<Prefix>) -> impl Iterator<Item = (Prefix, u32)> {
        self.0.iter_after(last.map(to_fib)).map(from_fib)
    }

    pub fn insert(&mut self, prefix: Prefix, group: u32) -> Option<u32> {
        self.0.insert(to_fib(prefix), group)
    }

    pub fn remove(&mut self, prefix: Prefix) -> Option<u32> {
        self.0.remove(to_fib(prefix))
    }

    pub fn insert_all(&mut self, entries: Vec<(Prefix, u32)>) -> Vec<u32> {
        self.0.insert_all(entries.into_iter().map(|(prefix, group)| (to_fib(prefix), group)))
    }

    pub fn remove_all(&mut self, prefixes: Vec<Prefix>) -> Vec<u32> {
        self.0.remove_all(prefixes.into_iter().map(to_fib))
    }

    pub fn lookup_bytes(&self) -> usize {
        self.0.lookup_bytes()
    }

    pub fn reader(&self) -> Reader {
        self.0.reader()
    }

    pub fn start_grace_period(&self) -> Epoch {
        self.0.start_grace_period()
    }

    pub fn has_elapsed(&self, epoch: Epoch) -> bool {
        self.0.has_elapsed(epoch)
    }
}

fn to_fib(prefix: Prefix) -> sixhop_fib::Prefix {
    sixhop_fib::Prefix::new(prefix.address().to_bits(), prefix.length())
}

fn from_fib((prefix, group): (sixhop_fib::Prefix, u32)) -> (Prefix, u32) {
    let prefix = Prefix::new(prefix.address().into(), prefix.length());
    (prefix.expect("a prefix in the FIB has at most 128 bits"), group)
}
