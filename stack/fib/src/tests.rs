use std::{
    collections::BTreeMap,
    fs::File,
    io::{self, Write},
    net::Ipv6Addr,
    sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering},
    thread,
};

use flate2::read::GzDecoder;
use rand::{
    Rng, SeedableRng,
    rngs::StdRng,
    seq::{IndexedRandom, SliceRandom},
};

use crate::{Fib, Match, Prefix, Reader, lookup::INSTRUCTION_SETS};

type Reference = BTreeMap<Prefix, u32>;

fn prefix(text: &str) -> Prefix {
    let (address, length) = text.split_once('/').unwrap();
    Prefix::new(address.parse::<Ipv6Addr>().unwrap().to_bits(), length.parse().unwrap())
}

fn report_skipped(reason: &str) {
    // Unlike `eprintln!`, this is shown when the test passes.
    writeln!(io::stderr(), "skipped: {reason}").unwrap();
}

fn address_in(prefix: Prefix, rng: &mut StdRng) -> u128 {
    prefix.address() | rng.random::<u128>().unbounded_shr(prefix.length().into())
}

/// Both ends of a prefix, the addresses just outside them, and one inside.
fn probes(prefix: Prefix, rng: &mut StdRng) -> [u128; 5] {
    let first = prefix.address();
    let last = first | u128::MAX.unbounded_shr(prefix.length().into());
    [first, last, first.wrapping_sub(1), last.wrapping_add(1), address_in(prefix, rng)]
}

/// The match for each address, by a sweep that keeps a stack of the prefixes around it.
fn expected(reference: &Reference, sorted_addresses: &[u128]) -> Vec<Match> {
    let mut ahead = reference.iter().peekable();
    let mut around = Vec::new();
    let match_for = |&address: &u128| {
        while let Some(entry) = ahead.next_if(|(prefix, _)| prefix.address() <= address) {
            around.push(entry);
        }
        while around.pop_if(|(prefix, _)| !prefix.contains(address)).is_some() {}
        around.last().map_or(Match::NONE, |&(prefix, &value)| Match::new(prefix.length(), value))
    };
    sorted_addresses.iter().map(match_for).collect()
}

/// A FIB, and the plain map that it must agree with.
#[derive(Default)]
struct Pair {
    fib: Fib,
    reference: Reference,
}

impl Pair {
    fn set(&mut self, prefix: Prefix, value: Option<u32>) {
        let (old, expected) = match value {
            Some(value) => (self.fib.insert(prefix, value), self.reference.insert(prefix, value)),
            None => (self.fib.remove(prefix), self.reference.remove(&prefix)),
        };
        assert_eq!(old, expected, "{prefix:?}");
    }

    fn insert_all(&mut self, entries: Vec<(Prefix, u32)>) {
        let expected = entries.iter().filter_map(|&(it, value)| self.reference.insert(it, value));
        assert_eq!(sorted(expected), sorted(self.fib.insert_all(entries)));
    }

    fn remove_all(&mut self, prefixes: Vec<Prefix>) {
        let expected = prefixes.iter().filter_map(|prefix| self.reference.remove(prefix));
        assert_eq!(sorted(expected), sorted(self.fib.remove_all(prefixes)));
    }

    /// Compares every search that this processor can run with the reference, around `prefixes`.
    fn assert_agrees(&self, prefixes: &[Prefix], rng: &mut StdRng) {
        let addresses = sorted(prefixes.iter().flat_map(|&prefix| probes(prefix, rng)));
        let mut cases =
            Vec::from_iter(expected(&self.reference, &addresses).into_iter().zip(addresses));
        // The lanes of a batch are to take different paths.
        cases.shuffle(rng);
        let addresses = Vec::from_iter(cases.iter().map(|&(_, address)| address));
        let mut reader = self.fib.reader();
        for (name, detect) in INSTRUCTION_SETS {
            let Some(searches) = detect() else { continue };
            reader.searches = searches;
            let (mut guard, batch) = (reader.enter(), rng.random_range(1..200));
            let mut found = vec![Match::new(128, 0); addresses.len()];
            for (addresses, found) in addresses.chunks(batch).zip(found.chunks_mut(batch)) {
                guard.lookup(addresses, found);
            }
            for (&(expected, address), found) in cases.iter().zip(found) {
                let found = [found, guard.lookup_one(address)];
                assert_eq!(found, [expected; 2], "{name}: {}", Ipv6Addr::from(address));
            }
        }
        for &(expected, address) in cases.iter().take(1000) {
            let found = self.fib.longest_match(address);
            assert_eq!(
                found.map_or(Match::NONE, |(it, value)| Match::new(it.length(), value)),
                expected
            );
        }
        assert_eq!(self.fib.len(), self.reference.len());
    }

    /// Makes `count` changes of one random kind. There are few values, so that neighboring prefixes
    /// and their covers often share one.
    fn change_at_random(&mut self, prefixes: &[Prefix], count: usize, rng: &mut StdRng) {
        let mut entry = |_| (*prefixes.choose(rng).unwrap(), rng.random_range(0..3));
        let entries = Vec::from_iter((0..count).map(&mut entry));
        match rng.random_range(0..6) {
            0 | 1 => entries.into_iter().for_each(|(prefix, value)| self.set(prefix, Some(value))),
            2 | 3 => entries.into_iter().for_each(|(prefix, _)| self.set(prefix, None)),
            4 => self.insert_all(entries),
            _ => self.remove_all(entries.into_iter().map(|(prefix, _)| prefix).collect()),
        }
    }
}

fn sorted<T: Ord>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut items = Vec::from_iter(items);
    items.sort_unstable();
    items
}

/// Prefixes of every length that nest in each other and diverge at every depth.
fn nested_prefixes(count: usize, rng: &mut StdRng) -> Vec<Prefix> {
    let mut addresses = vec![0, u128::MAX, rng.random()];
    let mut next = |_| {
        let noise = rng.random::<u128>() >> rng.random_range(0..128);
        let address = addresses.choose(rng).unwrap() ^ if rng.random() { noise } else { 0 };
        addresses.push(address);
        Prefix::new(address, rng.random_range(0..=128))
    };
    (0..count).map(&mut next).collect()
}

/// Prefixes of one length in one region, which make tall trees. One in eight is shorter.
fn crowded_prefixes(region: Prefix, length: u8, count: usize, rng: &mut StdRng) -> Vec<Prefix> {
    let mut next = |_| {
        let shorter = rng.random_range(region.length().saturating_sub(8)..=length);
        Prefix::new(address_in(region, rng), if rng.random_ratio(1, 8) { shorter } else { length })
    };
    (0..count).map(&mut next).collect()
}

fn numbered(prefixes: &[Prefix]) -> Vec<(Prefix, u32)> {
    prefixes.iter().copied().zip(1..).collect()
}

#[test]
fn the_longest_prefix_wins() {
    let mut fib = Fib::new();
    let look_up = |fib: &Fib, host: &str| {
        let found = fib.reader().enter().lookup_one(prefix(host).address());
        found.is_some().then(|| (found.length(), found.value()))
    };
    assert_eq!(look_up(&fib, "fd00::1/128"), None);
    fib.insert(prefix("fd00::1/128"), Fib::MAX_VALUE);
    fib.insert(prefix("fd00::/64"), 2);
    fib.insert(prefix("::/0"), 0);
    assert_eq!(look_up(&fib, "fd00::1/128"), Some((128, Fib::MAX_VALUE)));
    assert_eq!(look_up(&fib, "fd00::2/128"), Some((64, 2)));
    assert_eq!(look_up(&fib, "fd00:0:0:1::1/128"), Some((0, 0)));
    fib.remove(prefix("fd00::/64"));
    assert_eq!(look_up(&fib, "fd00::2/128"), Some((0, 0)));
}

/// The other tests run every search that is detected. This one reports those that they leave out.
#[test]
fn every_search_that_the_processor_supports_is_detected() {
    let cpuinfo = std::fs::read_to_string("/proc/cpuinfo").unwrap();
    for (name, detect) in INSTRUCTION_SETS {
        let flag = match *name {
            "AVX-512" => Some("avx512f"),
            "AVX2" => Some("avx2"),
            _ => None,
        };
        let is_supported = flag.is_none_or(|flag| cpuinfo.split_whitespace().any(|it| it == flag));
        assert_eq!(detect().is_some(), is_supported, "{name}");
        if !is_supported {
            report_skipped(&format!("the {name} search, which this processor cannot run"));
        }
    }
}

#[test]
fn random_changes_to_nested_prefixes_agree_with_a_plain_search() {
    for seed in 0..40 {
        let rng = &mut StdRng::seed_from_u64(seed);
        let prefixes = nested_prefixes(if seed % 4 == 0 { 1000 } else { 30 }, rng);
        let mut pair = Pair::default();
        for _ in 0..20 {
            pair.change_at_random(&prefixes, rng.random_range(0..prefixes.len() / 2), rng);
            pair.assert_agrees(&prefixes, rng);
        }
    }
}

#[test]
fn random_changes_to_crowded_tables_agree_with_a_plain_search() {
    let shapes =
        [(0, 20), (20, 48), (36, 48), (32, 64), (44, 56), (24, 128), (64, 128), (116, 128)];
    for (seed, (shared, length)) in (0..).zip(shapes) {
        let rng = &mut StdRng::seed_from_u64(seed);
        let prefixes = crowded_prefixes(Prefix::new(rng.random(), shared), length, 3000, rng);
        let mut pair = Pair::default();
        for _ in 0..8 {
            pair.change_at_random(&prefixes, rng.random_range(0..prefixes.len()), rng);
            pair.assert_agrees(&prefixes, rng);
        }
        for part in prefixes.chunks(prefixes.len() / 3 - 5) {
            part.iter().for_each(|&prefix| pair.set(prefix, None));
            pair.assert_agrees(&prefixes, rng);
        }
    }
}

#[test]
fn hosts_added_and_removed_in_order_agree_with_a_plain_search() {
    let rng = &mut StdRng::seed_from_u64(1);
    for length in [48, 64, 128] {
        let host = |number: u128| Prefix::new(0xfd << 120 | number << (128 - length), length);
        let (prefixes, mut pair) = (Vec::from_iter((0..5000).map(host)), Pair::default());
        prefixes.iter().for_each(|&prefix| pair.set(prefix, Some(1)));
        pair.assert_agrees(&prefixes, rng);
        prefixes[..4990].iter().for_each(|&prefix| pair.set(prefix, None));
        pair.assert_agrees(&prefixes, rng);
    }
}

#[test]
fn iteration_resumes_after_any_prefix() {
    let prefixes = nested_prefixes(200, &mut StdRng::seed_from_u64(1));
    let mut pair = Pair::default();
    pair.insert_all(numbered(&prefixes[..100]));
    for last in prefixes {
        let rest = pair.reference.clone().into_iter().filter(|&(prefix, _)| prefix > last);
        assert!(pair.fib.iter_after(Some(last)).eq(rest), "after {last:?}");
    }
}

#[test]
fn the_real_table_agrees_with_a_plain_search_after_its_updates() {
    let directory = concat!(env!("CARGO_MANIFEST_DIR"), "/../../../shared/data/routes");
    let files = ["table", "updates"].map(|name| File::open(format!("{directory}/{name}.txt.gz")));
    let [Ok(table), Ok(updates)] = files else {
        return report_skipped("the real table, which is not in ../shared/data/routes");
    };
    let [table, updates] =
        [table, updates].map(|it| io::read_to_string(GzDecoder::new(it)).unwrap());
    let rng = &mut StdRng::seed_from_u64(1);
    let (mut prefixes, mut pair) = (Vec::from_iter(table.lines().map(prefix)), Pair::default());
    pair.insert_all(numbered(&prefixes));
    for line in updates.lines() {
        let prefix = prefix(&line[2..]);
        pair.set(prefix, line.starts_with('A').then(|| rng.random_range(1..65)));
        prefixes.push(prefix);
    }
    prefixes.sort_unstable();
    prefixes.dedup();
    pair.assert_agrees(&prefixes, rng);
    assert!(pair.fib.lookup_bytes() < 8_000_000, "{} bytes", pair.fib.lookup_bytes());
}

#[test]
fn memory_does_not_grow_under_churn() {
    let rng = &mut StdRng::seed_from_u64(1);
    let mut fib = Fib::new();
    let _idle = fib.reader();
    let mut churn = |rounds| {
        for round in 0..rounds {
            let mut prefixes = crowded_prefixes(prefix("fd00::/28"), 64, 400, rng);
            let nested = nested_prefixes(400, rng).into_iter();
            prefixes.extend(nested.map(|it| Prefix::new(it.address() >> 10, it.length())));
            if round % 2 == 0 {
                fib.insert_all(numbered(&prefixes));
                prefixes.iter().for_each(|&prefix| _ = fib.remove(prefix));
            } else {
                prefixes.iter().for_each(|&prefix| _ = fib.insert(prefix, 1));
                fib.remove_all(prefixes);
            }
        }
        fib.lookup_bytes()
    };
    let (early, late) = (churn(10), churn(50));
    assert!(late < early + early / 4, "{early} bytes grew to {late}");
}

/// The growth of the FIB during `change`, while a reader keeps all old nodes from being reused.
fn bytes_copied(fib: &mut Fib, change: impl FnOnce(&mut Fib)) -> usize {
    let (before, mut reader) = (fib.lookup_bytes(), fib.reader());
    let _guard = reader.enter();
    change(fib);
    fib.lookup_bytes() - before
}

fn flap(fib: &mut Fib, prefix: Prefix, times: u32) {
    for value in 0..times {
        fib.insert(prefix, value);
        fib.remove(prefix);
    }
}

#[test]
fn a_new_value_copies_no_node() {
    let mut fib = Fib::new();
    let prefixes = ["fd00::/29", "fd00::/32", "fd00:0:7::/48", "fd00::1/128"].map(prefix);
    fib.insert_all(numbered(&prefixes));
    let changes = (5..1000).zip(prefixes.iter().cycle());
    assert_eq!(bytes_copied(&mut fib, |fib| changes.for_each(|(n, &it)| _ = fib.insert(it, n))), 0);
}

#[test]
fn a_prefix_that_covers_many_others_copies_few_nodes() {
    let rng = &mut StdRng::seed_from_u64(1);
    let mut fib = Fib::new();
    fib.insert_all((0..50_000).map(|_| (Prefix::new(address_in(prefix("fd00::/32"), rng), 64), 1)));
    assert!(fib.lookup_bytes() > 500_000);
    for cover in ["::/0", "fd00::/24", "fd00::/33", "fd00:0:4000::/35"].map(prefix) {
        let bytes = bytes_copied(&mut fib, |fib| flap(fib, cover, 500));
        assert!(bytes / 1000 < 12_000, "{cover:?} copied {} bytes a change", bytes / 1000);
    }
}

#[test]
fn a_grace_period_waits_only_for_earlier_readers() {
    let fib = Fib::new();
    let (mut early, mut late, _idle) = (fib.reader(), fib.reader(), fib.reader());
    let early_guard = early.enter();
    let epoch = fib.start_grace_period();
    let _late_guard = late.enter();
    assert!(!fib.has_elapsed(epoch));
    drop(early_guard);
    assert!(fib.has_elapsed(epoch));
    assert!(!fib.has_elapsed(fib.start_grace_period()));
}

#[test]
fn nodes_are_reused_only_after_the_readers_have_left() {
    let (mut fib, route) = (Fib::new(), prefix("fd00::/24"));
    assert!(bytes_copied(&mut fib, |fib| flap(fib, route, 1000)) > 900 * 64);
    let before = fib.lookup_bytes();
    flap(&mut fib, route, 10_000);
    assert!(fib.lookup_bytes() <= before + 4096);
}

#[test]
fn every_answer_during_churn_was_right_at_some_moment_of_its_lookup() {
    const CHANGES: usize = 20_000;
    let rng = &mut StdRng::seed_from_u64(1);
    let mut prefixes = nested_prefixes(300, rng);
    prefixes.extend(crowded_prefixes(prefix("::/24"), 48, 600, rng));
    let addresses = sorted((0..64).map(|_| address_in(*prefixes.choose(rng).unwrap(), rng)));
    // Row n holds the right answers after n changes, and is filled in before change n is made.
    let answers: Vec<[AtomicU32; 64]> = bytemuck::zeroed_vec(CHANGES + 2);
    let (changes_made, batches) = (AtomicUsize::new(0), AtomicUsize::new(0));
    let done = AtomicBool::new(false);

    let read = |mut reader: Reader| {
        while !done.load(Ordering::Acquire) {
            let mut found = [Match::NONE; 64];
            let first = changes_made.load(Ordering::Acquire);
            reader.enter().lookup(&addresses, &mut found);
            let rows = &answers[first..=changes_made.load(Ordering::Acquire) + 1];
            for (lane, found) in found.into_iter().enumerate() {
                assert!(rows.iter().any(|row| row[lane].load(Ordering::Relaxed) == found.0));
            }
            batches.fetch_add(1, Ordering::Relaxed);
        }
    };
    let (mut fib, mut reference) = (Fib::new(), Reference::new());
    thread::scope(|scope| {
        let reader = fib.reader();
        let reader = scope.spawn(|| read(reader));
        for (change, answers) in answers[..=CHANGES].iter().enumerate().skip(1) {
            let (prefix, value) = (*prefixes.choose(rng).unwrap(), change as u32);
            let adding = rng.random();
            _ = if adding { reference.insert(prefix, value) } else { reference.remove(&prefix) };
            for (answer, expected) in answers.iter().zip(expected(&reference, &addresses)) {
                answer.store(expected.0, Ordering::Relaxed);
            }
            _ = if adding { fib.insert(prefix, value) } else { fib.remove(prefix) };
            changes_made.store(change, Ordering::Release);
            while batches.load(Ordering::Relaxed) < change / 10 && !reader.is_finished() {
                thread::yield_now();
            }
        }
        done.store(true, Ordering::Release);
    });
}
