//! Hashing of keys that come off the wire.

/// A map that outsiders cannot fill with colliding keys.
pub(crate) type WireMap<K, V> = hashbrown::HashMap<K, V, std::hash::RandomState>;

/// An odd number without pattern: the fraction of the golden ratio.
pub(crate) const GOLDEN: u64 = 0x9e37_79b9_7f4a_7c15;

/// Spreads the bits of two words over one, in a single multiplication. For the fast lane, whose
/// callers mix a random key in.
#[inline]
pub(crate) fn mix(a: u64, b: u64) -> u64 {
    let product = u128::from(a) * u128::from(b);
    product as u64 ^ (product >> 64) as u64
}
