//! Measures longest-prefix match alone: sixhop's FIB and DPDK's `rte_fib6` get the same routes,
//! next hops, destinations and batch size.

use std::fmt::Write;
use std::hint::black_box;
use std::time::{Duration, Instant};

use anyhow::Result;
use sixhop_fib::{Fib, Match, Prefix, Reader};
use sixhop_proto::BATCH;
use tempfile::TempDir;

use crate::measure::{SUBJECT_CORE, Schedule, on_core};
use crate::results::{CaseResults, TIMES};
use crate::subject::{DpdkMemory, dpdk};
use crate::traffic::GATEWAYS;
use crate::traffic::table::Table;

const DESTINATIONS: usize = 1 << 20;
/// The number of prefixes in the tables of /64s and /128s.
const UNIFORM_PREFIXES: usize = 250_000;

/// The memory of the RIB inside `rte_fib6`, for the number of routes that peers/fib6.c allows.
const RIB_MB: usize = 768;

pub fn full_table(table: &Table, schedule: Schedule) -> Result<CaseResults> {
    let title = format!("lookups of {DESTINATIONS} addresses in {} routes", table.prefixes.len());
    let mut results = CaseResults::new("lookups", title);
    compare(&mut results, "", &mut Lookups::new(table), None, schedule)?;
    Ok(results)
}

pub fn long_prefixes(table: &Table, schedule: Schedule) -> Result<CaseResults> {
    let title = format!("lookups of {DESTINATIONS} addresses in tables with long prefixes");
    let mut results = CaseResults::new("lookups-long", title);
    let (long, mut full) = (table.with_long_prefixes(), Lookups::new(table));
    compare(
        &mut results,
        "1% of /49 to /128: ",
        &mut Lookups::new(&long),
        Some(&mut full),
        schedule,
    )?;
    for (label, shared, length) in [("/64s of one /32: ", 32, 64), ("/128s of one /64: ", 64, 128)]
    {
        let table = Table::uniform(UNIFORM_PREFIXES, shared, length);
        compare(&mut results, label, &mut Lookups::new(&table), None, schedule)?;
    }
    Ok(results)
}

/// Measures `ours`, `rte_fib6` with the same table, and sixhop with the `full` table if it is given.
fn compare(
    results: &mut CaseResults,
    label: &str,
    ours: &mut Lookups,
    mut full: Option<&mut Lookups>,
    schedule: Schedule,
) -> Result<()> {
    let peer = Peer::new(ours)?;
    let names = ["sixhop", "rte_fib6", "sixhop without them"].map(|it| format!("{label}{it}"));
    let names = &names.each_ref().map(String::as_str)[..2 + usize::from(full.is_some())];
    let rates = schedule.run_rounds(results.name, names, |index| match (index, &mut full) {
        (1, _) => peer.rate(schedule.duration),
        (2, Some(full)) => full.rate(schedule.duration),
        _ => ours.rate(schedule.duration),
    })?;
    results.add_each(names, "million a second", &rates);
    for (name, rate) in ["sixhop ÷ rte_fib6", "with ÷ without"].iter().zip(&rates[1..]) {
        results.add(&format!("{label}{name}"), TIMES, rates[0].over(rate));
    }
    results.add_one(&format!("{label}sixhop's structure"), "MB", ours.bytes as f64 / 1e6);
    results.notes.extend(peer.memory.note().map(|note| format!("{label}{note}")));
    Ok(())
}

/// sixhop's FIB with one table, and the addresses to look up in it.
struct Lookups {
    routes: Vec<(Prefix, u32)>,
    addresses: Vec<u128>,
    reader: Reader,
    bytes: usize,
}

impl Lookups {
    fn new(table: &Table) -> Self {
        let prefixes =
            table.prefixes.iter().map(|it| Prefix::new(it.address().into(), it.length()));
        let (routes, mut fib) =
            (Vec::from_iter(prefixes.zip((1..=GATEWAYS as u32).cycle())), Fib::new());
        fib.insert_all(routes.iter().copied());
        let addresses = table.destinations(DESTINATIONS).into_iter().map(u128::from).collect();
        Self { routes, addresses, reader: fib.reader(), bytes: fib.lookup_bytes() }
    }

    fn look_up_all(&mut self, mut found: impl FnMut(&[Match; BATCH])) {
        let mut matches = [Match::NONE; BATCH];
        for batch in self.addresses.chunks_exact(BATCH) {
            self.reader.enter().lookup(batch, &mut matches);
            found(&matches);
        }
    }

    /// Returns the digest of all answers, computed as in peers/fib6.c.
    fn digest(&mut self) -> u64 {
        let add = |sum: u64, found: &Match| sum.wrapping_mul(31).wrapping_add(found.value().into());
        let mut digest = 0;
        self.look_up_all(|matches| digest = matches.iter().fold(digest, add));
        digest
    }

    /// Returns the lookup rate in millions per second.
    fn rate(&mut self, duration: Duration) -> Result<f64> {
        on_core(SUBJECT_CORE, || {
            let mut pass = || self.look_up_all(|matches| _ = black_box(matches));
            // One pass warms the cache, as it does for `rte_fib6`.
            pass();
            let (start, mut lookups) = (Instant::now(), 0);
            while start.elapsed() < duration {
                pass();
                lookups += DESTINATIONS;
            }
            Ok(lookups as f64 / start.elapsed().as_secs_f64() / 1e6)
        })
    }
}

/// The inputs of peers/fib6.c, which is started for each measurement.
struct Peer {
    directory: TempDir,
    /// The number of 1 kB nodes that `rte_fib6` may use.
    groups: usize,
    memory: DpdkMemory,
    digest: u64,
}

impl Peer {
    fn new(ours: &mut Lookups) -> Result<Self> {
        let (directory, mut lines) = (tempfile::tempdir()?, String::new());
        for (prefix, hop) in &ours.routes {
            let address = std::net::Ipv6Addr::from(prefix.address());
            writeln!(lines, "{address} {} {hop}", prefix.length())?;
        }
        std::fs::write(directory.path().join("routes"), lines)?;
        let addresses = ours.addresses.iter().flat_map(|it| it.to_be_bytes());
        std::fs::write(directory.path().join("addresses"), Vec::from_iter(addresses))?;
        // `rte_fib6` sets a group aside for each byte of a prefix after the third, shared or not.
        let long = ours.routes.iter().map(|(it, _)| it.length()).filter(|&length| length > 48);
        let groups = (1 << 19) + long.map(|it| usize::from(it - 24).div_ceil(8)).sum::<usize>();
        let memory = DpdkMemory::reserve(dpdk::BASE_MB + RIB_MB + groups / 1000);
        Ok(Self { directory, groups, memory, digest: ours.digest() })
    }

    /// Returns the lookup rate in millions per second.
    fn rate(&self, duration: Duration) -> Result<f64> {
        let command = sixhop_netns::command(dpdk::fib6()?);
        let command = dpdk::prepare(command, self.directory.path(), &self.memory);
        let arguments = ["routes", "addresses", &self.groups.to_string()];
        dpdk::lookup_rate(command, &arguments, duration, self.digest)
    }
}
