use std::{
    collections::BTreeMap,
    fs::File,
    io::{self, Write},
    sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering},
    thread,
};

use flate2::read::GzDecoder;
use rand::{Rng, SeedableRng, rngs::StdRng, seq::IndexedRandom};

use super::{prefixes::region, *};

type Reference = BTreeMap<Prefix, u32>;

fn prefix(text: &str) -> Prefix {
    text.parse().unwrap()
}

fn host_bits(prefix: Prefix) -> u128 {
    u128::MAX.checked_shr(prefix.length().into()).unwrap_or(0)
}

/// Both ends of a prefix, the addresses just outside them, and one inside.
fn probes(prefix: Prefix, rng: &mut StdRng) -> [u128; 5] {
    let first = prefix.address().to_bits();
    let last = first | host_bits(prefix);
    let inside = first | rng.random::<u128>() & host_bits(prefix);
    [first, last, first.wrapping_sub(1), last.wrapping_add(1), inside]
}

/// The value for each address, by a sweep that keeps a stack of the prefixes around it.
fn expected(reference: &Reference, sorted_addresses: &[u128]) -> Vec<u32> {
    let mut ahead = reference.iter().peekable();
    let mut around = Vec::new();
    let value_of = |&address: &u128| {
        while let Some(entry) = ahead.next_if(|(prefix, _)| prefix.address().to_bits() <= address) {
            around.push(entry);
        }
        while around.pop_if(|(prefix, _)| !prefix.contains(address.into())).is_some() {}
        around.last().map_or(0, |&(_, &value)| value)
    };
    sorted_addresses.iter().map(value_of).collect()
}

/// Compares every kind of search with the reference, in and around `prefixes`.
fn assert_agrees(trie: &Trie, reference: &Reference, prefixes: &[Prefix], rng: &mut StdRng) {
    let mut addresses: Vec<_> = prefixes.iter().flat_map(|&prefix| probes(prefix, rng)).collect();
    addresses.sort_unstable();
    let expected = expected(reference, &addresses);
    let mut reader = trie.reader();
    let view = reader.enter();
    let mut fastest = vec![u32::MAX; addresses.len()];
    view.lookup(&addresses, &mut fastest);
    let mut plain = vec![u32::MAX; addresses.len()];
    for (addresses, values) in addresses.chunks(61).zip(plain.chunks_mut(61)) {
        search::batch(Nodes::new(&view.words), addresses, values);
    }
    for (n, &address) in addresses.iter().enumerate() {
        let found = [fastest[n], plain[n], view.lookup_one(address)];
        assert_eq!(found, [expected[n]; 3], "{}", Ipv6Addr::from(address));
    }
    #[cfg(target_arch = "x86_64")]
    for (name, search) in super::vector::SEARCHES {
        let mut found = vec![u32::MAX; addresses.len()];
        let mut batches = addresses.chunks(61).zip(found.chunks_mut(61));
        let is_supported =
            batches.all(|(addresses, values)| search(Nodes::new(&view.words), addresses, values));
        assert!(!is_supported || found == expected, "{name} disagrees");
    }
    assert_eq!(trie.len(), reference.len());
    assert!(trie.iter_after(None).eq(reference.iter().map(|(&prefix, &value)| (prefix, value))));
}

/// Prefixes of every length that nest in each other and part at every depth.
fn tangled_prefixes(count: usize, rng: &mut StdRng) -> Vec<Prefix> {
    let mut addresses = vec![0, u128::MAX, rng.random()];
    let mut next = |_| {
        let noise = rng.random::<u128>() >> rng.random_range(0..128);
        let address = addresses.choose(rng).unwrap() ^ if rng.random() { noise } else { 0 };
        addresses.push(address);
        region(address, rng.random_range(0..=128))
    };
    (0..count).map(&mut next).collect()
}

/// An empty trie that has been large, and so builds the nodes of a large table.
fn grown_trie() -> Trie {
    let mut trie = Trie::new();
    let prefixes: Vec<_> = (0..300).map(|number| region(number << 112, 24)).collect();
    trie.insert_all(prefixes.iter().copied().zip(1..).collect());
    prefixes.iter().for_each(|&prefix| _ = trie.remove(prefix));
    trie
}

fn real_data(name: &str) -> Option<String> {
    let path = format!("{}/../../../shared/data/routes/{name}", env!("CARGO_MANIFEST_DIR"));
    let Ok(file) = File::open(&path) else {
        // Unlike `eprintln!`, this is shown when the test passes.
        writeln!(io::stderr(), "skipped: there is no {path}").unwrap();
        return None;
    };
    Some(io::read_to_string(GzDecoder::new(file)).unwrap())
}

#[test]
fn the_longest_prefix_wins() {
    let mut trie = Trie::new();
    let value_for = |trie: &Trie, address: &str| {
        let address: Ipv6Addr = address.parse().unwrap();
        let value = trie.reader().enter().lookup_one(address.to_bits());
        assert_eq!(trie.longest_match(address).map_or(0, |(_, value)| value), value);
        value
    };
    assert_eq!(value_for(&trie, "fd00::1"), 0);
    trie.insert(prefix("fd00::1"), Trie::MAX_VALUE);
    trie.insert(prefix("fd00::/64"), 2);
    trie.insert(Prefix::DEFAULT, 1);
    assert_eq!(value_for(&trie, "fd00::1"), Trie::MAX_VALUE);
    assert_eq!(value_for(&trie, "fd00::2"), 2);
    assert_eq!(value_for(&trie, "fd00:0:0:1::1"), 1);
    assert_eq!(trie.remove(prefix("fd00::/64")), Some(2));
    assert_eq!(value_for(&trie, "fd00::2"), 1);
    assert_eq!(trie.get(prefix("fd00::/64")), None);
    assert_eq!(trie.get(Prefix::DEFAULT), Some(1));
}

#[test]
fn random_changes_agree_with_the_reference() {
    for seed in 0..40 {
        let rng = &mut StdRng::seed_from_u64(seed);
        let prefixes = tangled_prefixes(if seed % 4 == 0 { 1000 } else { 30 }, rng);
        let mut trie = if seed % 3 == 0 { Trie::new() } else { grown_trie() };
        let mut reference = Reference::new();
        for _ in 0..30 {
            // Few values, so that neighbouring runs and a prefix and its cover often share one.
            let batch: Vec<_> = (0..rng.random_range(0..prefixes.len() / 4))
                .map(|_| (*prefixes.choose(rng).unwrap(), rng.random_range(1..4)))
                .collect();
            match rng.random_range(0..3) {
                0 => batch.iter().for_each(|&(prefix, value)| {
                    assert_eq!(trie.insert(prefix, value), reference.insert(prefix, value));
                }),
                1 => batch.iter().for_each(|&(prefix, _)| {
                    assert_eq!(trie.remove(prefix), reference.remove(&prefix));
                }),
                _ => {
                    let mut expected: Vec<_> =
                        batch.iter().filter_map(|&(p, value)| reference.insert(p, value)).collect();
                    let mut replaced = trie.insert_all(batch);
                    expected.sort_unstable();
                    replaced.sort_unstable();
                    assert_eq!(replaced, expected, "seed {seed}");
                }
            }
            assert_agrees(&trie, &reference, &prefixes, rng);
        }
    }
}

#[test]
fn pages_go_on_after_any_prefix() {
    let rng = &mut StdRng::seed_from_u64(1);
    let prefixes = tangled_prefixes(200, rng);
    let reference: Reference = prefixes[..100].iter().copied().zip(1..).collect();
    let mut trie = Trie::new();
    trie.insert_all(reference.clone().into_iter().collect());
    for last in prefixes {
        let rest = reference.clone().into_iter().filter(|&(prefix, _)| prefix > last);
        assert!(trie.iter_after(Some(last)).eq(rest), "after {last}");
    }
}

#[test]
fn the_real_table_and_its_updates_agree_with_the_reference() {
    let Some(table) = real_data("table.txt.gz") else { return };
    let Some(updates) = real_data("updates.txt.gz") else { return };
    let rng = &mut StdRng::seed_from_u64(1);
    let mut prefixes: Vec<_> = table.lines().map(prefix).collect();
    let mut reference: Reference = prefixes.iter().map(|&p| (p, rng.random_range(1..65))).collect();
    let mut trie = Trie::new();
    trie.insert_all(reference.clone().into_iter().collect());
    assert_agrees(&trie, &reference, &prefixes, rng);

    for line in updates.lines() {
        let (kind, prefix) = (&line[..1], prefix(&line[2..]));
        if kind == "W" {
            assert_eq!(trie.remove(prefix), reference.remove(&prefix));
        } else {
            let value = rng.random_range(1..65);
            assert_eq!(trie.insert(prefix, value), reference.insert(prefix, value));
        }
        prefixes.push(prefix);
    }
    prefixes.sort_unstable();
    prefixes.dedup();
    assert_agrees(&trie, &reference, &prefixes, rng);
    assert!(trie.lookup_bytes() < 32_000_000, "{} bytes", trie.lookup_bytes());
}

#[test]
fn memory_is_flat_under_churn() {
    let rng = &mut StdRng::seed_from_u64(1);
    let mut trie = grown_trie();
    let empty = Trie::new().lookup_bytes();
    let _asleep = trie.reader();
    let mut churn = |rounds| {
        for _ in 0..rounds {
            let mut prefixes = tangled_prefixes(500, rng);
            prefixes.retain(|prefix| prefix.length() > 8);
            trie.insert_all(prefixes.iter().copied().zip(1..).collect());
            prefixes.iter().for_each(|&prefix| _ = trie.remove(prefix));
        }
        trie.lookup_bytes() - empty
    };
    let (early, late) = (churn(20), churn(100));
    assert!(late < early + early / 4, "{early} bytes grew to {late}");
}

#[test]
fn a_new_value_takes_no_new_node() {
    let mut trie = grown_trie();
    let prefixes = ["fd00::/29", "fd00::/32", "fd00:0:7::/48"].map(prefix);
    trie.insert_all(prefixes.into_iter().zip(1..).collect());
    let (before, mut reader) = (trie.lookup_bytes(), trie.reader());
    let _view = reader.enter();
    (4..1000).zip(prefixes.iter().cycle()).for_each(|(value, &it)| _ = trie.insert(it, value));
    assert_eq!(trie.lookup_bytes(), before);
}

#[test]
fn a_mark_waits_for_earlier_views_only() {
    let trie = Trie::new();
    let (mut early, mut late, _asleep) = (trie.reader(), trie.reader(), trie.reader());
    let early_view = early.enter();
    let mark = trie.mark();
    let _late_view = late.enter();
    assert!(!trie.has_passed(mark));
    drop(early_view);
    assert!(trie.has_passed(mark));
    assert!(!trie.has_passed(trie.mark()));
}

#[test]
fn nodes_are_not_used_again_under_a_view() {
    let mut trie = grown_trie();
    let mut reader = trie.reader();
    let mut growth_by_flapping = || {
        let before = trie.lookup_bytes();
        for value in 1..1000 {
            trie.insert(prefix("fd00::/24"), value);
            trie.remove(prefix("fd00::/24"));
        }
        trie.lookup_bytes() - before
    };
    growth_by_flapping();
    assert_eq!(growth_by_flapping(), 0);
    let view = reader.enter();
    assert!(growth_by_flapping() > 900 * 64);
    drop(view);
    growth_by_flapping();
    assert_eq!(growth_by_flapping(), 0);
}

#[test]
fn readers_see_the_old_answer_or_the_new_during_churn() {
    const CHANGES: usize = 20_000;
    let rng = &mut StdRng::seed_from_u64(1);
    let mut prefixes = tangled_prefixes(300, rng);
    prefixes.retain(|prefix| prefix.length() > 8);
    let addresses: Vec<_> = prefixes[..64].iter().map(|&prefix| probes(prefix, rng)[4]).collect();
    // Row n holds the right answers after n changes, and is filled in before change n is made.
    let answers: Vec<[AtomicU32; 64]> = bytemuck::zeroed_vec(CHANGES + 2);
    let (changes_made, batches) = (AtomicUsize::new(0), AtomicUsize::new(0));
    let done = AtomicBool::new(false);

    let read = |mut reader: Reader| {
        while !done.load(Ordering::Acquire) {
            let mut values = [0; 64];
            let first = changes_made.load(Ordering::Acquire);
            reader.enter().lookup(&addresses, &mut values);
            let rows = &answers[first..=changes_made.load(Ordering::Acquire) + 1];
            for (lane, value) in values.into_iter().enumerate() {
                assert!(rows.iter().any(|row| row[lane].load(Ordering::Relaxed) == value));
            }
            batches.fetch_add(1, Ordering::Relaxed);
        }
    };
    let (mut trie, mut reference) = (Trie::new(), Prefixes::default());
    thread::scope(|scope| {
        let readers = [trie.reader(), trie.reader()].map(|reader| scope.spawn(|| read(reader)));
        for change in 1..=CHANGES {
            let (prefix, value) = (*prefixes.choose(rng).unwrap(), change as u32);
            let adding = rng.random();
            _ = if adding { reference.insert(prefix, value) } else { reference.remove(prefix) };
            for (lane, &address) in addresses.iter().enumerate() {
                let answer = if prefix.contains(address.into()) {
                    reference.longest_cover(region(address, 128)).map_or(0, |(_, value)| value)
                } else {
                    answers[change - 1][lane].load(Ordering::Relaxed)
                };
                answers[change][lane].store(answer, Ordering::Relaxed);
            }
            _ = if adding { trie.insert(prefix, value) } else { trie.remove(prefix) };
            changes_made.store(change, Ordering::Release);
            while batches.load(Ordering::Relaxed) < change / 10 && !readers[0].is_finished() {
                thread::yield_now();
            }
        }
        done.store(true, Ordering::Release);
    });
}
