//! A rate limiter that favors the requests that are probably not part of a flood (RFC 6583 §7.2).
//!
//! With a plain rate limit, a real request has the same poor odds as each packet of the flood. But
//! a flood either comes from a few networks, which then send at a high rate, or it forges a new
//! address for every packet, and then it never repeats a request. A real sender has a low rate, and
//! retries.

use std::{net::Ipv6Addr, time::Duration};

use rand::Rng;

use super::{
    hash::{GOLDEN, mix},
    memory,
    time::Instant,
    token_bucket::TokenBucket,
};

/// A sender counts as quiet while its requests are at least this far apart, except for a burst.
const QUIET_INTERVAL: Duration = Duration::from_millis(100);
const QUIET_BURST: u32 = 10;
const METERS: usize = 256;
/// The rows of the table of recent requests. Each holds four, so a retry is recognized after up to
/// about 100,000 other requests.
const ROWS: usize = 1 << 15;

/// Gives a second chance to requests that another limit has refused. It needs fixed memory and
/// constant time.
pub(crate) struct FairRateLimiter {
    for_quiet: TokenBucket,
    for_repeated: TokenBucket,
    /// Allocated at the first refusal, which most nodes never see.
    memory: Option<Box<Memory>>,
}

struct Memory {
    key: [u64; 2],
    /// The rate of all requests, by the sender's /64.
    networks: Meters,
    /// The rate of repeated requests, by sender.
    repeaters: Meters,
    /// The fingerprints of recent requests, four in each row with the newest in the lowest bits.
    rows: Box<[u64]>,
}

impl FairRateLimiter {
    /// Returns a limiter that admits up to `rate` requests per second from quiet networks, and the
    /// same number of repeated requests.
    pub fn new(rate: u32, burst: u32) -> Self {
        let bucket = || TokenBucket::new(rate, burst);
        Self { for_quiet: bucket(), for_repeated: bucket(), memory: None }
    }

    /// Returns whether to serve a refused request from `sender` about `subject`.
    #[inline]
    pub fn admits(
        &mut self,
        now: Instant,
        rng: &mut impl Rng,
        sender: Ipv6Addr,
        subject: Ipv6Addr,
    ) -> bool {
        let memory = self.memory.get_or_insert_with(|| Box::new(Memory::new(rng.random())));
        let [network, sender, subject] =
            [sender.to_bits() >> 64, sender.to_bits(), subject.to_bits()].map(|it| memory.hash(it));
        let repeated = memory.remember(subject) && memory.repeaters.is_quiet(now, sender);
        (memory.networks.is_quiet(now, network) && self.for_quiet.take(now))
            || (repeated && self.for_repeated.take(now))
    }

    /// Starts to load the record of recent requests about `subject`.
    #[inline]
    pub fn prefetch(&self, subject: Ipv6Addr) {
        if let Some(it) = &self.memory {
            memory::prefetch(&it.rows[it.hash(subject.to_bits()) as usize % ROWS]);
        }
    }
}

impl Memory {
    fn new(key: [u64; 2]) -> Self {
        let meters = || Meters([Instant::START; METERS]);
        Self { key, networks: meters(), repeaters: meters(), rows: vec![0; ROWS].into() }
    }

    #[inline]
    fn hash(&self, bits: u128) -> u64 {
        mix(mix((bits >> 64) as u64 ^ self.key[0], bits as u64 ^ self.key[1]), GOLDEN)
    }

    /// Records a request, and returns whether it had been seen before.
    #[inline]
    fn remember(&mut self, hash: u64) -> bool {
        let (row, fingerprint) = (&mut self.rows[hash as usize % ROWS], (hash >> 48).max(1));
        let known = (0..4).any(|position| *row >> (16 * position) & 0xffff == fingerprint);
        if !known {
            *row = *row << 16 | fingerprint;
        }
        known
    }
}

/// Token buckets that senders share by hash. Each is stored as the time at which it will be full
/// again.
struct Meters([Instant; METERS]);

impl Meters {
    /// Counts a request, and returns whether its sender is quiet. A fast sender's bucket goes
    /// negative, so none of its requests passes.
    #[inline]
    fn is_quiet(&mut self, now: Instant, hash: u64) -> bool {
        let (full_at, burst) = (&mut self.0[hash as usize % METERS], QUIET_INTERVAL * QUIET_BURST);
        *full_at = (now.max(*full_at) + QUIET_INTERVAL).min(now + 2 * burst);
        *full_at <= now + burst
    }
}

#[cfg(test)]
mod tests {
    use rand::{SeedableRng, rngs::StdRng};

    use super::*;

    const REAL: Ipv6Addr = Ipv6Addr::new(0xfd00, 7, 0, 0, 0, 0, 0, 7);

    /// Returns how many of 50,000 flood requests in five seconds are admitted, and whether each of
    /// two real attempts is.
    fn sift(flood: impl Fn(u128) -> [u128; 2]) -> (usize, Vec<bool>) {
        let (mut fair_limiter, mut rng) =
            (FairRateLimiter::new(100, 100), StdRng::seed_from_u64(1));
        let (mut admitted, mut tries) = (0, Vec::new());
        for number in 0..50_000 {
            let now = Instant::from_nanos(100_000 * number);
            let [sender, subject] = flood(number.into()).map(Ipv6Addr::from_bits);
            admitted += usize::from(fair_limiter.admits(now, &mut rng, sender, subject));
            if [30_000, 40_000].contains(&number) {
                tries.push(fair_limiter.admits(now, &mut rng, REAL, REAL));
            }
        }
        (admitted, tries)
    }

    #[test]
    fn a_quiet_sender_passes_at_once_beside_a_loud_one_even_if_that_repeats_itself() {
        let (admitted, tries) = sift(|number| [1, number % 1000]);
        assert!(admitted <= 2 * QUIET_BURST as usize && tries == [true; 2], "{admitted} {tries:?}");
    }

    #[test]
    fn among_forged_senders_a_real_one_passes_at_its_second_try() {
        let (admitted, tries) = sift(|number| [number << 64, number]);
        assert!(admitted < 200 && tries == [false, true], "{admitted} {tries:?}");
    }
}
