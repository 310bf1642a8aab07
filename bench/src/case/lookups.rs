//! Measures longest-prefix match alone: sixhop's FIB and DPDK's `rte_fib6` get the same routes,
//! next hops, destinations and batch size.

use std::fmt::Write;
use std::hint::black_box;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde::Deserialize;
use sixhop_fib::{Fib, Match, Prefix, Reader};
use sixhop_netns::{PATIENCE, output};
use sixhop_proto::BATCH;

use crate::measure::{SUBJECT_CORE, Schedule, on_core};
use crate::results::{CaseResults, TIMES};
use crate::subject::dpdk;
use crate::traffic::GATEWAYS;
use crate::traffic::table::Table;

const DESTINATIONS: usize = 1 << 20;

/// The output of peers/fib6.c.
#[derive(Deserialize)]
struct PeerResult {
    lookups_per_second: f64,
    digest: u64,
}

pub fn run(table: &Table, schedule: Schedule) -> Result<CaseResults> {
    let title = format!("lookups of {DESTINATIONS} addresses in {} routes", table.prefixes.len());
    let mut results = CaseResults::new("lookups", title);
    let program = dpdk::fib6()?;
    let hops = table.prefixes.iter().zip((1..=GATEWAYS as u32).cycle());
    let addresses = table.destinations(DESTINATIONS);

    let directory = tempfile::tempdir()?;
    let files = ["routes", "addresses"].map(|name| directory.path().join(name));
    let mut lines = String::new();
    for (prefix, hop) in hops.clone() {
        writeln!(lines, "{} {} {hop}", prefix.address(), prefix.length())?;
    }
    std::fs::write(&files[0], lines)?;
    std::fs::write(&files[1], Vec::from_iter(addresses.iter().flat_map(|it| it.octets())))?;

    let mut fib = Fib::new();
    fib.insert_all(hops.map(|(&it, hop)| (Prefix::new(it.address().to_bits(), it.length()), hop)));
    let mut reader = fib.reader();
    let addresses: Vec<_> = addresses.iter().map(|address| address.to_bits()).collect();
    let mut digest = 0u64;
    look_up(&mut reader, &addresses, |values| {
        let add = |sum: u64, found: &Match| sum.wrapping_mul(31).wrapping_add(found.value().into());
        digest = values.iter().fold(digest, add);
    });

    let names = ["sixhop", "rte_fib6"];
    let rates = schedule.run_rounds(results.name, &names, |index| {
        if index == 0 {
            return on_core(SUBJECT_CORE, || Ok(rate(&mut reader, &addresses, schedule.duration)));
        }
        let mut command = dpdk::prepare(sixhop_netns::command(&program), directory.path());
        command.arg("--").args(&files).arg(schedule.duration.as_secs_f64().to_string());
        let printed = output(&mut command, schedule.duration + PATIENCE)?.success()?;
        let peer: PeerResult = serde_json::from_str(printed.lines().last().unwrap_or_default())?;
        ensure!(peer.digest == digest, "rte_fib6 and sixhop found different next hops");
        Ok(peer.lookups_per_second / 1e6)
    })?;
    results.add_each(&names, "million a second", &rates);
    results.add("sixhop ÷ rte_fib6", TIMES, rates[0].over(&rates[1]));
    results.add_one("sixhop's structure", "MB", fib.lookup_bytes() as f64 / 1e6);
    Ok(results)
}

fn look_up(reader: &mut Reader, addresses: &[u128], mut found: impl FnMut(&[Match; BATCH])) {
    let mut values = [Match::NONE; BATCH];
    for batch in addresses.chunks_exact(BATCH) {
        reader.enter().lookup(batch, &mut values);
        found(&values);
    }
}

/// Returns the lookup rate in millions per second.
fn rate(reader: &mut Reader, addresses: &[u128], duration: Duration) -> f64 {
    let mut pass = || look_up(reader, addresses, |values| _ = black_box(values));
    // One pass warms the cache, as it does for `rte_fib6`.
    pass();
    let (start, mut lookups) = (Instant::now(), 0);
    while start.elapsed() < duration {
        pass();
        lookups += addresses.len();
    }
    lookups as f64 / start.elapsed().as_secs_f64() / 1e6
}
