//! The readers' side.

#[cfg(all(feature = "vector", target_arch = "x86_64"))]
mod avx2;
#[cfg(all(feature = "vector", target_arch = "x86_64"))]
mod avx512;
mod scalar;
mod search;

use std::sync::Arc;

use self::search::{Batch, LANES, MappingCache};
use crate::base::{
    node::Match,
    rcu::{CriticalSection, RcuReader},
    shared::Shared,
};

/// Fewer addresses than this are looked up one by one, as a batch has a fixed cost.
const SMALLEST_BATCH: usize = 4;

/// The searches, compiled for one instruction set.
#[derive(Clone, Copy)]
pub struct Searches {
    many: unsafe fn(&Shared, &mut MappingCache, &mut Batch, &[u128], &mut [Match]),
    one: unsafe fn(&Shared, u128) -> Match,
}

/// A name, and a function that returns the searches if this processor can run them.
pub type InstructionSet = (&'static str, fn() -> Option<Searches>);

/// The fastest comes first.
pub const INSTRUCTION_SETS: &[InstructionSet] = &[
    #[cfg(all(feature = "vector", target_arch = "x86_64"))]
    ("AVX-512", avx512::detect),
    #[cfg(all(feature = "vector", target_arch = "x86_64"))]
    ("AVX2", avx2::detect),
    ("scalar", scalar::detect),
    #[cfg(all(test, feature = "vector", target_arch = "x86_64"))]
    ("a model of AVX-512", avx512::model::detect),
];

/// One thread's access to a [`Fib`](crate::Fib). It delays the writer's reuse of memory only while
/// it has a [`ReadGuard`].
pub struct Reader {
    shared: Arc<Shared>,
    mapping: MappingCache,
    rcu: RcuReader,
    batch: Box<Batch>,
    pub(crate) searches: Searches,
}

impl Reader {
    pub(crate) fn new(shared: Arc<Shared>, rcu: RcuReader) -> Self {
        let searches = INSTRUCTION_SETS.iter().find_map(|(_, detect)| detect());
        let searches = searches.expect("every processor can run the scalar searches");
        Self {
            mapping: MappingCache::new(shared.nodes.clone()),
            shared,
            rcu,
            batch: Box::default(),
            searches,
        }
    }

    /// Begins an RCU critical section. Keep it short: no node is reused while the guard lives.
    #[inline]
    pub fn enter(&mut self) -> ReadGuard<'_> {
        let Self { shared, mapping, rcu, batch, searches } = self;
        ReadGuard { shared, mapping, batch, searches, _section: rcu.enter() }
    }
}

/// Looks addresses up. Each answer was right at some moment during the call, and whatever the writer
/// did before it stored a value is visible to the reader that finds that value.
pub struct ReadGuard<'a> {
    shared: &'a Shared,
    mapping: &'a mut MappingCache,
    batch: &'a mut Batch,
    searches: &'a Searches,
    _section: CriticalSection<'a>,
}

#[allow(unsafe_code)]
impl ReadGuard<'_> {
    /// Writes the longest match for each of `addresses` to `matches`.
    ///
    /// # Panics
    ///
    /// If `matches` is shorter than `addresses`.
    #[inline]
    pub fn lookup(&mut self, addresses: &[u128], matches: &mut [Match]) {
        let matches = &mut matches[..addresses.len()];
        if addresses.len() < SMALLEST_BATCH {
            return matches
                .iter_mut()
                .zip(addresses)
                .for_each(|(to, &it)| *to = self.lookup_one(it));
        }
        for (addresses, matches) in addresses.chunks(LANES).zip(matches.chunks_mut(LANES)) {
            // SAFETY: the processor's features were detected, and this is a critical section.
            unsafe {
                (self.searches.many)(self.shared, self.mapping, self.batch, addresses, matches)
            };
        }
    }

    /// Returns the longest match for `address`.
    #[inline]
    pub fn lookup_one(&self, address: u128) -> Match {
        // SAFETY: the processor's features were detected, and this is a critical section.
        unsafe { (self.searches.one)(self.shared, address) }
    }
}
