//! Hashing of keys that come off the wire.

use std::hash::BuildHasher;

use siphasher::sip::SipHasher13;

/// A hash map for keys that come off the wire. A sender cannot fill it with colliding keys.
pub(crate) type WireMap<K, V> = hashbrown::HashMap<K, V, WireHasher>;

/// SipHash with a key that comes from the stack's seeded random numbers.
#[derive(Clone)]
pub(crate) struct WireHasher([u64; 2]);

impl WireHasher {
    pub fn new(rng: &mut impl rand::Rng) -> Self {
        Self(rng.random())
    }
}

impl BuildHasher for WireHasher {
    type Hasher = SipHasher13;

    fn build_hasher(&self) -> SipHasher13 {
        SipHasher13::new_with_keys(self.0[0], self.0[1])
    }
}

/// The fractional part of the golden ratio, a common multiplier in hash functions.
pub(crate) const GOLDEN: u64 = 0x9e37_79b9_7f4a_7c15;

/// Mixes two 64-bit values into one with a single multiplication. It is meant for the fast path,
/// and callers must mix in a random key.
#[inline]
pub(crate) fn mix(a: u64, b: u64) -> u64 {
    let product = u128::from(a) * u128::from(b);
    product as u64 ^ (product >> 64) as u64
}
